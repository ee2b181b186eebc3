"""A Taylor test of a gradient."""

import math

import numpy as np
from numpy.typing import ArrayLike

from spgm.core import validation
from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS
from spgm.objectives.function import Function
from spgm.protocols import Array, Objective
from spgm.solvers.oracle import Evaluation, Oracle

DIRECTIONS = 3
# The relative error in a slope that passes, beyond the uncertainty of its measurement.
TOLERANCE = 1e-6
# A measurement less certain than this could hide a real mistake.
INCONCLUSIVE = 1e-2
# The steps, relative to x. An x of zero has no size, so that the range must be wider.
STEPS, STEPS_AT_ZERO = np.exp(np.arange(-30, 1)), np.exp(np.arange(-55, 35))


def check_gradient(objective: Objective, x: ArrayLike) -> None:
    """Raise AssertionError unless the gradient at x agrees with the values around x.

    Along a few random directions d, the remainder f(x + td) − f(x − td) − 2t⟨∇f(x), d⟩ must vanish
    faster than t. Choose an ordinary point inside the domain: at a minimum, a gradient that is
    wrong by a factor is still right. A ``hessian_product`` is tested against the gradients alike.

    Examples
    --------
    >>> class Square:
    ...     def value(self, x): return x @ x
    ...     def gradient(self, x): return x
    >>> check_gradient(Square(), [1.0, 2.0])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: the gradient fails the Taylor test: ... a ratio of 0.5; ...
    """
    oracle, rng = Oracle(objective, None), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        point = Evaluation(oracle, validation.array("x", x).copy())
        if not point.finite:
            raise AssertionError("the objective or its gradient is NaN or infinite at x")
        if point.gradient.dtype.kind != point.x.dtype.kind:  # The gradient is complex.
            point = Evaluation(oracle, point.x.astype(complex))
        for _ in range(DIRECTIONS):
            d = rng.normal(size=point.x.shape)
            if np.iscomplexobj(point.x):
                d = d + 1j * rng.normal(size=point.x.shape)
            _check_slope(point, d := d * _scales(point.x), "the gradient", "the values")
            if oracle.has_hessian:
                other = d * rng.normal(size=d.shape)
                _check_slope(_slope_along(point, other), d, "hessian_product", "the gradients")
        if hasattr(objective, "value_and_gradient"):
            _check_agreement("value", objective.value(point.x), point.fun)
            _check_agreement("gradient", oracle.gradient(point), point.gradient)


def _scales(x: Array) -> Array:
    """Move each entry in proportion to its size, so that entries in any units are all tested."""
    sizes = np.abs(x)
    return np.where(sizes > EPS**0.5 * sizes.max(), sizes, sizes.max() or 1.0)


def _slope_along(point: Evaluation, v: Array) -> Evaluation:
    """Return the point for the function ⟨∇f, v⟩, whose own gradient is ∇²f·v."""

    def slope(x: Array) -> float:
        there = Evaluation(point.oracle, x)
        return inner(there.gradient, v) if math.isfinite(there.fun) else math.nan

    return Evaluation(
        Oracle(Function(slope, lambda x: point.oracle.hessian_product(point, v)), None), point.x
    )


def _check_slope(point: Evaluation, d: Array, claimant: str, witness: str) -> None:
    measured, doubt, variation = _measure_slope(point, d)
    claimed, typical = inner(point.gradient, d), norm(point.gradient * d)
    if abs(claimed - measured) > TOLERANCE * typical + 10 * doubt:
        ratio = f", a ratio of {claimed / measured:.6g}" if measured else ""
        raise AssertionError(
            f"{claimant} fails the Taylor test: along a random direction it gives the slope "
            f"{claimed:.6g}, but {witness} give {measured:.6g}{ratio}; look for a lost factor, "
            "sign, transpose or conjugate"
        )
    if typical and doubt > INCONCLUSIVE * max(typical, variation):
        raise ValueError(f"{witness} are too noisy around x to test {claimant}")


def _measure_slope(point: Evaluation, d: Array) -> tuple[float, float, float]:
    """Return the slope of f along d, its uncertainty, and the steepest chord that was met."""
    steps = STEPS if point.x_norm else STEPS_AT_ZERO
    ahead, behind = (
        np.array([Evaluation(point.oracle, np.asarray(point.x + t * d)).fun for t in side * steps])
        for side in (1, -1)
    )
    slopes = (ahead - behind) / (2 * steps)
    chords = (abs(ahead - point.fun) + abs(behind - point.fun)) / steps
    # A slope is as uncertain as its distance from the next, the noise that shorter steps have
    # shown, and the rounding of f and x.
    jumps = abs(np.diff(slopes, append=math.inf))
    doubts = np.maximum.accumulate(jumps * steps) / steps
    doubts += EPS * (abs(ahead) + abs(behind) + chords * bool(point.x_norm)) / steps
    usable = np.isfinite(doubts)
    if not usable.any():
        raise ValueError("the objective is not finite around x; check at a point inside its domain")
    if chords[usable].any():
        usable &= chords > 0  # Other steps are too short to change f at all.

    # A step that passes over all of f's features gives a slope that is steady, but wrong.
    # So go from short steps to long ones only while the slope agrees with the best one so far.
    measured, doubt, variation = 0.0, math.inf, 0.0
    for k in np.flatnonzero(usable):
        if doubt < INCONCLUSIVE * abs(measured) and abs(slopes[k] - measured) > 100 * doubt:
            break
        if doubts[k] < doubt:
            measured, doubt = slopes[k], doubts[k]
        variation = max(variation, chords[k])
    return measured, doubt, variation


def _check_agreement(name: str, alone: ArrayLike, joint: ArrayLike) -> None:
    gap = norm(np.subtract(alone, joint))
    if not gap <= TOLERANCE * norm(np.asarray(joint)):
        raise AssertionError(f"{name}() and value_and_gradient() disagree, by {gap:.3g}")
