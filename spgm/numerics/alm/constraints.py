"""The constraints of the ALM. Each block asks that Lx + b ∈ C for one convex set C."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import Operator, irregular
from spgm.numerics.affine_map import AffineMap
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

    def term_sizes(self, x: Array) -> Array:
        """Estimate |L||x|, the size of the terms that each entry of Lx sums."""
        if not self.map.selects:  # Irregular signs keep the terms from cancelling.
            x = x * irregular(len(x))
        return np.asarray(np.abs(self.map.forward(x)))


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
