"""The engine's constraints: each asks that an affine image Lx + b lies in one set."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from spgm.core.linalg import irregular
from spgm.core.linear_map import LinearMap
from spgm.numerics.alm.quadratic import Linear
from spgm.numerics.jacobians import Derivative
from spgm.protocols import Array


class Map(NamedTuple):
    """The map x ↦ ``forward``(x) + ``offset``, where ``backward`` is the adjoint of ``forward``."""

    forward: Linear = np.asarray
    backward: Linear = np.asarray
    offset: Array | float = 0.0
    selects: bool = True
    """Whether ``forward`` only copies entries."""
    pairs: tuple[Array, Array] | None = None
    """Each unknown's row and column, if it goes to that entry of a matrix and its mirror image."""

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.forward(x) + self.offset)

    def in_units(self, unit: float) -> "Map":
        """Return the map from x/``unit`` to its image over ``unit``."""
        return self if self is IDENTITY else self._replace(offset=self.offset / unit)

    def then(self, outer: "Map") -> "Map":
        """Return this map, followed by another."""
        if self is IDENTITY or outer is IDENTITY:
            return outer if self is IDENTITY else self
        return Map(
            lambda x: outer.forward(self.forward(x)),
            lambda y: self.backward(outer.backward(y)),
            outer.offset if np.isscalar(self.offset) else outer(np.asarray(self.offset)),
            self.selects and outer.selects,
        )


IDENTITY = Map()


def flattened(x: Array) -> Map:
    """Return the map from real vectors to arrays with the shape and the type of x."""
    shape, dtype = x.shape, x.dtype

    def forward(V: Array) -> Array:
        return np.ascontiguousarray(V).view(dtype).reshape(V.shape[:-1] + shape)

    def backward(Y: Array) -> Array:
        rows = as_type(Y, dtype).reshape(*Y.shape[: Y.ndim - len(shape)], -1)
        return np.ascontiguousarray(rows).view(float)

    return Map(forward, backward)


def linear(A: LinearMap, shape: tuple[int, ...], offset: Array) -> Map:
    """Return x ↦ A·x.ravel() + ``offset``, from arrays of one shape to those like the offset."""

    def through(apply: Linear, source: tuple[int, ...], target: tuple[int, ...]) -> Linear:
        def stacked(V: Array) -> Array:
            stack = V.shape[: V.ndim - len(source)]
            return apply(V.reshape(*stack, -1).T).T.reshape(stack + target)

        return stacked

    forward, backward = (
        through(A.times, shape, offset.shape),
        through(A.adjoint_times, offset.shape, shape),
    )
    return Map(forward, backward, offset, selects=False)


def as_type(Y: Array, dtype: np.dtype) -> Array:
    """Make Y complex, or keep its real part, which is the adjoint of that."""
    return Y.astype(dtype, copy=False) if dtype.kind == "c" else Y.real


class Projection(NamedTuple):
    """The nearest point of a set, and a way to the derivative there, which is None inside it."""

    point: Array
    derivative: Callable[[], Derivative | None]


Projector: TypeAlias = Callable[[Array], Projection]


class Term(NamedTuple):
    """One constraint."""

    map: Map
    project: Projector
    """The projection in the norm that has ``stiffness`` as its weights."""
    stiffness: Array | float
    """The curvature of the objective, for each entry of the image."""
    smooth: Callable[[Array, float], Projection] | None = None
    """For a cone: the least point of half the squared distance plus a multiple of −log det."""
    leeway: float = math.inf
    """A distance from the set that is too far, whatever the tolerance."""

    def sizes(self, x: Array) -> Array:
        """Return the size of what each entry of Lx sums, even where that cancels."""
        if not self.map.selects:
            x = x * irregular(len(x))
        return np.asarray(np.abs(self.map.forward(x)))
