"""The line search of the ALM, which finds a root of the slope ⟨∇φ(x + td), d⟩.

It uses no values of φ, whose changes are lost to rounding long before those of the slope are. Since
φ is convex, the slope increases with t, but it has a kink wherever a constraint becomes active.
"""

import math
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS, PROJECTION_ROUNDING, TINY
from spgm.numerics.alm.constraints import ConstraintState
from spgm.numerics.alm.lagrangian import AugmentedLagrangian, Point
from spgm.numerics.alm.penalty_hessian import PenaltyHessian
from spgm.numerics.alm.settings import SETTINGS
from spgm.protocols import Array


def line_search(
    phi: AugmentedLagrangian, point: Point, d: Array, hessians: list[PenaltyHessian | None] | None
) -> Point:
    """Move along d until the slope has nearly vanished, or return ``point`` if d does not descend.

    ``hessians`` are those of the penalties at the point, if d is the Newton direction for them.
    """
    first_slope = float(point.dual_residual @ d)
    if not first_slope < 0:
        return point
    curvature = float(d @ (phi.q.product(d) + phi.prox_diagonal * d))
    moves = [constraint.map.forward(d) for constraint in phi.constraints]
    bracket, t = _Bracket(first_slope), 1.0
    for trial in range(SETTINGS.max_trials):
        states = phi.project([s.image + t * v for s, v in zip(point.states, moves, strict=True)])
        if hessians and trial == 0:
            states = list(map(_prefer_prediction, states, point.states, hessians, moves))
        blocks = zip(states, point.states, moves, strict=True)
        rise = sum(inner(new.multiplier - old.multiplier, v) for new, old, v in blocks)
        slope = first_slope + t * curvature + rise
        short = SETTINGS.slope_reduction if trial else SETTINGS.full_step_slope_reduction
        if short * first_slope <= slope <= -SETTINGS.slope_reduction * first_slope:
            return phi.evaluate(point.x + t * d, states)
        t = bracket.narrow(t, slope)
        width = bracket.high.t - bracket.low.t
        if width * phi.q.scaled_norm(d) <= EPS * phi.q.scaled_norm(point.x):
            break
    return phi.evaluate(point.x + bracket.low.t * d)


def _prefer_prediction(
    state: ConstraintState, last: ConstraintState, hessian: PenaltyHessian | None, move: Array
) -> ConstraintState:
    """Take the multiplier that the Newton step predicts, if it differs by rounding alone.

    The computed one has σ times the rounding of a projection. The predicted one makes ∇φ vanish.
    """
    if hessian is None:
        return state
    predicted, root = last.multiplier + hessian.multiplier_change(move), np.sqrt(hessian.penalty)
    rounding = PROJECTION_ROUNDING * (norm(root * state.image) + norm(state.multiplier / root))
    agrees = norm((predicted - state.multiplier) / root) <= rounding
    return state._replace(multiplier=predicted) if agrees else state


class _Trial(NamedTuple):
    t: float
    slope: float


class _Bracket:
    """Two trials between which the slope passes zero."""

    def __init__(self, first_slope: float) -> None:
        self._first_slope = first_slope
        self.low, self.high = _Trial(0.0, first_slope), _Trial(math.inf, math.inf)

    def narrow(self, t: float, slope: float) -> float:
        """Take in a trial, and return the step to try next."""
        if slope < 0:
            replaced, self.low = self.low, _Trial(t, slope)
        else:
            replaced, self.high = self.high, _Trial(t, slope)
        low, high = self.low, self.high
        # Because of the kinks, a secant is trusted only through two trials on the same side.
        secant = t - slope * (t - replaced.t) / (slope - replaced.slope or TINY)
        if high.t == math.inf:
            return secant if t < secant < 10 * t else 10 * t
        false_position = low.t + (high.t - low.t) * low.slope / (low.slope - high.slope)
        # The slope is often flat up to a kink, where false position falls far short. So the
        # fallback is a bisection of log t.
        bisection = math.sqrt(max(low.t, false_position, EPS * high.t) * high.t)
        if replaced.t == math.inf:  # A first overshoot of a few times the slope shows no kink.
            return false_position if high.slope < -3 * self._first_slope else bisection
        converging = abs(slope) < abs(replaced.slope) / 2
        return secant if low.t < secant < high.t and converging else bisection
