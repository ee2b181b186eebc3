"""Experiments E1 to E18 of H. Oviedo, "A Spectral Gradient Projection Method for the Positive
Semi-definite Procrustes Problem", on simulated data, beside his published iteration counts."""

import time
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from common import arguments, orthonormal, table
from scipy.stats import truncnorm

import spgm
from spgm.problems.psdp.baselines.first_order import METHODS, algorithm_1

NAMES = {"grad": "Grad", "fgm": "FGM", "partan": "ParTan", "spg": "Algorithm 1"}
XTOL, MAX_ITER = 1e-5, 10_000


class Experiment(NamedTuple):
    n: int
    m: int
    spectrum: int
    gamma: float
    published: tuple[int, int, int, int]
    """Oviedo's mean iterations over 50 instances, in the order of NAMES."""


EXPERIMENTS = {
    1: Experiment(100, 70, 1, 0.8, (746, 1756, 74, 102)),
    2: Experiment(150, 100, 1, 0.85, (1356, 2091, 101, 153)),
    3: Experiment(1000, 1000, 1, 0.85, (8, 8, 7, 7)),  # Printed with m = 100.
    4: Experiment(1500, 1500, 1, 0.85, (8, 8, 7, 8)),
    5: Experiment(30, 10, 2, 0.85, (4392, 1289, 187, 392)),
    6: Experiment(100, 50, 2, 0.55, (10000, 5181, 1073, 1221)),
    7: Experiment(60, 60, 2, 0.85, (6149, 442, 291, 318)),
    8: Experiment(120, 120, 2, 0.55, (9962, 784, 498, 728)),
    9: Experiment(50, 10, 3, 0.55, (10000, 6233, 514, 1867)),
    10: Experiment(100, 10, 3, 0.55, (10000, 7108, 626, 3817)),
    11: Experiment(100, 100, 3, 0.55, (9250, 686, 437, 606)),
    12: Experiment(150, 150, 3, 0.55, (9660, 729, 486, 649)),
    13: Experiment(100, 70, 1, 0.55, (25, 788, 12, 11)),  # Printed with n = 10.
    14: Experiment(1000, 1000, 1, 0.85, (8, 8, 7, 8)),
    15: Experiment(60, 30, 2, 0.85, (3737, 1876, 185, 178)),
    16: Experiment(100, 100, 2, 0.55, (9437, 642, 378, 511)),
    17: Experiment(60, 30, 3, 0.55, (10000, 4179, 596, 1366)),
    18: Experiment(120, 120, 3, 0.55, (9281, 672, 393, 557)),
}
# These plant a solution with two zero eigenvalues, where the Cholesky shortcut can succeed.
NEARLY_DEFINITE = range(13, 19)
# Every spectrum, both shapes of A and both kinds of solution.
QUICK = [1, 5, 7, 9, 13, 15, 16, 17]


def instance(number, experiment, rng):
    """Return A, the planted solution and the start."""
    n, m = experiment.n, experiment.m
    i = np.arange(1, m + 1)
    sigma = {
        1: truncnorm.rvs(-1, 1, loc=11, size=m, random_state=rng),
        2: i + 2 * rng.random(m),
        3: 1 + 99 * (i - 1) / (m + 1) + 2 * rng.random(m),
    }[experiment.spectrum]
    A = orthonormal(rng, n, m) * sigma @ orthonormal(rng, m, m).T
    if number in NEARLY_DEFINITE:
        V = orthonormal(rng, n, n)
        planted = V.T * np.r_[0, 0, rng.random(n - 2)] @ V
    else:
        planted = spgm.PSDCone().project(rng.normal(size=(n, n)))
    return A, planted, spgm.PSDCone().project(rng.normal(size=(n, n)))


def first_order(method, gamma, A, B, x0, callback, shortcut=True):
    """Run what solve_psdp(method=...) runs, with the experiment's γ and the paper's stop rule."""
    build = partial(algorithm_1, gamma=gamma) if method == "spg" else METHODS[method]
    solver = replace(build(A, 0.0, XTOL), max_iter=MAX_ITER)
    # In the paper the shortcut belongs to Algorithm 1 alone.
    cone = spgm.PSDCone(cholesky_shortcut=shortcut and method == "spg")
    return solver.solve(spgm.ProcrustesObjective(A, B, symmetric=True), cone, x0, callback=callback)


def fast_path(A, B, x0, callback):
    return spgm.solve_psdp(A, B)


def measure(solve, A, planted, x0):
    """Return iterations, evaluations, seconds, last step, objective and error."""
    B, last = planted @ A, [x0]

    def remember(state):
        last[:] = last[-1], state.x

    start = time.perf_counter()
    result = solve(A, B, x0, remember)
    seconds = time.perf_counter() - start
    step = np.linalg.norm(last[1] - last[0]) if len(last) == 2 else np.nan
    return result.nit, result.nfev, seconds, step, result.fun, np.linalg.norm(result.x - planted)


def run(number, experiment, options):
    """Print one experiment's table, and return each method's iterations over the published."""
    solvers = {NAMES[m]: partial(first_order, m, experiment.gamma) for m in options.methods}
    solvers["Fast path"] = fast_path
    if number in NEARLY_DEFINITE and "spg" in options.methods:
        solvers["Algorithm 1, no shortcut"] = partial(solvers["Algorithm 1"], shortcut=False)
    runs = {name: [] for name in solvers}
    for k in range(options.instances):
        data = instance(number, experiment, np.random.default_rng([options.seed, number, k]))
        for name, solve in solvers.items():
            runs[name].append(measure(solve, *data))

    print("\nE{}: n = {}, m = {}, spectrum {}, γ = {}".format(number, *experiment[:4]))
    row = table(
        "Method", "Published", "Iterations", "Evaluations", "Seconds", "Last step", "f", "Error"
    )
    published, ratios = dict(zip(NAMES.values(), experiment.published, strict=True)), {}
    for name, rows in runs.items():
        nit, nfev, *rest = np.mean(rows, axis=0)
        cells = ("–" if np.isnan(cell) else cell for cell in rest)
        row(name, published.get(name, "–"), round(nit), round(nfev), *cells)
        if name in published:
            ratios[name] = nit / published[name]
    return ratios


def main():
    parser = arguments(__doc__)
    parser.add_argument("--instances", type=int, default=1, help="the paper has 50")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", choices=NAMES, default=list(NAMES))
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--quick", action="store_true", help=f"only the experiments {QUICK}")
    which.add_argument("--only", nargs="+", type=int, choices=EXPERIMENTS, metavar="NUMBER")
    options = parser.parse_args()
    if options.instances < 1:
        parser.error(f"--instances must be at least 1, not {options.instances}")
    numbers = options.only or (QUICK if options.quick else [13] if options.tiny else EXPERIMENTS)

    warnings.simplefilter("ignore", spgm.ConvergenceWarning)  # Grad often reaches MAX_ITER.
    ratios = {f"E{k}": run(k, EXPERIMENTS[k], options) for k in numbers}
    names = [NAMES[method] for method in options.methods]
    print("\nIterations over the published count")
    row = table("Experiment", *names)
    for label, ratio in ratios.items():
        row(label, *(f"{ratio[name]:.2f}" for name in names))
    row("Median", *(f"{np.median([r[name] for r in ratios.values()]):.2f}" for name in names))


if __name__ == "__main__":
    main()
