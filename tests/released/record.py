"""Record what the installed spgm offers and writes, as `python tests/released/record.py FOLDER`.

Run it once for each release, with that release installed. Its folder is never changed again.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import spgm
from spgm.cli.arguments import parser
from spgm.cli.main import main

SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".npz", ".mat", ".mtx", ".mm")
# B = XA for the positive definite X = [[2, 1], [1, 3]].
INPUTS = {
    "A.csv": ",s,t,u\nfx,1,0,1\nθ,0,1,1\n",
    "B.csv": ",s,t,u\n=ux,2,1,3\nuy,1,3,4\n",
    "G.csv": ",a,b\na,1,2\nb,2,1\n",
}
COMMANDS = {
    "psdp": ["A.csv", "B.csv"],
    "nearest-correlation": ["G.csv"],
    "nearest-covariance": ["G.csv"],
    "nearest-psd": ["G.csv"],
}
# The point that each stored set projects, and at which each stored objective is evaluated.
POINT = np.array([3.0, -1.0, 0.5, 2.0])


def parameters(function):
    """Return the name, kind and default of each parameter, with typed keywords spelled out."""
    found = []
    for p in inspect.signature(function).parameters.values():
        default = None if p.default is p.empty else repr(p.default)
        found.append([p.name, p.kind.name, default])
        for options in getattr(p.annotation, "__args__", ()) if p.kind is p.VAR_KEYWORD else ():
            found += [[name, "KEYWORD_ONLY", "unset"] for name in options.__annotations__]
    return [" ".join(filter(None, entry)) for entry in found]


def describe(thing):
    """Return what a program may rely on in a public function or class."""
    entry = {"module": thing.__module__}
    if not inspect.isclass(thing):
        return entry | {"calls": {"": parameters(thing)}, "members": []}
    members = {name for name in dir(thing) if not name.startswith("_")} - set(dir(Warning))
    calls = {
        name: parameters(method)
        for name in sorted(members)
        if inspect.isfunction(method := getattr(thing, name))
    }
    if issubclass(thing, enum.Enum):
        members = {f"{member.name}={member.value}" for member in thing}
    elif not (issubclass(thing, Warning) or getattr(thing, "_is_protocol", False)):
        calls[""] = parameters(thing)
    if dataclasses.is_dataclass(thing):
        members |= {f.name for f in dataclasses.fields(thing) if not f.name.startswith("_")}
    return entry | {"calls": calls, "members": sorted(members)}


def flags():
    """Return each command's operands and flags, alone and with each of their choices."""
    [commands] = [action.choices for action in parser()._actions if action.dest == "command"]
    return {
        name: [
            f"{spelling} {choice}".strip()
            for action in command._actions
            for spelling in action.option_strings or [action.dest]
            for choice in action.choices or ["" if action.nargs == 0 else "VALUE"]
        ]
        for name, command in {"": parser(), **commands}.items()
    }


def write_outputs():
    """Write each kind of file in each format, and each JSON object, into the current folder."""
    for name, text in INPUTS.items():
        Path(name).write_text(text, "utf-8")
    for suffix in SUFFIXES:
        assert main(["psdp", *COMMANDS["psdp"], "-o", f"X{suffix}"]) == 0
        extras = ["--changes", f"changes{suffix}", "--loadings", f"loadings{suffix}"]
        with contextlib.redirect_stdout(io.StringIO()):
            assert main(["nearest-psd", "G.csv", "--rank", "1", *extras]) == 0
    for command, operands in COMMANDS.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([command, *operands, "--json"]) == 0
        Path(f"{command}.json").write_text(printed.getvalue(), "utf-8")
    for name in INPUTS:
        Path(name).unlink()


def results():
    """Return one result of each kind. Their answers are known in closed form."""
    A = np.array([[1.0, 0, 1], [0, 1, 1]])
    return {
        "Result": spgm.minimize(spgm.Quadratic(np.eye(2), [-3, 4]), [1, 1], spgm.NonNegative()),
        "PSDPResult": spgm.solve_psdp(A, [[2, 1], [1, 3]] @ A),
        "NearestResult": spgm.nearest_psd([[1, 2], [2, 1]]),
        "StackResult": spgm.nearest_psd([[[1, 2], [2, 1]], [[1, 0], [0, 1]]]),
    }


def parts():
    """Return an instance of every public set, objective, solver, policy and line search."""
    A, b = np.array([[1.0, 2, 0, 1], [0, 1, 1, -1]]), np.array([1.0, 0.5])
    matrices = [
        *(spgm.CorrelationMatrices(), spgm.DensityMatrices(), spgm.DoublyStochastic()),
        *(spgm.LowRank(1), spgm.NuclearBall(1), spgm.PSDCone(0.1), spgm.SpectralBall(1)),
        spgm.Stiefel(),
    ]
    sets = [
        *(spgm.AffineSet(A, b), spgm.Halfspace(A[0], 1), spgm.Hyperplane(A[0], 1)),
        *(spgm.Box(0, [1, 2, 3, 1]), spgm.BoxSection(0, 1, A[0], 1), spgm.NonNegative()),
        *(spgm.L1Ball(1), spgm.L2Ball(1, 0.5), spgm.SecondOrderCone(), spgm.Sphere(2)),
        *(spgm.Monotone(), spgm.Polyhedron(A, b), spgm.Simplex(2), spgm.Sparse(2)),
        spgm.Intersection(spgm.Simplex(), spgm.Halfspace(A[0], 0.5)),
        spgm.Preimage(A, spgm.L2Ball(1), b),
        *(spgm.Product([member], [(2, 2)]) for member in matrices),
    ]
    objectives = [spgm.LeastSquares(A, b), spgm.Quadratic(A.T @ A, A[0])]
    policies = [spgm.BB1(), spgm.BB2(), spgm.AlternatingBB(), spgm.AdaptiveBB()]
    searches = [spgm.Armijo(), spgm.Grippo(), spgm.ZhangHager(), spgm.Armijo(shrink=0.5)]
    solvers = [
        *map(spgm.ProjectedGradientSolver, policies, searches),
        spgm.ProjectedGradientSolver(spgm.FixedStep(0.5), spgm.NoLineSearch()),
        spgm.FastGradientSolver(1.0),
        spgm.QuasiNewtonSolver(memory=5),
    ]
    return {
        "sets": [(member, member.project(POINT)) for member in sets],
        "objectives": [(f, f.value(POINT), f.gradient(POINT)) for f in objectives],
        "procrustes": spgm.ProcrustesObjective(np.eye(2), [[1, 2], [2, 1]]),
        "solvers": solvers,
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    with contextlib.chdir(folder):
        names = {name: describe(getattr(spgm, name)) for name in spgm.__all__}
        interface = json.dumps({"names": names, "flags": flags()}, indent=1)
        Path("interface.json").write_text(interface + "\n", "utf-8")
        Path("results.pickle").write_bytes(pickle.dumps(results()))
        Path("parts.pickle").write_bytes(pickle.dumps(parts()))
        write_outputs()
