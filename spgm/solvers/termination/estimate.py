"""The error of x as projected-gradient steps show it, at no cost in evaluations.

After the step s = π(x − τ∇f) − x, with the change y in the gradient, the KKT residual r = y − s/τ
lies in ∇f + N at the new point, where N is the normal cone. If f has at least the curvature μ, the
error of that point is at most ‖r‖/μ. The least curvature that the steps have met stands in for μ.
"""

import math
from collections import deque
from typing import NamedTuple

from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS, ROUNDING_LEVEL
from spgm.protocols import Array
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import TrialPoint
from spgm.solvers.termination.settings import SETTINGS


class Estimate(NamedTuple):
    """A solver's own view of its latest point. It may be wrong by any factor."""

    error: float
    """The relative error of x."""
    residual: float
    """A measure that vanishes at a stationary point."""
    confirmed: bool = False
    """Whether the error has been within tol for long enough to be worth a check."""
    at_rounding: bool = False
    """Whether the steps can do no better."""


class Estimator:
    """Estimates the relative error of x as ‖r‖/(μ‖x‖), for one run."""

    def __init__(self, start: Evaluation, tol: float) -> None:
        self._tol = tol
        self.lipschitz = 0.0
        """‖y‖/‖s‖ on the last step that moved."""
        self._least_size = tol * start.x_norm  # An optimum at zero has no relative error.
        self._curvatures: deque[float] = deque(maxlen=SETTINGS.curvature_window)
        self._checkpoint: tuple[Array, Array] | None = None
        self._long_range_curvature = math.inf
        self._nit = self._passes = 0

    def __call__(self, point: TrialPoint) -> Estimate:
        move = point.move
        if move.s_norm > 0:
            self._curvatures.append(move.curvature)
            self.lipschitz = move.y_norm / move.s_norm
        self._nit += 1
        if self._nit > SETTINGS.curvature_window / 2 and self._nit.bit_count() == 1:
            self._measure_long_range(point)
        # The second term is what the rounding of x and y can hide of r. Without it, a step too
        # short to move x would look like convergence.
        residual = _kkt_residual(point) + EPS * (point.x_norm / move.step + move.y_norm)
        # This test rests on no estimate of the curvature, so it needs no confirmation.
        if point.gradient_norm == 0 or residual <= ROUNDING_LEVEL * point.gradient_norm:
            return Estimate(0.0, residual, True, True)
        size = max(point.x_norm, self._least_size)
        scale = min(min(self._curvatures, default=0.0), self._long_range_curvature) * size
        error = residual / scale if 0 < scale < math.inf else math.inf
        rounding = ROUNDING_LEVEL * (point.gradient_norm + size * self.lipschitz)
        at_rounding = residual <= rounding < math.inf
        self._passes = self._passes + 1 if error <= self._tol or at_rounding else 0
        confirmed = self._passes >= SETTINGS.required_passes
        return Estimate(error, residual, confirmed, confirmed and at_rounding)

    def _measure_long_range(self, point: Evaluation) -> None:
        """Measure the curvature along the sum of the steps since half as many iterations.

        Single steps mostly cross a valley. Their sum runs along its floor, where f is flattest.
        """
        if self._checkpoint is not None:
            s, y = point.x - self._checkpoint[0], point.gradient - self._checkpoint[1]
            if length := norm(s):
                self._long_range_curvature = abs(inner(s, y)) / length / length
        self._checkpoint = point.x, point.gradient


def _kkt_residual(point: TrialPoint) -> float:
    """Return ‖y − s/τ‖, from the products at hand unless cancellation costs them six digits."""
    move = point.move
    if rate := move.s_norm / move.step:
        ratio = move.y_norm / rate
        square = 1 - 2 * move.step * (point.sy / move.s_norm / move.s_norm) + ratio * ratio
        if 1e-6 < square < math.inf:
            return rate * math.sqrt(square)
    return norm(move.y - move.s / move.step)
