"""A box cut by a hyperplane: the continuous quadratic knapsack."""

import bisect
import math

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from spgm.core import labels
from spgm.core.linalg import Operator, inner
from spgm.core.tolerances import CONSISTENCY_TOL, PRODUCT_ROUNDING
from spgm.numerics.jacobians import section
from spgm.protocols import Array
from spgm.result import InfeasibleError
from spgm.sets.affine import Hyperplane
from spgm.sets.base import (
    Bounds,
    BuiltinSet,
    Inequalities,
    broadcast,
    parameter,
    stack_inequalities,
)
from spgm.sets.box import Box

MAX_REFINEMENTS = 50
"""Each refinement of λ gains some 15 digits, so these span the whole range of floating point."""


class BoxSection(BuiltinSet):
    """The real points with ``lower`` ≤ x ≤ ``upper`` and ⟨a, x⟩ = b.

    Each of ``lower``, ``upper`` and ``a`` is a number or an array. The projection is
    clip(x − λa), and λ is found by bisection over the sorted values at which an entry meets a
    bound (Helgason, Kennington and Lall, 1980).

    Examples
    --------
    >>> BoxSection(0, 0.5, 1, 1).project([3, 1, 1])
    array([0.5 , 0.25, 0.25])
    """

    _real_only = _flat_faces = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike, a: ArrayLike, b: float) -> None:
        self._box, self._plane = Box(lower, upper), Hyperplane(parameter("a", a, real=True), b)
        self.lower, self.upper = self._box.lower, self._box.upper
        self.a, self.b = self._plane.a, self._plane.b
        self.axes = labels.agreed({"lower": lower, "upper": upper, "a": a})
        shapes = self.lower.shape, self.upper.shape, self.a.shape
        try:
            self._shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(f"lower, upper and a have the shapes {shapes}, which differ") from None
        if self._shape:  # With numbers alone, only x tells how many entries there are.
            self._equation(np.empty(self._shape))

    @override
    def _project(self, x: Array) -> Array:
        a, b, lower, upper = self._equation(x)
        y = x.ravel()
        for _ in range(MAX_REFINEMENTS):
            # The shifted point has the same projection. A long shift leaves few digits of the
            # answer, and the next pass restores the equation with a short one.
            z: Array = y.clip(lower, upper)
            terms = a * z
            if abs(terms.sum() - b) <= PRODUCT_ROUNDING * np.abs(terms).sum():
                return z.reshape(x.shape)
            y = y - multiplier(y, a, b, lower, upper) * a
        raise RuntimeError("the projection onto the box section did not converge")

    @override
    def _derivative(self, x: Array, nearest: Array) -> Operator:
        return section((self.lower < nearest) & (nearest < self.upper), self.a)

    @override
    def _coupled_groups(self, x: Array) -> Array:
        return self._plane._coupled_groups(x)

    def _equation(self, x: Array) -> tuple[Array, float, Array, Array]:
        """Return a and b scaled to max|a| = 1, and the bounds, for x as a vector."""
        if self._shape not in ((), x.shape):
            raise ValueError(f"x must have the shape {self._shape} to fit the set, not {x.shape}")
        unit = float(np.abs(self.a).max())
        a, b = broadcast("a", self.a / unit, x).ravel(), self.b / unit
        lower, upper = self._bounds(x)
        least, most = _terms(a, lower, upper)
        low, high = float(least.sum()), float(most.sum())
        if (
            not low - CONSISTENCY_TOL * np.abs(least).sum()
            <= b
            <= high + CONSISTENCY_TOL * np.abs(most).sum()
        ):
            raise InfeasibleError(
                f"the set is empty: within the bounds a·x ranges from {low * unit:g} to "
                f"{high * unit:g}, but b is {self.b:g}"
            )
        return a, min(max(b, low), high), lower, upper

    @override
    def _bounds(self, x: Array) -> Bounds:
        return self._box._bounds(x)

    @override
    def _inequalities(self, x: Array) -> Inequalities | None:
        return stack_inequalities([self._box._inequalities(x), self._plane._inequalities(x)])


def multiplier(x: Array, a: Array, b: float, lower: Array | float, upper: Array | float) -> float:
    """Return a λ with ⟨a, clip(x − λa, lower, upper)⟩ = b, for vectors x and a."""
    # Term i is ``most`` up to λ = enter[i], then falls as start − λ·rate, to ``least`` at leave[i].
    start, rate, (least, most) = a * x, a * a, _terms(a, lower, upper)
    with np.errstate(all="ignore"):
        enter, leave = (start - most) / rate, (start - least) / rate
    breakpoints = np.concatenate([enter, leave])
    breakpoints = np.sort(breakpoints[np.isfinite(breakpoints)])
    k = bisect.bisect(breakpoints, -b, key=lambda t: -(start - t * rate).clip(least, most).sum())
    left, right = (
        breakpoints[k - 1] if k else -math.inf,
        breakpoints[k] if k < len(breakpoints) else math.inf,
    )
    terms = np.where(leave <= left, least, np.where(enter >= right, most, start))
    excess, slope = float(terms.sum()) - b, inner(rate, (leave > left) & (enter < right))
    # A flat piece holds the root only at an end, where rounding has merged two breakpoints.
    root = 0.0
    if excess:
        root = excess / slope if slope else math.copysign(math.inf, excess)
    root = min(max(root, left), right)
    return float(root if math.isfinite(root) else min(max(0.0, left), right))


def _terms(a: Array, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
    """Return the least and the largest value of each aᵢxᵢ within the bounds."""
    with np.errstate(invalid="ignore"):
        one, other = np.where(a, a * lower, 0.0), np.where(a, a * upper, 0.0)
    return np.minimum(one, other), np.maximum(one, other)
