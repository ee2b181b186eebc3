"""A model of f and the set around one point, from a few feasible probes.

Everything is measured entry by entry, so that no choice of units can change a verdict. H is the
Hessian of f, which is never formed: a random relative move of x changes each entry of the gradient
by about that entry of |H||x|.
"""

import math
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import ROUNDING_LEVEL, TINY
from spgm.protocols import Array
from spgm.solvers.coordinates import Coordinates
from spgm.solvers.oracle import Evaluation
from spgm.solvers.termination.settings import SETTINGS


class RunRecord(NamedTuple):
    """The start of the run, and the running maximum of |x| since."""

    start: Array
    start_fun: float
    max_abs_x: Array


class Probe(NamedTuple):
    """A feasible point near x, the step s to it, and the change y in the KKT residual."""

    point: Evaluation
    s: Array
    y: Array


class LocalModel:
    """The surroundings of one point. All arrays are real vectors.

    Attributes
    ----------
    exact
        Whether the gradient is exact, and not from finite differences.
    total_decrease
        How much lower f is than at the start.
    abs_x, typical_x
        |x|; and the same, except that an entry near zero has a size at which it would matter to f.
    H_typical
        An estimate of |H|·``typical_x``.
    quadratic_size, term_size
        Estimates of |x|ᵀ|H||x|, and of that plus |∇f|ᵀ|x|: the size of the terms that f sums.
    residual
        The KKT residual ∇f + ν, where ν is normal to the set at x.
    residual_terms, residual_terms_at_x
        The size of the terms that each entry of the residual sums, at ``typical_x`` and at x.
    gradient_errors, x_errors
        The error of finite differences in each entry of the gradient, and how far that could move
        the entry of x if it is free.
    tangent
        The Jacobian of the projection, which keeps the directions along the face of x.
    projected_step
        A projected-gradient step, with a step size that suits each entry.
    constraint_size, value_rounding
        |ν|ᵀ|x|, by which the rounding of a projection reaches f; and the rounding error of f.
    mismatch
        The change in f along a probe, by its values and by its gradients, if the two disagree.
    """

    def __init__(self, point: Evaluation, record: RunRecord, tol: float) -> None:
        errors = point.oracle.gradient_errors(point)  # This may revise the gradient.
        self.point, self.exact = point, errors is None
        self.space = space = Coordinates(point)
        self.x, self._g, self.start = map(space.to_vector, (point.x, point.gradient, record.start))
        self.abs_x = space.moduli(self.x)
        self.max_abs_x = space.moduli(space.to_vector(record.max_abs_x))
        zeros = np.zeros_like(self.x)
        self.gradient_errors, x_errors = map(space.to_vector, errors) if errors else (zeros, zeros)
        self.probe_length = self.choose(SETTINGS.probe_lengths)
        self.mismatch: tuple[float, float] | None = None
        self._rng = np.random.default_rng(0)
        self.total_decrease = max(record.start_fun - point.fun, 0.0)
        self._measure_scales(tol)
        self._identify_face()
        self.x_errors = np.where(self._outside == self.x, x_errors, 0.0)

    def choose(self, setting: tuple[float, float]) -> float:
        """Return the value of a setting for an exact gradient, or that for finite differences."""
        return setting[0] if self.exact else setting[1]

    def random_direction(self) -> Array:
        """Return a direction with random signs, whose entries are ½ to 1 of their typical size."""
        uniform = self._rng.random(len(self.x)) - 0.5
        return np.asarray((uniform + np.copysign(0.5, uniform)) * self.typical_x)

    def relative_size(self, v: Array) -> float:
        """Return the largest |vᵢ| over the typical size of its entry."""
        return float(np.abs(v / self.typical_x).max())

    def probe(self, v: Array) -> Probe | None:
        """Move along the face by v, or return None if f is not finite there."""
        z = self._outside + v
        point = self._evaluate(z)
        if point is None:
            return None
        nearest = self.space.to_vector(point.x)
        residual = self.space.to_vector(point.gradient) + (z - nearest) / self._step
        return Probe(point, nearest - self.x, residual - self.residual)

    def linear_probe(self, v: Array) -> Probe | None:
        """Return a probe whose y is linear in its s, even if v runs into another face.

        The normal ν jumps there. It is held fixed instead, which can only overrate the decrease.
        """
        probe = self.probe(v)
        if probe is None:
            return None
        s, allowed = probe.s, SETTINGS.max_deflection * self.relative_size(probe.s)
        if (
            self.relative_size(s - v) > allowed
            and self.relative_size(s - self.tangent(v)) > allowed
        ):
            return probe._replace(y=self.space.to_vector(probe.point.gradient) - self._g)
        return probe

    def _evaluate(self, z: Array) -> Evaluation | None:
        if not math.isfinite(norm(z)):
            return None
        point = self.space.evaluate_projection(z)
        return point if point.finite else None

    def _measure_scales(self, tol: float) -> None:
        """Estimate |H||x|, the typical size of each entry, and the terms of f and its gradient."""
        abs_x, max_abs_x, abs_g = self.abs_x, self.max_abs_x, self.space.moduli(self._g)
        # A kink looks like a curvature of 1/length, so these probes reach well beyond tol.
        length = max(10 * self.probe_length, min(30 * tol, 0.3))
        self.typical_x = abs_x
        self.H_typical = Hx = np.maximum(
            self._gradient_change(length), self._gradient_change(length)
        )
        self.quadratic_size, self.term_size = float(Hx @ abs_x), float((Hx + abs_g) @ abs_x)

        # An entry near zero gets the size at which its term of |x|ᵀ|H||x| would be the mean one,
        # but never more than it has had.
        balanced = self.quadratic_size / max(int(np.count_nonzero(Hx * abs_x)), 1) / Hx
        least = tol * np.fmin(max_abs_x, np.sqrt(self.total_decrease * abs_x / Hx))
        self.typical_x = np.maximum(np.maximum(abs_x, least), np.fmin(max_abs_x, balanced))
        if (self.typical_x > 10 * abs_x).any():
            self.H_typical = np.maximum(Hx, self._gradient_change(length))
        if (abs_x <= SETTINGS.collapsed_size * max_abs_x).all():
            # At zero, only the past gives the terms of f a size.
            diagonal = Hx / abs_x if self.exact else self.H_typical / self.typical_x
            diagonal = np.where(np.isfinite(diagonal), diagonal, 0)
            self.term_size += float(diagonal @ (max_abs_x * max_abs_x))
        limit = np.where(abs_x <= tol * max_abs_x, math.inf, SETTINGS.max_enlargement * Hx)
        self.residual_terms_at_x = abs_g + Hx
        self.residual_terms = abs_g + np.minimum(self.H_typical, limit)
        # An entry that has always been zero has no size. Any will do to identify its face.
        self.typical_x = np.where(self.typical_x, self.typical_x, self.typical_x.max() or 1.0)

    def _gradient_change(self, length: float) -> Array:
        """Return the change in each entry of the gradient, per unit of a random relative move."""
        v = self.random_direction()
        if v.any():
            for step in (length, -length, length / 1000):  # The domain of f may end near x.
                other = self._evaluate(self.x + step * v)
                if other is not None:
                    y = self.space.to_vector(other.gradient) - self._g
                    self._compare_with_values(other, y)
                    return self.space.moduli(y) / abs(step)
        return np.zeros_like(v)

    def _compare_with_values(self, other: Evaluation, y: Array) -> None:
        """Note if the trapezoid rule on the gradients disagrees with the change in the values."""
        s, change = self.space.to_vector(other.x) - self.x, other.fun - self.point.fun
        predicted = float((self._g + y / 2) @ s)
        allowed = SETTINGS.gradient_mismatch * norm(self._g * s) + float(np.abs(y) @ np.abs(s))
        if abs(change - predicted) > allowed + ROUNDING_LEVEL * abs(self.point.fun):
            self.mismatch = change, predicted

    def _identify_face(self) -> None:
        """Find the normal ν and the tangent space, from a short scaled projected-gradient step."""
        space, fraction = self.space, 1.0
        terms = self.H_typical + space.moduli(self._g)
        while True:
            step = np.minimum(self.typical_x / terms, 1 / TINY)
            for group in space.coupled:
                step[group] = norm(self.typical_x[group]) / (norm(terms[group]) or 1.0)
            step *= fraction
            z = self.x - step * self._g
            nearest = space.project(z)
            if not space.check_scaling(1 / step, z, nearest):
                continue
            normal = z - nearest
            is_short = self.relative_size(nearest - self.x) <= SETTINGS.max_face_step
            if is_short or not normal.any() or fraction < SETTINGS.max_face_step:
                break
            fraction /= 100
        # Probes start from a point outside the set that projects to x, so they stay on its face.
        self._step, self._outside = step, self.x + normal
        self.projected_step = (nearest - self.x) / fraction
        self.residual, self.tangent = self._g + normal / step, space.jacobian(z, nearest)
        self.constraint_size = float(np.abs(normal / step) @ self.abs_x)
        self.value_rounding = ROUNDING_LEVEL * (abs(self.point.fun) + self.constraint_size)
        if space.coupled:  # A joint constraint carries the terms of some entries over to others.
            signs = (self.random_direction() / self.typical_x for _ in range(2))
            carried = [np.abs(self.tangent(sign * self.residual_terms)) for sign in signs]
            self.residual_terms = np.max([self.residual_terms, *carried], axis=0)
