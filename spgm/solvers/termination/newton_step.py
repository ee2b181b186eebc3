"""The Newton step on the face of a point, by conjugate directions on differences of the gradient.

This is a truncated Newton method (Nocedal and Wright, 2006, section 7.1). Each product with the
Hessian is a probe, and has errors that would ruin the short recurrence of conjugate gradients. So
each direction is made conjugate to all earlier ones, both before its probe and after it.
"""

import math
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import SUM_ROUNDING, VALUE_ROUNDING
from spgm.protocols import Array
from spgm.solvers.termination.local_model import LocalModel
from spgm.solvers.termination.settings import SETTINGS


class NewtonStep(NamedTuple):
    """The Newton step within the directions that were probed."""

    step: Array
    uncertainty: Array
    """How far the errors of finite differences could move each entry of it."""
    decrease: float
    """How far f may yet fall."""
    negative_curvature: Array | None
    """The direction of most negative curvature, if there is one."""
    singular: bool
    """Whether some direction showed no curvature."""
    complete: bool
    """Whether the directions span the face."""


def newton_step(model: LocalModel, max_directions: int) -> NewtonStep:
    """Probe all directions of the face if there are at most ``max_directions``, or else a third."""
    dimension = np.count_nonzero(model.tangent(model.random_direction()))
    basis, complete = _ConjugateBasis(model), bool(dimension <= max_directions)
    terms = model.residual_terms
    preconditioner = model.typical_x / np.where(model.H_typical, model.H_typical, terms)
    preconditioner = np.where(terms, preconditioner, 0)
    residual, residual_errors = model.residual, VALUE_ROUNDING * terms + model.gradient_errors
    # A slope below the rounding of its terms may be real, and matter, unless f is as small.
    f_is_rounding = model.exact and abs(model.point.fun) <= SUM_ROUNDING * model.quadratic_size
    step, variance = np.zeros_like(model.x), np.zeros_like(model.x)
    decrease, singular = 0.0, False
    negative_curvature, most_negative = None, 0.0
    for _ in range(dimension if complete else math.ceil(max_directions / 3)):
        reduced, pair = model.tangent(residual), None
        if (np.abs(reduced) > residual_errors).any():
            pair = basis.probe(-preconditioner * reduced)
        if pair is None and complete:
            pair = basis.probe(model.random_direction())
        if pair is None:
            break
        s, y, curvature = pair
        slope, slope_error = float(residual @ s), norm(residual_errors * s)
        difference_error = 0.0 if model.exact else norm(model.gradient_errors * s)
        spurious = SETTINGS.faint_curvature * model.probe_length**3 * norm(terms * s)
        flat = abs(curvature) <= slope_error + spurious and not basis.confirms(pair)
        if flat:
            singular, curvature = True, max(abs(curvature), slope_error) or 1.0
            if f_is_rounding and abs(slope) <= slope_error:
                slope = 0.0
            decrease += (
                (abs(slope) + difference_error) * SETTINGS.flat_distance / model.probe_length
            )
        else:
            residual = residual - slope / curvature * y
            steepest = abs(slope) + difference_error
            decrease += steepest / abs(curvature) * steepest / 2
        stretch = SETTINGS.flat_distance / model.relative_size(s)
        if curvature * stretch * stretch < most_negative:
            most_negative = curvature * stretch * stretch
            negative_curvature = math.copysign(stretch, -slope) * s
        step -= slope / abs(curvature) * s
        variance += (difference_error / curvature * s) ** 2
        basis.add(pair, flat)
    return NewtonStep(step, np.sqrt(variance), decrease, negative_curvature, singular, complete)


class _Pair(NamedTuple):
    """A step s, the change y in the residual, and an estimate of sᵀHs."""

    s: Array
    y: Array
    curvature: float


class _ConjugateBasis:
    """Steps s that are conjugate to each other, with their changes y in the residual.

    Every step is conjugate to one without curvature, so later steps are orthogonal to such a one.
    """

    def __init__(self, model: LocalModel) -> None:
        self._model = model
        self._S = self._Y = self._flat = np.empty((0, len(model.x)))
        self._curvatures = np.empty(0)

    def add(self, pair: _Pair, flat: bool) -> None:
        if flat:
            scaled = pair.s / self._model.typical_x
            self._flat = np.vstack([self._flat, scaled / norm(scaled)])
        else:
            self._S, self._Y = np.vstack([self._S, pair.s]), np.vstack([self._Y, pair.y])
            self._curvatures = np.append(self._curvatures, pair.curvature)

    def confirms(self, pair: _Pair) -> bool:
        """Tell whether a longer probe finds the same curvature, as on a straight valley floor."""
        longer = self.probe(pair.s, SETTINGS.longer_probe) if pair.curvature else None
        if longer is None:
            return False
        stretch = self._model.relative_size(longer.s) / self._model.relative_size(pair.s)
        return 0.5 < longer.curvature / pair.curvature / stretch**2 < 2

    def probe(self, v: Array, factor: float = 1.0) -> _Pair | None:
        """Return the pair for the part of v that is new, if there is one."""
        model, whole = self._model, self._model.relative_size(v)
        v = model.tangent(v)
        v = v - (self._Y @ v / self._curvatures) @ self._S
        if len(self._flat):
            v -= (self._flat @ (v / model.typical_x)) @ self._flat * model.typical_x
        remainder = model.relative_size(v)
        if not remainder > SETTINGS.new_direction * whole:
            return None
        v *= factor * model.probe_length / remainder
        probe = model.linear_probe(v) or model.linear_probe(-v)
        if probe is None:
            return None
        # The errors of the earlier probes left v not quite conjugate. Its own y shows by how much.
        coefficients = self._S @ probe.y / self._curvatures
        s, y = probe.s - coefficients @ self._S, probe.y - coefficients @ self._Y
        is_new = model.relative_size(s) > SETTINGS.new_probe * model.probe_length
        return _Pair(s, y, float(s @ probe.y)) if is_new else None
