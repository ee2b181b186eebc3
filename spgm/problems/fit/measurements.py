"""The misfit of linear measurements, as the engine's quadratic."""

from functools import cached_property

import numpy as np
from typing_extensions import override

from spgm.core.linalg import inner
from spgm.core.linear_map import LinearMap
from spgm.numerics.alm.quadratic import ConvexQuadratic, as_matrix
from spgm.problems.constrained.entries import Entries
from spgm.protocols import Array

# The Hessian of dense measurements is summed over blocks of so many.
BLOCK = 256


class Measurements(ConvexQuadratic):
    """½‖w∘(A·X.ravel()) − b‖² + ½·ridge·‖X‖²."""

    lower_bound = 0.0

    def __init__(self, entries: Entries, A: LinearMap, w: Array, b: Array, ridge: float) -> None:
        self.size, self.product_cost, self._shape = entries.size, max(A.shape), entries.free.shape
        self._entries, self._A, self._w, self._b, self._ridge = entries, A, w, b, ridge
        self._ridges = ridge * entries.curvatures(np.ones(self._shape))

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        X = self._entries.map(x)
        r = self._w * self._A.times(X.ravel()) - self._b
        gradient = self._pulled_back(self._A.adjoint_times(self._w * r)) + self._ridges * x
        return 0.5 * (inner(r, r) + self._ridge * inner(X, X)), gradient

    @override
    def product(self, V: Array) -> Array:
        return np.asarray(V @ self.matrix) if self.is_dense else self._product(V)

    @override
    def convexity(self) -> float:
        return float(np.min(self._ridges / self.diagonal, initial=1.0))

    @cached_property
    @override
    def matrix(self) -> Array:
        A = self._A.M
        if not isinstance(A, np.ndarray):
            return as_matrix(self._product, self.size, self.product_cost)
        H = np.diag(self._ridges)
        for first in range(0, len(A), BLOCK):
            block = A[first : first + BLOCK].conj() * self._w[first : first + BLOCK, None]
            real = block.dtype.kind == self._entries.dtype.kind == "f"
            rows = self._pulled_back(block if real else np.vstack([block, 1j * block]))
            H += rows.T @ rows
        return H

    def _product(self, V: Array) -> Array:
        columns = self._entries.map.forward(V).reshape(*V.shape[:-1], -1).T
        weighted = self._w * self._w * self._A.times(columns).T
        return np.asarray(self._pulled_back(self._A.adjoint_times(weighted.T).T) + self._ridges * V)

    def _pulled_back(self, rows: Array) -> Array:
        return self._entries.map.adjoint(rows.reshape(rows.shape[:-1] + self._shape))
