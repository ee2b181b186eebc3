"""The paths that line searches explore, and the test of sufficient decrease on them."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from typing_extensions import override

from spgm.core.driver import Halt
from spgm.core.linalg import Operator, inner, norm
from spgm.core.tolerances import EPS, ROUNDING_LEVEL, TINY, VALUE_ROUNDING
from spgm.protocols import Array, Move
from spgm.result import Status
from spgm.solvers.oracle import Evaluation

UNLIKE_UNITS_RATIO = 30.0
"""Entries whose sizes lie within this factor of each other may well share a unit."""

NON_FINITE = (
    "The objective or its gradient is NaN or infinite at the next point. The set may reach beyond "
    "the objective's domain, or the step may be too long."
)


class Stall(Exception):
    """Raised inside a solver when no step lowers f. The stop rule finds out why."""


class SearchPath(ABC):
    """A curve of feasible points from ``origin``. It ends the run when a search along it fails."""

    term_size: float
    """The size of the terms that f is computed from, as far as it is known."""
    slope: float | None = None
    """On a straight path, a lower bound on −⟨∇f(x), s⟩ per unit of step size."""

    def __init__(self, origin: Evaluation) -> None:
        self.origin, self.fun = origin, origin.fun
        self.trials = 0
        self._last_was_finite = True

    def __call__(self, step: float) -> "TrialPoint":
        if not step >= 0:
            raise ValueError(f"a step size must be a positive number, not {step!r}")
        if step == math.inf:  # Shrinking it would never end.
            raise Halt(Status.NON_FINITE, NON_FINITE)
        if self.trials and self._is_below_rounding(step):
            if self._last_was_finite:
                raise Stall
            raise Halt(Status.NON_FINITE, NON_FINITE)
        self.trials += 1
        trial = TrialPoint(self, step, self._point(step))
        self._last_was_finite = math.isfinite(trial.fun)
        return trial

    def accept(self, trial: object) -> "TrialPoint":
        """Return the point that was chosen, or halt the run if it cannot go on from there."""
        if not isinstance(trial, TrialPoint):
            raise TypeError(f"line_search must return a point of its arc, not {trial!r}")
        if not trial.finite:
            raise Halt(Status.NON_FINITE, NON_FINITE)
        return trial

    @abstractmethod
    def _point(self, step: float) -> Array:
        """Return the point at this step size, or NaN if it overflows."""

    @abstractmethod
    def _is_below_rounding(self, step: float) -> bool:
        """Tell whether a step this short is below the rounding of x."""


class ProjectionArc(SearchPath):
    """The curve τ ↦ π(x − τ∇f(x)).

    ``lipschitz`` is the latest estimate of the gradient's Lipschitz constant, or zero.
    """

    def __init__(self, origin: Evaluation, lipschitz: float = 0.0) -> None:
        super().__init__(origin)
        self.term_size = origin.x_norm * (origin.gradient_norm + origin.x_norm * lipschitz)

    @override
    def _point(self, step: float) -> Array:
        origin = self.origin
        x = np.asarray(-step * origin.gradient + origin.x)  # In this order NumPy adds in place.
        if math.isfinite(origin.x_norm + step * origin.gradient_norm):
            return origin.oracle.project(x)
        return np.full_like(x, math.nan)

    @override
    def _is_below_rounding(self, step: float) -> bool:
        return step * self.origin.gradient_norm <= EPS * self.origin.x_norm + TINY


class FeasibleDirection(SearchPath):
    """The path t ↦ π(x + t(``end`` − x)), which is straight up to the feasible point ``end``."""

    slope: float

    def __init__(
        self,
        origin: Evaluation,
        end: Array,
        slope: float,
        term_size: float,
        project: Operator | None = None,
    ) -> None:
        super().__init__(origin)
        self._project = project or origin.oracle.project
        self.end, self.slope, self.term_size = end, slope, term_size

    def extrapolate(self, trial: "TrialPoint", step: float) -> "TrialPoint | None":
        """Return the point at a longer step, unless the projection undoes most of the gain."""
        x = self._point(step)
        gain = -inner(self.origin.gradient, x - trial.x)
        return TrialPoint(self, step, x) if gain > self.slope * (step - trial.step) / 4 else None

    @override
    def _point(self, step: float) -> Array:
        if step == 1:
            return self.end
        x = np.asarray(self.origin.x + step * (self.end - self.origin.x))
        # Between the ends, the projection removes only rounding.
        return self._project(x) if math.isfinite(norm(x)) else x

    @override
    def _is_below_rounding(self, step: float) -> bool:
        x = self.origin.x
        return step < EPS * EPS or not (step * np.abs(self.end - x) > EPS * np.abs(x)).any()


class TrialPoint(Evaluation):
    """The point of a path at one step size."""

    _y: Array | None = None
    _sy: float | None = None

    def __init__(self, path: SearchPath, step: float, x: Array) -> None:
        origin = path.origin
        super().__init__(origin.oracle, x)
        # Keep the origin's parts, not the origin: a chain of points would never be freed.
        self._origin_gradient, self._slope = origin.gradient, path.slope
        self.step, self.s = step, x - origin.x
        self._term_size = path.term_size

    @property
    def y(self) -> Array:
        """The change in the gradient."""
        if self._y is None:
            self._y = self.gradient - self._origin_gradient
        return self._y

    @property
    def sy(self) -> float:
        """⟨s, y⟩."""
        if self._sy is None:
            self._sy = inner(self.s, self.y)
        return self._sy

    @cached_property
    def move(self) -> Move:
        """The step from the origin to this point."""
        s, y = self.s, self.y
        s_norm, y_norm = norm(s), norm(y)
        curvature = abs(self.sy) / s_norm / s_norm if s_norm else 0.0
        curvature = curvature if curvature < math.inf else 0.0
        return Move(self.step, s, y, s_norm, y_norm, curvature)

    def descends(self, reference: float, sigma: float) -> bool:
        """Tell whether f and ∇f are finite here, and f ≤ reference + σ⟨∇f(x), s⟩."""
        if not math.isfinite(self.fun):
            return False
        excess = self.fun - reference - sigma * inner(self._origin_gradient, self.s)
        # Along a quasi-Newton direction, a decrease that may be rounding does not pass.
        significant = self._slope is None or self.fun < reference - VALUE_ROUNDING * abs(reference)
        if excess <= VALUE_ROUNDING * abs(reference) and significant:
            return self.finite
        # Near a minimum, rounding hides the decrease of f long before it hides that of ∇f. There
        # the gradients decide. By the trapezoid rule f changes by ⟨∇f, s⟩ + ½⟨y, s⟩, and a
        # projection gives ⟨∇f, s⟩ ≤ −‖s‖²/τ.
        # The size of the terms is only a model's guess, so values of f set a limit to it.
        limit = math.sqrt(EPS) * (abs(reference) + abs(self.oracle.first_value))
        if not (
            excess <= min(ROUNDING_LEVEL * (abs(reference) + self._term_size), limit)
            and self.finite
        ):
            return False
        if self._slope is None:
            return self.step * self.move.curvature <= 2 * (1 - sigma)
        return abs(self.sy) <= 2 * (1 - sigma) * self._slope * self.step


def natural_step(start: Evaluation) -> float:
    """Return the step size ‖x‖/‖∇f‖, which moves x by its own norm.

    If the steep entries are the small ones, that would move them far beyond their size. The step
    is then |x|ᵀ|∇f|/‖∇f‖², and if they are zero, it is the |f|/‖∇f‖² that would bring f to zero.
    """
    slope = start.gradient_norm or 1.0
    length = inner(np.abs(start.x), np.abs(start.gradient) / slope)
    if UNLIKE_UNITS_RATIO * length >= start.x_norm:
        length = start.x_norm
    candidates = (length / slope, abs(start.fun) / slope / slope, start.x_norm / slope, 1 / slope)
    return next((step for step in candidates if 0 < step < math.inf), 1.0)
