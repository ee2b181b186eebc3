"""Affine maps between arrays, which state a constraint as Lx + b ∈ C."""

from functools import partial
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import Operator, from_real, to_real
from spgm.core.linear_map import LinearMap
from spgm.protocols import Array


class AffineMap(NamedTuple):
    """The map x ↦ Lx + b. Both L and its adjoint also take a stack along a first axis."""

    forward: Operator = np.asarray
    """L."""
    adjoint: Operator = np.asarray
    """Lᵀ, in the inner product Re⟨a, b⟩."""
    offset: Array | float = 0.0
    """b."""
    selects: bool = True
    """Whether L only copies entries."""
    pairs: tuple[Array, Array] | None = None
    """Each unknown's row and column, if L copies it to that entry of a matrix and to its mirror."""

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.forward(x) + self.offset)

    def in_units(self, unit: float) -> "AffineMap":
        """Return the map from x/``unit`` to (Lx + b)/``unit``."""
        return self if self is IDENTITY else self._replace(offset=self.offset / unit)

    def then(self, outer: "AffineMap") -> "AffineMap":
        """Return this map followed by another."""
        if self is IDENTITY or outer is IDENTITY:
            return outer if self is IDENTITY else self
        return AffineMap(
            lambda x: outer.forward(self.forward(x)),
            lambda y: self.adjoint(outer.adjoint(y)),
            outer.offset if np.isscalar(self.offset) else outer(np.asarray(self.offset)),
            self.selects and outer.selects,
        )


IDENTITY = AffineMap()


def real_parametrisation(like: Array) -> AffineMap:
    """Return the map from real vectors to arrays with the shape and the type of ``like``."""
    return AffineMap(partial(from_real, like=like), partial(to_real, like=like))


def matrix_map(A: LinearMap, shape: tuple[int, ...], offset: Array) -> AffineMap:
    """Return x ↦ A·x.ravel() + ``offset``, from arrays of one shape to those like the offset."""

    def apply(times: Operator, source: tuple[int, ...], target: tuple[int, ...], V: Array) -> Array:
        stack = V.shape[: V.ndim - len(source)]
        return times(V.reshape(*stack, -1).T).T.reshape(stack + target)

    forward = partial(apply, A.times, shape, offset.shape)
    adjoint = partial(apply, A.adjoint_times, offset.shape, shape)
    return AffineMap(forward, adjoint, offset, selects=False)
