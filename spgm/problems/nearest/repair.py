"""The choice of a method for a request, and the convex ones among those methods."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from spgm.core.driver import Counts, Iterate, Run, drive
from spgm.core.linalg import binary_scale
from spgm.core.tolerances import EPS
from spgm.numerics.alm.certificate import InfeasibleError
from spgm.numerics.max_determinant import NoCompletion, completion_iterates
from spgm.numerics.nearest_psd import VALID, nearest_iterates
from spgm.problems.constrained.distance import Distance
from spgm.problems.constrained.region import Region
from spgm.problems.nearest import graded
from spgm.problems.nearest.loadings import check_structure, fit_loadings
from spgm.problems.nearest.target import AGREE, Request, Target, check_pairs
from spgm.protocols import Array
from spgm.result import NearestResult, Status


def repair(request: Request) -> NearestResult:
    """Return the nearest matrix, without labels."""
    target, loadings, notes = Target(request), None, []
    if request.factors or request.rank:
        check_structure(request)
        X, loadings, fields = fit_loadings(request, target)
    else:
        floor = _safe_floor(request, target.T)
        check_pairs(target.T, target.pinned, floor)
        safe = replace(request, floor=floor)
        X, fields = (request.fill and _filled(safe, target)) or _convex(safe, target)
        if floor > request.floor and not np.array_equal(X, target.T):
            notes.append(f"Rounding would hide min_eigenvalue, so it was raised to {floor:.1e}.")
        if request.floor and graded.nudge(X, target.pinned):
            notes.append("The variances were raised by their rounding, so that Cholesky succeeds.")
    if fields["message"] == VALID and not np.array_equal(X, request.G):
        fields["message"] = _valid_but(X, request.G)
    fields["fun"] = target.value(X)
    return NearestResult(
        **fields,
        x=X,
        distance=target.distance(X),
        given=request.G,
        loadings=loadings,
        notes=tuple(notes),
    )


def _safe_floor(request: Request, T: Array) -> float:
    """A floor that rounding can hide would not get X through Cholesky."""
    if not request.floor or graded.is_graded(T):
        return request.floor
    size = 1.0 if request.unit_diagonal else float(np.abs(T).max())
    return max(request.floor, 4 * EPS * len(T) * size)


def _valid_but(X: Array, G: Array) -> str:
    if np.isnan(G).any():
        return "The known entries needed no repair beyond symmetry and the diagonal."
    if (np.abs(X - G) <= AGREE * np.abs(X)).all():
        return "The matrix is valid but for rounding."
    return "Only the symmetry or the diagonal needed repair."


def _convex(request: Request, target: Target) -> tuple[Array, dict[str, Any]]:
    """Return X, and the other fields of its result."""
    if request.sets:
        return _by_engine(request, target)
    counts, plain = Counts(), request.H is None and not target.pinned.any() and target.W.all()
    iterates = nearest_iterates(
        target.W, target.T, request.floor, request.tol, counts, target.value
    )
    if graded.is_graded(target.T):
        iterates = graded.guarded(iterates, target, request.floor, request.tol, bool(plain))
    # With entries fixed, an early iterate is near to G only because it is far from PSD.
    merit = attrgetter("optimality" if request.fixed.any() else "fun")
    run = drive(iterates, request.controls, counts, np.copy, merit=merit)
    return run.final.point, run.fields()


def _by_engine(request: Request, target: Target) -> tuple[Array, dict[str, Any]]:
    unit = binary_scale(max(float(np.abs(target.T).max()), request.floor))
    T, controls = target.T / unit, request.controls.restated(lambda X: X * unit)
    region = Region(T, request.sets, request.floor / unit, pinned=target.pinned, unit=unit)
    q = Distance(region.entries, target.W, T)
    run = region.minimise(
        q, T, request.tol, controls, sharp=True, value=lambda X: target.value(X * unit)
    )
    X = region.matrix(run.final.point) * unit
    if run.status is Status.CONVERGED and not graded.is_valid(
        X, target.T, 0.0, len(X) * request.tol
    ):
        run = replace(run, status=Status.STALLED, message=graded.UNRESOLVED)
    return X, run.fields()


def _filled(request: Request, target: Target) -> tuple[Array, dict[str, Any]] | None:
    """Keep the known entries and fill the rest, if there are any and that can be done."""
    gaps = target.unknown & target.unknown.T & ~target.pinned
    for i in np.flatnonzero(gaps.diagonal()):
        raise ValueError(f"G[{i}, {i}] is NaN, but no determinant is greatest without the diagonal")
    if not gaps.any():
        return None
    try:
        run = _completed(request, target, gaps)
    except NoCompletion:
        return None
    X = run.final.point
    if not request.sets or run.status is not Status.CONVERGED:
        return X, run.fields()
    beside = replace(request, G=X, H=None, fixed=~gaps)
    try:
        Y, fields = _by_engine(beside, Target(beside))
    except InfeasibleError:
        return None
    if np.array_equal(X, Y):
        return X, run.fields()
    if fields["status"] is not Status.CONVERGED:
        return None
    message = "The known entries are kept, and the rest are as near to the completion of greatest"
    return Y, fields | {"message": f"{message} determinant as subject_to allows."}


def _completed(request: Request, target: Target, gaps: Array) -> Run[Array]:
    counts = Counts()

    def iterates() -> Iterator[Iterate[Array]]:
        for floor in dict.fromkeys((0.0, request.floor)):
            for iterate in completion_iterates(target.T, ~gaps, floor, request.tol, counts):
                short = iterate.termination and floor < request.floor
                if short and not graded.is_valid(iterate.point, target.T, request.floor, 0.0):
                    break
                yield iterate._replace(fun=target.value(iterate.point))

    return drive(iterates(), request.controls, counts, np.copy, merit=attrgetter("optimality"))
