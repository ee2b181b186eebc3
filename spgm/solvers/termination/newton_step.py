"""The Newton step on the face of a point, by conjugate directions on differences of the gradient.

This is a truncated Newton method (Nocedal and Wright, 2006, section 7.1). Each product with the
Hessian is a probe, with errors that would ruin the short recurrence of conjugate gradients. So each
direction is made conjugate to all earlier ones, both before its probe and after it.
"""

import math

import numpy as np

from spgm.core.linalg import fill_zeros, norm
from spgm.core.tolerances import SUM_ROUNDING, VALUE_ROUNDING
from spgm.protocols import Array
from spgm.solvers.termination.local_model import LocalModel
from spgm.solvers.termination.settings import SETTINGS


class NewtonStep:
    """The step within all directions of the face, or a third of ``directions`` if there are more.

    Attributes
    ----------
    step, variance
        The step, and the variance that the errors of finite differences give each entry.
    decrease
        How far f may yet fall.
    negative_curvature
        The directions of negative curvature, each with the sign that goes downhill.
    singular, complete
        Whether some direction showed no curvature; and whether the directions span the face.
    """

    def __init__(self, model: LocalModel, directions: int) -> None:
        self._model, terms = model, model.residual_terms
        self._S = self._Y = self._flat = np.empty((0, len(terms)))
        """Conjugate steps and their changes in the residual; and scaled steps without curvature."""
        self._curvatures = np.empty(0)
        dimension = np.count_nonzero(model.free)
        self.complete, self.singular = bool(dimension <= directions), False
        self.step, self.variance, y = np.zeros((3, len(terms)))
        self.decrease = 0.0
        self.negative_curvature: list[Array] = []
        H_typical = np.where(model.H_typical, model.H_typical, terms)
        preconditioner = model.typical_x / fill_zeros(H_typical * model.typical_x) * model.typical_x
        residual, errors = model.residual, VALUE_ROUNDING * terms + model.gradient_errors
        # A slope below the rounding of its terms may be real, and matter, unless f is as small.
        f_is_rounding = model.exact and abs(model.point.fun) <= SUM_ROUNDING * model.quadratic_size
        for _ in range(dimension if self.complete else math.ceil(directions / 3)):
            reduced = model.reduced(residual)
            if not (np.abs(reduced) > errors).any():  # Go on as Lanczos's method does.
                reduced = np.zeros_like(y) if self.complete else y
            pair = self._probe(-preconditioner * reduced) or self._probe(model.random_direction())
            if pair is None:
                break
            s, y, curvature = pair
            slope, slope_error = float(residual @ s), norm(errors * s)
            noise = norm(model.gradient_errors * s)
            spurious = SETTINGS.faint_curvature * model.probe_length**3 * norm(terms * s)
            if abs(curvature) > slope_error + spurious or self._is_confirmed(s, curvature):
                self._S, self._Y = np.vstack([self._S, s]), np.vstack([self._Y, y])
                self._curvatures = np.append(self._curvatures, curvature)
                residual = residual - slope / curvature * y
                self.decrease += (abs(slope) + noise) / abs(curvature) * (abs(slope) + noise) / 2
            else:  # Every step is conjugate to this one, so later ones are made orthogonal to it.
                scaled = s / model.typical_x
                self._flat = np.vstack([self._flat, scaled / norm(scaled)])
                self.singular, curvature = True, max(abs(curvature), slope_error) or 1.0
                slope = 0.0 if f_is_rounding and abs(slope) <= slope_error else slope
                self.decrease += (abs(slope) + noise) * SETTINGS.flat_distance / model.probe_length
            if curvature < 0:
                self.negative_curvature.append(s if slope < 0 else -s)
            self.step -= slope / abs(curvature) * s
            self.variance += (noise / curvature * s) ** 2

    def _is_confirmed(self, s: Array, curvature: float) -> bool:
        """Tell whether a longer probe finds the same curvature, as on a straight valley floor."""
        if curvature == 0 or (longer := self._probe(s, stretch=4.0)) is None:
            return False
        stretch = self._model.relative_size(longer[0]) / self._model.relative_size(s)
        return stretch * stretch / 2 < longer[2] / curvature < 2 * stretch * stretch

    def _probe(self, v: Array, stretch: float = 1.0) -> tuple[Array, Array, float] | None:
        """Return s, y and sᵀy for the part of v that is new, if there is one."""
        model, whole = self._model, self._model.relative_size(v)
        v = model.tangent(v)
        v = v - (self._Y @ v / self._curvatures) @ self._S
        v -= self._flat @ (v / model.typical_x) @ self._flat * model.typical_x
        if not model.relative_size(v) > SETTINGS.new_direction[0] * whole:
            return None
        v *= stretch * model.probe_length / model.relative_size(v)
        if (probe := model.probe(v) or model.probe(-v)) is None:
            return None
        _, s, y = probe
        # The errors of the earlier probes left v not quite conjugate. Its own y shows by how much.
        overlaps = self._S @ y / self._curvatures
        s = s - overlaps @ self._S
        is_new = model.relative_size(s) > SETTINGS.new_direction[1] * model.probe_length
        return (s, y - overlaps @ self._Y, float(s @ y)) if is_new else None
