"""Derivatives of projections, as functions of a direction or of a stack of directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from spgm.core.linalg import norm
from spgm.protocols import Array

Derivative: TypeAlias = Callable[[Array], Array]

# A forward difference with this relative step keeps half the digits of a projection good to 1e-14.
STEP = 1e-7


@dataclass(slots=True)
class Face:
    """The derivative on a flat face: keep the ``free`` entries, and remove the ``normals``.

    ``free`` is shaped like x. The normals are orthonormal rows, and zero at the other entries.
    """

    free: Array
    normals: Array | None = None

    def __call__(self, V: Array) -> Array:
        kept: Array = V * self.free
        if self.normals is None:
            return kept
        heights = V.reshape(-1, self.free.size).dot(self.normals.conj().T).real
        along: Array = kept - heights.dot(self.normals).reshape(V.shape)
        return along


def interior(x: Array) -> Face:
    """Return the identity, which is the derivative inside a set."""
    return Face(np.ones(x.shape, bool))


def section(free: Array, a: Array | float) -> Face:
    """Return the face on which the ``free`` entries move and ⟨a, x⟩ stays as it is."""
    normal = (free * a).ravel()
    return Face(free, normal[None] / length if (length := norm(normal)) else None)


def one_by_one(apply: Derivative, x: Array) -> Derivative:
    """Extend a function of one direction at x to stacks."""
    return lambda V: np.array([apply(v) for v in V.reshape(-1, *x.shape)]).reshape(V.shape)


def by_differences(project: Callable[[Array], Array], x: Array, nearest: Array) -> Derivative:
    """Estimate the derivative at x, whose projection is known, by one projection a direction."""
    if np.array_equal(x, nearest):
        return interior(x)
    sizes = np.abs(x) + np.abs(nearest)
    sizes = np.where(sizes, sizes, sizes.max())

    def apply(v: Array) -> Array:
        # The entries may have units of their own, so the step is short beside each.
        step = STEP / (norm(v / sizes) / x.size**0.5 or 1.0)
        return np.asarray((project(x + step * v) - nearest) / step)

    return one_by_one(apply, x)
