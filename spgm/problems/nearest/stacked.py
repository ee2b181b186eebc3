"""A stack of small nearest matrices, without weights or fixed entries."""

import math
from collections.abc import Callable

import numpy as np

from spgm.core.linalg import adjoint, diagonal, gram, hermitian, norms, outer, shifted
from spgm.core.tolerances import EPS
from spgm.numerics.douglas_rachford import Fields, ScaledProblem, Step, douglas_rachford_stack
from spgm.numerics.nearest_psd import (
    PENALTY_RANGE,
    backward_error,
    is_at_rounding,
    restore_diagonal,
)
from spgm.problems.nearest import graded, suspects
from spgm.problems.stacks import Batch, screening
from spgm.protocols import Array

PROOF = "Optimal: the backward error is within tol, or at rounding level."


def psd_together(G: Array, *, floor: float, tol: float, is_last: Callable[[int], bool]) -> Batch:
    """Clip the eigenvalues of each matrix whose variances are alike."""
    G, unit, fit = screening.in_own_units(G, floor)
    T, floors = hermitian(G), floor / unit
    fit &= ~graded.is_graded(T) & screening.in_range(unit) & _survives(floors, T)
    values, Q = np.linalg.eigh(T)
    X = gram(Q * np.sqrt((values - floors[:, None]).clip(min=0))[:, None])
    diagonal(X)[...] += floors[:, None]
    X = np.where(_is_valid(values - floors[:, None], values)[:, None, None], T, X)
    found = {"nit": np.ones(len(X), int), "optimality": np.zeros(len(X))}
    return Batch(found | _measured(X * unit[:, None, None], norms(X - G) * unit), fit, fit, PROOF)


def correlations_together(
    G: Array, *, floor: float, tol: float, is_last: Callable[[int], bool]
) -> Batch:
    """Iterate as `nearest_iterates` does, with the diagonal pinned."""
    count, n = G.shape[:2]
    T, distances = hermitian(G), np.abs(diagonal(G) - 1).max(axis=1)
    diagonal(T)[...] = 1
    # Entries far beyond ±1 need a start of their own.
    above = shifted(T.copy(), -floor)
    fit = (norms(above) < 2 * n * (1 - floor)) & (distances < screening.MOST_UNIT)
    fit &= _survives(np.full(count, floor), T)
    fit[np.flatnonzero(distances > suspects.FAR)[:1]] = False  # So that it is warned of.
    above[~fit] = np.eye(n)
    W = np.broadcast_to(np.where(np.eye(n), math.inf, 1), T.shape)
    limits = np.full((count, 1), 1 / PENALTY_RANGE), np.full((count, 1), PENALTY_RANGE)

    def judge(step: Step, active: Array) -> tuple[Array, Fields]:
        (values, _, Y), scale = step.projection, outer(step.problem.d)
        valid = _is_valid(values, values) & (step.M is start.T)
        error = np.where(valid, 0, backward_error(step, Y / scale, scale, W[0]))
        found = {"x": Y / scale, "optimality": error, "valid": valid}
        return (error <= tol) | is_at_rounding(step), found

    start = ScaledProblem(W, above, np.ones((count, n)), limits)
    found = douglas_rachford_stack(start, start.T, judge, is_last)
    X, done = hermitian(found.pop("x")), found.pop("done")
    restore_diagonal(X, np.ones(n, bool), np.full(n, 1 - floor))
    diagonal(X)[...] = 1
    X = np.where(found.pop("valid")[:, None, None], T, X)
    return Batch(found | _measured(X, norms(X - G)), fit, done, PROOF)


def covariances_together(
    C: Array, *, floor: float, tol: float, is_last: Callable[[int], bool]
) -> Batch:
    """Repair the correlations of each matrix whose variables all vary."""
    variances = diagonal(C).real
    fit = ((variances > 0) & (diagonal(C).imag == 0) & np.isfinite(variances)).all(axis=1)
    scale = outer(np.sqrt(variances))
    given = C / scale
    diagonal(given)[...] = 1
    batch = correlations_together(given, floor=floor, tol=tol, is_last=is_last)
    R = batch.fields["x"]
    batch.fields["x"] = X = np.where((given == R) & (adjoint(C) == C), C, R * scale)
    diagonal(X)[...] = variances
    return batch._replace(fit=batch.fit & fit)


def _is_valid(margins: Array, values: Array) -> Array:
    """Tell where no eigenvalue is below its floor by more than rounding."""
    return np.asarray(
        -margins[:, 0] <= 2 * EPS * math.sqrt(values.shape[1]) * np.abs(values[:, -1])
    )


def _survives(floors: Array, T: Array) -> Array:
    """Tell where a floor is none, or is safe from the rounding of entries below 2."""
    return np.asarray((floors == 0) | (floors > 8 * EPS * T.shape[1]))


def _measured(X: Array, distance: Array) -> Fields:
    return {"x": X, "distance": distance, "fun": 0.5 * distance**2}
