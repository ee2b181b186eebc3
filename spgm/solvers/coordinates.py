"""The points of a run as real vectors, and the scalings of them that the set allows."""

import math

import numpy as np

from spgm.core.driver import Halt
from spgm.core.linalg import Operator, norm, real_view
from spgm.core.tolerances import EPS
from spgm.numerics.jacobians import Face
from spgm.protocols import Array
from spgm.result import Status
from spgm.sets.base import blocks, derivative
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NON_FINITE


class Coordinates:
    """Real vectors for the points that are shaped like ``point``.

    A projection is Euclidean, so entries that it mixes must be scaled alike. Every block of the set
    counts as unmixed until it is seen to mix: a constraint may stay inactive, or be a user's box.
    """

    def __init__(self, point: Sample) -> None:
        self.oracle, self._shape = point.oracle, point.x.shape
        self._dtype = np.result_type(point.x, point.gradient)
        self._complex = self._dtype.kind == "c"
        numbers = blocks(self.oracle.over, point.x).repeat(1 + self._complex)
        kinds = range(numbers.max() + 1)
        self._unmixed = [np.flatnonzero(numbers == kind) for kind in kinds]
        self.mixed: list[Array] = []
        """The indices of each block whose entries share one scale."""
        self.is_one_block = False
        """Whether all entries do."""
        self._plain = not self._complex and len(self._shape) == 1

    def flat(self, x: Array) -> Array:
        """Return the real coordinates of a point or a gradient."""
        if self._plain:
            return x
        return real_view(x.astype(self._dtype, copy=False)) if self._complex else x.ravel()

    def shaped(self, v: Array) -> Array:
        """Return the point that has these coordinates."""
        if self._plain:
            return v
        return (v.view(self._dtype) if self._complex else v).reshape(self._shape)

    def sizes(self, v: Array) -> Array:
        """Return the size of the entry that each coordinate belongs to."""
        return np.abs(v.view(self._dtype)).repeat(2) if self._complex else np.abs(v)

    def project(self, v: Array) -> Array:
        """Return the nearest point of the set, and leave v as it is."""
        if not math.isfinite(norm(v)):
            raise Halt(Status.NON_FINITE, NON_FINITE)
        return self.flat(self.oracle.project(self.shaped(v), keep=True))

    def derivative(self, v: Array, nearest: Array) -> Operator:
        """Return the derivative of the projection at v, for a vector or for rows of them."""
        if self.oracle.over is None:
            return Face(np.ones(len(v), bool))
        J = derivative(self.oracle.over, self.shaped(v), self.shaped(nearest), self.oracle.project)
        if isinstance(J, Face) and not self._complex:
            return J if len(self._shape) == 1 else Face(J.free.ravel(), J.normals)

        def apply(V: Array) -> Array:
            stack = np.ascontiguousarray(V).view(self._dtype).reshape(-1, *self._shape)
            return self.flat(J(stack)).reshape(V.shape)

        return apply

    def allows(self, weights: Array, v: Array, nearest: Array) -> bool:
        """Tell whether ``nearest`` is the projection of v in the norm with these weights too.

        That is so if the weighted normal is a normal. Blocks where it is not join ``mixed``.
        """
        if not self._unmixed or not (normal := v - nearest).any():
            return True
        active = [i for i, block in enumerate(self._unmixed) if normal[block].any()]
        # The second factor finds a mixing that equal weights, or very unequal ones, would hide.
        for factor in (2 + np.cos(np.arange(len(v))), weights) if active else ():
            push = np.zeros_like(v)
            for block in (self._unmixed[i] for i in active):
                push[block] = normal[block] * (factor[block] / factor[block].max())
            moved = np.abs(self.project(nearest + push) - nearest) > 4 * EPS * np.abs(nearest)
            if found := [i for i in active if moved[self._unmixed[i]].any()]:
                self.mixed += [self._unmixed.pop(i) for i in reversed(found)]
                self.is_one_block = len(self.mixed[0]) == len(v)
                return False
        return True
