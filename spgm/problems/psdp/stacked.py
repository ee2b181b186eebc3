"""The fast path on a stack of small problems in which A has full row rank."""

import math
from collections.abc import Callable

import numpy as np

from spgm.core.linalg import diagonal, gram, norms
from spgm.core.tolerances import EPS
from spgm.numerics.douglas_rachford import Fields, ScaledProblem, Step, douglas_rachford_stack
from spgm.problems.psdp.assembly import ROUNDING, allowances
from spgm.problems.psdp.certified import SHARE, excess_and_gap, least_gap
from spgm.problems.psdp.reduction import Reduction, in_bases
from spgm.problems.stacks import Batch, screening
from spgm.protocols import Array


def solve_together(
    A: Array,
    B: Array,
    weights: Array | None = None,
    *,
    floor: float,
    ridge: float,
    tol: float,
    is_last: Callable[[int], bool],
) -> Batch:
    """Solve as `solve_certified` does. The weights are one for each sample."""
    (n, m), fit = A.shape[1:], np.ones(1, bool)
    if weights is not None:
        weights = weights.reshape(-1, 1, m)
        fit = screening.is_weight(weights[:, 0])
        A, B = A * weights, np.where(weights == 0, 0, B) * weights
    if ridge:
        A = np.concatenate([A, np.tile(math.sqrt(ridge) * np.eye(n), (len(A), 1, 1))], axis=2)
        B = np.pad(B, ((0, 0), (0, 0), (0, n)))
    A, A_unit, A_fit = screening.in_own_units(A)
    B, B_unit, B_fit = screening.in_own_units(B, floor * A_unit)
    X_unit = B_unit / A_unit
    floors = floor / X_unit

    U, sigma, Vh = np.linalg.svd(A, full_matrices=False)
    regular = screening.is_regular(sigma)
    fit = fit & A_fit & B_fit & regular & screening.in_range(X_unit, B_unit)
    floors[~fit] = 0
    size = norms(B) + floors * norms(A)
    above = (B - floors[:, None, None] * A) * fit[:, None, None]
    reduction = Reduction(in_bases(above, U, sigma, Vh), symmetric=True)
    noise, level = EPS * np.maximum(size, norms(reduction.T)), ROUNDING * size**2
    found = _iterate(reduction, tol, noise, level, is_last)

    V = found["Q"] / found["d"][..., None]
    values = found["values"].clip(min=0) * (np.abs(V) ** 2).sum(axis=1)
    kept = values > 8 * noise[:, None]
    gap = reduction.widened(found["gap"], np.vecdot(values, ~kept))
    X = gram(reduction.factor(V * np.sqrt(np.where(kept, found["values"], 0))[:, None], None))
    diagonal(X)[...] += floors[:, None]
    R = X @ A - B
    fun = 0.5 * (residual := norms(R)) ** 2
    shift, rounding = allowances(reduction.rotated, X, residual, size, R[0].size)
    gap = np.minimum((np.sqrt(gap) + shift) ** 2 + rounding + 4 * EPS * fun, fun)
    fields = {
        "x": X * X_unit[:, None, None],
        "fun": fun * B_unit**2,
        "residual": norms(R[..., :m]) * B_unit,
        "gap": gap * B_unit**2,
        "rank": np.full(len(X), n) if floor else kept.sum(axis=1),
        "nit": found["nit"],
        "optimality": found["optimality"],
    }
    return Batch(
        fields, fit, found["done"] & (gap <= np.maximum(tol * fun, level)), screening.GAP_CLOSED
    )


def _iterate(
    reduction: Reduction, tol: float, noise: Array, level: Array, is_last: Callable[[int], bool]
) -> Fields:
    T, (rho, limits) = reduction.T, reduction.penalties()
    W, rho, low, high = (
        np.broadcast_to(x, (len(T), *x.shape[1:])) for x in (reduction.W, rho, *limits)
    )
    least = least_gap(W, noise, level)

    def judge(step: Step, active: Array) -> tuple[Array, Fields]:
        (values, Q, Y), frame = step.projection, step.problem
        excess, gap = excess_and_gap(frame, Y, step.residual)
        fun = reduction.constant[active] + excess
        kept = {"values": values, "Q": Q, "d": frame.d, "gap": gap}
        done = gap <= np.maximum(SHARE * tol * fun, least[active])
        return done, kept | {"optimality": np.where(fun, gap / fun, 0)}

    frame = ScaledProblem(W, T, rho, (low, high))
    return douglas_rachford_stack(frame, frame.T, judge, is_last)
