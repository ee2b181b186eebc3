"""The choice of a method for one nearest matrix.

- With ``factors`` or ``rank``: a local method on the loadings.
- With unknown entries to fill: the completion of greatest determinant, if there is one.
- With further sets: the ALM.
- Otherwise: Douglas–Rachford splitting, in `numerics.nearest_psd`.
"""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from spgm.core.driver import Counts, Iterate, Run, drive
from spgm.core.linalg import binary_scale
from spgm.core.tolerances import INPUT_ROUNDING
from spgm.numerics.max_determinant import NoCompletion, completion_iterates
from spgm.numerics.nearest_psd import VALID, nearest_iterates
from spgm.numerics.psd_cone import cholesky_margin
from spgm.problems.constrained.feasible_set import FeasibleSet
from spgm.problems.constrained.quadratics import Distance
from spgm.problems.nearest import graded
from spgm.problems.nearest.loadings import check_structure, fit_loadings
from spgm.problems.nearest.target import Request, Target, check_minors
from spgm.protocols import Array
from spgm.result import InfeasibleError, NearestResult, Status


def repair(request: Request) -> NearestResult:
    """Return the nearest matrix, without labels."""
    target = Target(request)
    loadings, notes = None, []
    if request.factors or request.rank:
        check_structure(request)
        X, loadings, fields = fit_loadings(request, target)
    else:
        floor = _safe_floor(request, target.T)
        check_minors(target.T, target.fixed, floor)
        safe = replace(request, floor=floor)
        filled = _fill_missing(safe, target) if request.fill else None
        X, fields = filled or _solve_convex(safe, target)
        if floor > request.floor and not np.array_equal(X, target.T):
            notes.append(f"Rounding would hide min_eigenvalue, so it was raised to {floor:.1e}.")
        if request.floor and graded.inflate_variances(X, target.fixed):
            notes.append("The variances were raised by their rounding, so that Cholesky succeeds.")
    if fields["message"] == VALID and not np.array_equal(X, request.G):
        fields["message"] = _describe_small_repair(X, request.G)
    fields |= {"fun": target.value(X), "distance": target.distance(X)}
    return NearestResult(**fields, x=X, given=request.G, loadings=loadings, notes=tuple(notes))


def _safe_floor(request: Request, T: Array) -> float:
    """Raise a positive floor that rounding could hide, since X must get through Cholesky."""
    if not request.floor or graded.is_graded(T):
        return request.floor
    size = 1.0 if request.unit_diagonal else float(np.abs(T).max())
    return max(request.floor, cholesky_margin(len(T), size))


def _describe_small_repair(X: Array, G: Array) -> str:
    """Return the message for an X that differs from G, although its target T was valid."""
    if np.isnan(G).any():
        return "The known entries needed no repair beyond symmetry and the diagonal."
    if (np.abs(X - G) <= INPUT_ROUNDING * np.abs(X)).all():
        return "The matrix is valid but for rounding."
    return "Only the symmetry or the diagonal needed repair."


def _solve_convex(request: Request, target: Target) -> tuple[Array, dict[str, Any]]:
    """Return X, and the other fields of its result."""
    if request.sets:
        return _solve_by_alm(request, target)
    counts = Counts()
    iterates = nearest_iterates(
        target.W, target.T, request.floor, request.tol, counts, target.value
    )
    if graded.is_graded(target.T):
        plain = request.H is None and not target.fixed.any() and target.W.all()
        iterates = graded.check_answers(iterates, target, request.floor, request.tol, bool(plain))
    # With entries fixed, an early iterate is near to G only because it is far from PSD.
    merit = attrgetter("optimality" if request.fixed.any() else "fun")
    run = drive(iterates, request.controls, counts, np.copy, merit=merit)
    return run.final.point, run.fields()


def _solve_by_alm(request: Request, target: Target) -> tuple[Array, dict[str, Any]]:
    """Solve a problem with further sets, in a unit that is a power of two."""
    unit = binary_scale(max(float(np.abs(target.T).max()), request.floor))
    T, controls = target.T / unit, request.controls.restated(lambda X: X * unit)
    feasible = FeasibleSet(T, request.sets, request.floor / unit, target.fixed, unit)
    q = Distance(feasible.entries, target.W, T)
    run = feasible.minimise(
        q, T, request.tol, controls, tol_on_residual=True, value=lambda X: target.value(X * unit)
    )
    X = feasible.matrix(run.final.point) * unit
    tol = len(X) * request.tol
    if run.status is Status.CONVERGED and not graded.is_valid(X, target.T, 0.0, tol):
        run = replace(run, status=Status.STALLED, message=graded.UNRESOLVED)
    return X, run.fields()


def _fill_missing(request: Request, target: Target) -> tuple[Array, dict[str, Any]] | None:
    """Keep the known entries and fill the rest, if there are any and that can be done."""
    missing = target.unknown & target.unknown.T & ~target.fixed
    if missing.diagonal().any():
        i = missing.diagonal().argmax()
        raise ValueError(f"G[{i}, {i}] is NaN, but no determinant is greatest without the diagonal")
    if not missing.any():
        return None
    try:
        run = _complete(request, target, missing)
    except NoCompletion:
        return None
    X = run.final.point
    if not request.sets or run.status is not Status.CONVERGED:
        return X, run.fields()
    constrained = replace(request, G=X, H=None, fixed=~missing)
    try:
        Y, fields = _solve_by_alm(constrained, Target(constrained))
    except InfeasibleError:
        return None
    if np.array_equal(X, Y):
        return X, run.fields()
    if fields["status"] is not Status.CONVERGED:
        return None
    message = "The known entries are kept, and the rest are as near to the completion of greatest"
    return Y, fields | {"message": f"{message} determinant as subject_to allows."}


def _complete(request: Request, target: Target, missing: Array) -> Run[Array]:
    """Maximise det X, or det(X − floor·I) if the first answer does not meet the floor."""
    counts = Counts()

    def iterates() -> Iterator[Iterate[Array]]:
        for floor in dict.fromkeys((0.0, request.floor)):
            for iterate in completion_iterates(target.T, ~missing, floor, request.tol, counts):
                floor_ignored = iterate.termination and floor < request.floor
                if floor_ignored and not graded.is_valid(
                    iterate.point, target.T, request.floor, 0.0
                ):
                    break
                yield iterate._replace(fun=target.value(iterate.point))

    return drive(iterates(), request.controls, counts, np.copy, merit=attrgetter("optimality"))
