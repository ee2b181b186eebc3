"""The error of x as projected-gradient steps show it, at no cost in evaluations.

After the step s = π(x − τ∇f) − x, with the change y in the gradient, r = y − s/τ is a KKT residual
at the new point. If f has at least the curvature μ, the error of that point is at most ‖r‖/μ.
"""

import math
from collections import deque
from typing import NamedTuple

from spgm.core.linalg import norm
from spgm.core.tolerances import EPS, ROUNDING_LEVEL
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import TrialPoint
from spgm.solvers.termination.settings import SETTINGS


class Estimate(NamedTuple):
    """A solver's own view of the relative error of x and of its residual. It may be far off."""

    error: float
    residual: float
    confirmed: bool = False
    """Whether the error has been within tol for long enough to be worth a check."""
    at_rounding: bool = False
    """Whether the steps can do no better."""


class Estimator:
    """Estimates the error as ‖r‖/(μ‖x‖), where μ is the least curvature of the last steps."""

    def __init__(self, start: Evaluation, tol: float) -> None:
        self._tol, self._passes, self.lipschitz = tol, 0, 0.0
        self._least_size = tol * start.x_norm  # An optimum at zero has no relative error.
        self._curvatures: deque[float] = deque(maxlen=SETTINGS.curvature_window)

    def __call__(self, point: TrialPoint) -> Estimate:
        move = point.move
        if move.s_norm > 0:
            self._curvatures.append(move.curvature)
            self.lipschitz = move.y_norm / move.s_norm
        # The second term is what rounding can hide of r, as when a step is too short to move x.
        residual = norm(move.s / -move.step + move.y)
        residual += EPS * (point.x_norm / move.step + move.y_norm)
        if point.gradient_norm == 0 or residual <= ROUNDING_LEVEL * point.gradient_norm:
            return Estimate(0.0, residual, True, True)
        size = max(point.x_norm, self._least_size)
        scale = min(self._curvatures, default=0.0) * size
        error = residual / scale if 0 < scale < math.inf else math.inf
        rounding = ROUNDING_LEVEL * (point.gradient_norm + size * self.lipschitz)
        at_rounding = residual <= rounding < math.inf
        self._passes = self._passes + 1 if error <= self._tol or at_rounding else 0
        confirmed = self._passes >= SETTINGS.required_passes
        return Estimate(error, residual, confirmed, confirmed and at_rounding)
