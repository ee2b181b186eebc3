"""A set that is in the way adds Lᵀσ(I − J)L to the Hessian; J is its projection's derivative."""

import math

import numpy as np
from scipy.linalg.blas import dsyrk
from typing_extensions import override

from spgm.core.linalg import hermitian, inner, irregular
from spgm.numerics.alm.constraints import Map
from spgm.numerics.alm.psd_constraint import Bend
from spgm.numerics.alm.quadratic import as_matrix
from spgm.numerics.jacobians import Derivative, Face
from spgm.protocols import Array


class Wall:
    """That part of the Hessian, for any set. Subclasses know faster ways to its matrix."""

    def __init__(self, map: Map, penalty: Array | float, J: Derivative, image: Array) -> None:
        self._map, self.penalty, self._J, self.breadth = map, penalty, J, image.size
        self._shape = image.shape

    def resist(self, V: Array) -> Array:
        """Return σ(I − J)V."""
        return np.asarray(self.penalty * (V - self._J(V)))

    def product(self, V: Array) -> Array:
        """Return the matrix times a vector, or times each row."""
        return self._map.backward(self.resist(self._map.forward(V)))

    def diagonal(self, scale: Array) -> Array:
        """Estimate the diagonal, given the unit of each unknown."""
        z = irregular(len(scale))
        return max(inner(scale * z, self.product(scale * z)), 0.0) / inner(z, z) / scale / scale

    def cost(self, size: int) -> float:
        """Return the time of `add_to`, in passes over one number."""
        return 2.0 * size * self.breadth

    def add_to(self, M: Array) -> None:
        """Add the matrix to M, or at least to its upper triangle."""
        M += as_matrix(self.product, len(M), self.breadth)


class _FlatWall(Wall):
    """A flat face in the unknowns themselves."""

    _J: Face

    @override
    def diagonal(self, scale: Array) -> Array:
        return self._map.backward(self.penalty * ~self._J.free)

    @override
    def cost(self, size: int) -> float:
        return 0.0

    @override
    def add_to(self, M: Array) -> None:
        M.flat[:: len(M) + 1] += self._map.backward(self.penalty * ~self._J.free)
        if self._J.normals is not None and len(self._J.normals):
            normals = np.sqrt(self.penalty) * self._J.normals.reshape(-1, *self._shape)
            rows = self._map.backward(normals)
            dsyrk(1.0, rows.T, 1.0, M.T, lower=True, overwrite_c=True)


class _ConeWall(Wall):
    """The cone, where each unknown is one pair of entries of a real symmetric matrix."""

    _J: Bend

    @override
    def diagonal(self, scale: Array) -> Array:
        return self._map.backward(self.penalty * self._J.diagonal())

    @override
    def cost(self, size: int) -> float:
        return size * self.breadth / 8 + 2000 * math.sqrt(self.breadth)

    @override
    def add_to(self, M: Array) -> None:
        assert self._map.pairs is not None
        roots = np.sqrt(np.asarray(self.penalty)[self._map.pairs])
        self._J.add_matrix(M, *self._map.pairs, roots)


def wall(map: Map, penalty: Array | float, J: Derivative | None, image: Array) -> Wall | None:
    """Return the wall of a term, or None if its set is not in the way."""
    if J is None or (J is hermitian and map.pairs):
        return None
    plain = map.selects and image.dtype.kind == "f"
    if plain and isinstance(J, Face):
        return _FlatWall(map, penalty, J, image)
    return (_ConeWall if plain and map.pairs and isinstance(J, Bend) else Wall)(
        map, penalty, J, image
    )
