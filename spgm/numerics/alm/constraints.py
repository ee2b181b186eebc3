"""The constraints of the ALM. Each block asks that Lx + b ∈ C for one convex set C."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import Operator, irregular
from spgm.core.tolerances import TINY
from spgm.numerics.affine_map import AffineMap
from spgm.numerics.alm.quadratic import row_norms
from spgm.protocols import Array


class Projection(NamedTuple):
    """The projection of a point onto C."""

    point: Array
    jacobian: Callable[[], Operator | None]
    """Builds the Jacobian of the projection there. None stands for the identity."""


class Constraint(NamedTuple):
    """One block of constraints. Its penalty is a number σ times ``scaling``, entry by entry."""

    map: AffineMap
    project: Callable[[Array], Projection]
    """The projection onto C, in the norm that has ``scaling`` as its weights."""
    scaling: Array | float
    """The curvature of q along each entry of Lx + b, which makes σ free of units."""
    project_smoothly: Callable[[Array, float], Projection] | None = None
    """For the PSD cone: the proximal operator of the barrier −μ·log det, given a point and μ."""
    max_violation: float = math.inf
    """A distance from C that is too far, whatever the tolerance."""
    sensitivity: Array | float = 0.0
    """The most that each entry of Lx changes in a step of x whose scaled norm is 1."""
    max_rounding: Array | float = math.inf
    """The largest error in each entry of Lx + b that may be put down to rounding."""
    excess: Callable[[Array, Array], float] | None = None
    """Given Lx + b and an allowed error for each entry, returns the violation of the worst of the
    constraints that make up C, as a multiple of what those errors allow it."""

    def term_sizes(self, x: Array) -> Array:
        """Estimate |L||x|, the size of the terms that each entry of Lx sums."""
        if not self.map.selects:  # Irregular signs keep the terms from cancelling.
            x = x * irregular(len(x))
        return np.asarray(np.abs(self.map.forward(x)))

    def own_excess(self, x: Array, tol: float, negligible: float) -> float:
        """Return `excess` for errors of tol·(|L||x| + |b|), plus those of a ``negligible`` step."""
        if self.excess is None:
            return 0.0
        terms = self.sizes(x) + np.abs(self.map.offset)
        rounding = np.minimum(negligible * self.sensitivity, self.max_rounding)
        return self.excess(self.map(x), tol * terms + rounding + TINY)

    def sizes(self, x: Array) -> Array:
        """Estimate |L||x| at more cost than `term_sizes`, but reliably for each single entry."""
        if self.map.selects:
            return self.term_sizes(x)
        return row_norms(lambda z: self.map.forward(x * z), len(x), np.random.default_rng(0))


class ConstraintState(NamedTuple):
    """One block at a point x, for the shifted image u = Lx + b + y/σ."""

    image: Array
    """Lx + b."""
    nearest: Array
    """π(u)."""
    multiplier: Array
    """The updated multiplier σ(u − π(u)), which is normal to C at π(u)."""
    jacobian: Callable[[], Operator | None]
    """Builds the Jacobian of π at u."""

    @property
    def residual(self) -> Array:
        """The primal residual, Lx + b − π(u)."""
        return np.asarray(self.image - self.nearest)
