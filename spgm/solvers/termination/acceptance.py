"""The optimality check, which decides whether a point is a minimum.

It has three measurements.

- The componentwise backward error of the KKT conditions, |rᵢ|/(|∇f| + |H||x|)ᵢ for the residual r,
  after Oettli and Prager (1964).
- The Newton step, whose length estimates the error of x, and whose model predicts how far f falls.
- Searches along that step and other directions, for a point where f is in fact lower.

`OptimalityCheck.termination` combines them.
"""

import math
from collections.abc import Iterator

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import EPS, ROUNDING_LEVEL, TINY
from spgm.protocols import Array
from spgm.solvers.oracle import Evaluation
from spgm.solvers.termination.descent import leave_plateau, search_along
from spgm.solvers.termination.local_model import LocalModel, RunRecord
from spgm.solvers.termination.newton_step import newton_step
from spgm.solvers.termination.settings import SETTINGS

KKT_AT_ROUNDING = "The optimality conditions hold to rounding."
SINGULAR = (
    "The objective is at its least, but the minimum is singular or nearly so: f hardly changes "
    "along some direction, so x may be less accurate than tol."
)


class OptimalityCheck:
    """The findings on one point, from at most ``max_directions`` probes and a few more.

    Attributes
    ----------
    error
        The estimated relative error of x.
    better
        A point to go on from, if one was found.
    improved
        Whether f is lower there by more than the tolerance on f − f*.
    below_noise
        Whether the Newton step is within the errors of finite differences.
    diverged
        Whether x has gone so far along a flat direction that rounding hides the slope.
    cancelled
        Whether f is lost in the cancellation of terms that have grown during the run.
    """

    def __init__(
        self, point: Evaluation, record: RunRecord, tol: float, max_directions: int
    ) -> None:
        self._tol = tol = max(tol, SETTINGS.min_tol)
        self.model = model = LocalModel(point, record, tol)
        self._value_tol, self._singular_value_tol = _value_tolerances(model, tol)
        negligible = self._singular_value_tol
        noise = SETTINGS.difference_margin * model.gradient_errors
        terms = SETTINGS.term_margin * model.residual_terms + TINY
        self._backward_errors = (np.abs(model.residual) - noise) / terms
        self._near_zero = (model.residual_terms_at_x - noise) * model.abs_x <= negligible
        """The entries that could be set to zero without a change in f."""
        influence = (model.residual_terms - noise) * model.typical_x
        self._idle = influence <= max(negligible, model.value_rounding)
        """The entries on which f does not depend here."""

        self.newton = newton = newton_step(model, max_directions)
        self.better = search_along(model, newton.step)
        forward = max(self._relative(newton.step), self._relative(self._step_to(self.better)))
        uncertainty = self._relative(newton.uncertainty)
        self.below_noise = not model.exact and forward <= SETTINGS.difference_margin * uncertainty
        self.error = max(forward + uncertainty, float(self._backward_errors.max()))
        for other in self._other_searches():
            if self._decrease(other) > max(self._decrease(self.better), negligible):
                self.better = other
                self.error = max(self.error, model.relative_size(self._step_to(other)))
                break
        self.improved = self._decrease(self.better) > negligible
        self.diverged = self._has_diverged(record.start_fun)
        accurate = self.error <= max(tol, SETTINGS.min_singular_error)
        is_located = model.exact and accurate and not newton.singular
        self.cancelled = not is_located and self._is_cancelled()

    def termination(self, stuck: bool) -> str | None:
        """Return the message of success if the point passes. A ``stuck`` run can do no better."""
        model, newton = self.model, self.newton
        # No probe is short enough to see what the last digit of x does to f.
        predicted = newton.decrease + _last_place_effect(model)
        hidden = float((model.gradient_errors * model.x_errors).max()) / 2
        remaining = max(predicted, self._decrease(self.better), hidden)
        if (
            self.diverged
            or self.cancelled
            or not math.isfinite(remaining + self._singular_value_tol)
        ):
            return None
        singular = newton.singular or bool(self._idle.any())
        # Finite differences that are as accurate as they can be may not resolve the tolerance on f.
        noise_matters = hidden > self._tol * max(model.total_decrease, abs(model.point.fun))
        noisy = noise_matters and self._relative(model.x_errors) > SETTINGS.best_difference_error
        at_best = stuck and not (model.exact or singular or self.improved or noisy)
        if self.error <= self._tol and (remaining <= self._value_tol or at_best):
            if singular and model.quadratic_size:
                return SINGULAR
            return f"The estimated relative error of x, {self.error:.1e}, is within tol."
        if stuck and remaining <= self._singular_value_tol and self._is_stationary():
            accurate = self.error <= SETTINGS.min_singular_error and not singular
            return KKT_AT_ROUNDING if accurate else SINGULAR
        return None

    def best_point(self) -> Evaluation:
        """Return the better point if it is an improvement, and otherwise the point itself.

        Finite differences stop at a looser tol, so for them any decrease is worth having.
        """
        worthwhile = self.improved if self.model.exact else self._decrease(self.better) > 0
        return self.better if self.better and worthwhile else self.model.point

    @property
    def levels_off(self) -> bool:
        """Whether f falls ever more slowly as some entry moves on, as exp(−x) does."""
        model = self.model
        outward = (model.residual * (model.x - model.start) < 0) & (model.residual * model.x < 0)
        growing = outward & (2 * model.abs_x > model.max_abs_x)
        fading = np.abs(model.residual) < model.residual_terms_at_x / 2
        unconverged = self._backward_errors > SETTINGS.min_singular_error
        return bool((self._idle & growing & fading & unconverged).any())

    def _is_stationary(self) -> bool:
        """Tell whether each entry of the KKT residual is small beside its terms."""
        model, terms = self.model, self.model.residual_terms.copy()
        for group in model.space.coupled:  # The rounding of a projection reaches a whole group.
            terms[group] = terms[group].max()
        tol = max(self._tol, SETTINGS.min_backward_error)
        small = self._backward_errors * model.residual_terms <= tol * terms
        return bool((small | self._near_zero).all()) and not self.levels_off

    def _other_searches(self) -> Iterator[Evaluation | None]:
        """Search for the way off a saddle, a slope and a plateau, where the Newton step fails."""
        model, negligible = self.model, self._singular_value_tol
        if self.newton.negative_curvature is not None:
            yield search_along(model, self.newton.negative_curvature)
        if self.error > self._tol:
            if self._decrease(self.better) > negligible:
                return
            yield search_along(model, model.projected_step)
        failing = self._backward_errors > max(self._tol, SETTINGS.min_backward_error)
        if failing.any():
            yield search_along(model, failing * model.projected_step, entrywise=True)
        path = self._idle * (model.x - model.start)
        yield leave_plateau(model, path, max(negligible, model.value_rounding))

    def _has_diverged(self, start_fun: float) -> bool:
        model, fun = self.model, self.model.point.fun
        diagonal = model.H_typical / model.typical_x
        terms, start_terms = (float(diagonal @ (x * x)) for x in (model.x, model.start))
        grown = terms > SETTINGS.term_growth * start_terms
        flat = start_fun - fun < SETTINGS.divergence_decrease * terms
        return grown and flat and not 0 <= fun <= start_fun

    def _is_cancelled(self) -> bool:
        model, level = self.model, self.model.choose(SETTINGS.cancellation_levels)
        start = np.minimum(model.abs_x, model.space.moduli(model.start))
        start_terms = float(model.residual_terms_at_x @ (start * (start / (model.abs_x + TINY))))
        grown = model.quadratic_size > SETTINGS.term_growth * (start_terms + model.total_decrease)
        size = abs(model.point.fun)
        return grown and level * model.total_decrease < size <= level * model.quadratic_size

    def _relative(self, v: Array) -> float:
        """Return ‖Dv‖/‖Dx‖, where D² estimates the diagonal of |H|."""
        model = self.model
        H_typical = model.H_typical if model.H_typical.any() else model.residual_terms
        D = np.sqrt(H_typical / model.typical_x)
        size = np.maximum(model.abs_x, np.minimum(model.typical_x, self._tol * model.max_abs_x))
        # An entry that finite differences cannot tell from zero has only its typical size.
        unresolved = model.abs_x < SETTINGS.difference_margin * self.newton.uncertainty
        length = norm(D * v)
        if length == 0:
            return 0.0
        return length / max(norm(D * np.where(unresolved, model.typical_x, size)), TINY)

    def _decrease(self, other: Evaluation | None) -> float:
        """Return how much lower f is at another point, or zero if that may be rounding."""
        decrease = 0.0 if other is None else self.model.point.fun - other.fun
        return decrease if decrease > self.model.value_rounding else 0.0

    def _step_to(self, other: Evaluation | None) -> Array:
        model = self.model
        return np.zeros_like(model.x) if other is None else model.space.to_vector(other.x) - model.x


def _value_tolerances(model: LocalModel, tol: float) -> tuple[float, float]:
    """Return the tolerance on f − f* where x is within tol, and the tighter one where it is not.

    An error of tol in x raises f by about tol²·|x|ᵀ|H||x|. Neither that nor tol·|f| is safe alone:
    a distant origin of x inflates the first, and a constant in f the second.
    """
    fun, terms = model.point.fun, model.term_size
    zero_scale = min(terms, model.total_decrease)

    def if_minimum_is_zero(level: float) -> float:
        return level if 0 <= fun <= 100 * level else 0.0

    x_tol = max(tol, SETTINGS.min_singular_error) if model.exact else tol
    relative = min(x_tol * abs(fun) / 10, 100 * x_tol * x_tol * terms)
    zero = min(model.choose(SETTINGS.zero_levels), x_tol * x_tol) * zero_scale
    last_places = SETTINGS.rounding_steps * _last_place_effect(model)
    zero = max(zero, min(ROUNDING_LEVEL * ROUNDING_LEVEL * terms, last_places))
    singular = max(relative, if_minimum_is_zero(zero), ROUNDING_LEVEL * model.constraint_size)
    zero = tol * tol * zero_scale * model.choose(SETTINGS.zero_factors)
    return max(singular, tol * abs(fun) / 10, if_minimum_is_zero(zero)), singular


def _last_place_effect(model: LocalModel) -> float:
    """Return the change in f from one unit in the last place of each entry of x."""
    return EPS * float(np.abs(model.residual) @ model.abs_x)
