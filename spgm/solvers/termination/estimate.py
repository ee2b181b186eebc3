"""What projected-gradient steps show of the error of x, at no cost in evaluations."""

import math
from collections import deque
from typing import NamedTuple

from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS
from spgm.protocols import Array
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NOISE, ArcPoint

# The least curvature of this many steps stands in for the least curvature of f.
WINDOW = 10
# One pass can be luck: a few steps across a narrow valley never see its flat floor.
PASSES = 5
# A sum of terms near one that comes out below this has lost too many digits.
CANCELLED = 1e-6


class Estimate(NamedTuple):
    """A solver's own view of its latest point. It may be wrong by any factor."""

    error: float
    """The relative error of x."""
    residual: float
    """A measure that vanishes at a stationary point."""
    settled: bool = False
    """Whether the error has been within tol for long enough."""
    at_rounding: bool = False
    """Whether the steps can do no better."""


class Estimator:
    """Estimates the error of x as ‖r‖/μ‖x‖, for the residual r and the least curvature μ seen."""

    def __init__(self, start: Sample, tol: float) -> None:
        self._tol = tol
        self.stiffness = 0.0
        """‖y‖/‖s‖ on the last step that moved."""
        self._least_size = tol * start.x_norm  # An optimum at zero has no relative error.
        self._curvatures: deque[float] = deque(maxlen=WINDOW)
        self._landmark: tuple[Array, Array] | None = None
        self._overall = math.inf
        self._nit = self._passes = 0

    def __call__(self, point: ArcPoint) -> Estimate:
        move = point.move
        if move.s_norm > 0:
            self._curvatures.append(move.curvature)
            self.stiffness = move.y_norm / move.s_norm
        self._nit += 1
        if self._nit > WINDOW / 2 and self._nit.bit_count() == 1:
            self._look_back(point)
        # y − s/τ lies in ∇f + N at the new point. The second term is what the rounding of x and y
        # can hide of it: a step too short to move x, or one down a cliff, is no convergence.
        residual = _residual(point) + EPS * (point.x_norm / move.step + move.y_norm)
        # This pass rests on no estimate of curvature, so it needs no repeating.
        if point.gradient_norm == 0 or residual <= NOISE * point.gradient_norm:
            return Estimate(0.0, residual, True, True)
        size = max(point.x_norm, self._least_size)
        scale = min(min(self._curvatures, default=0.0), self._overall) * size
        error = residual / scale if 0 < scale < math.inf else math.inf
        rounded = residual <= NOISE * (point.gradient_norm + size * self.stiffness) < math.inf
        self._passes = self._passes + 1 if error <= self._tol or rounded else 0
        settled = self._passes >= PASSES
        return Estimate(error, residual, settled, settled and rounded)

    def _look_back(self, point: Sample) -> None:
        """Measure the curvature along the whole way since half as many iterations.

        Single steps mostly cross a valley. Their sum runs along its floor, where f is flattest.
        """
        if self._landmark is not None and (length := norm(s := point.x - self._landmark[0])):
            self._overall = abs(inner(s, point.gradient - self._landmark[1])) / length / length
        self._landmark = point.x, point.gradient


def _residual(point: ArcPoint) -> float:
    """Return ‖y − s/τ‖, from the products at hand unless they cancel."""
    move = point.move
    if rate := move.s_norm / move.step:
        ratio = move.y_norm / rate
        square = 1 - 2 * move.step * (point.bend / move.s_norm / move.s_norm) + ratio * ratio
        if CANCELLED < square < math.inf:
            return rate * math.sqrt(square)
    return norm(move.y - move.s / move.step)
