"""The objectives of the problems, as quadratics of the free entries of X for the ALM."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from typing_extensions import override

from spgm.core.linalg import adjoint, fill_zeros, gram, inner
from spgm.core.linear_map import LinearMap
from spgm.core.tolerances import EPS
from spgm.numerics.alm.quadratic import ConvexQuadratic, as_matrix
from spgm.numerics.psd_cone import is_definite
from spgm.problems.constrained.entries import FreeEntries
from spgm.protocols import Array

HESSIAN_BLOCK_ROWS = 256
"""The Hessian of dense measurements is summed over blocks of this many, to bound the memory."""


class Distance(ConvexQuadratic):
    """½ Σ W|X − T|² over the free entries, for the nearest matrices."""

    lower_bound = 0.0

    def __init__(self, entries: FreeEntries, W: Array, T: Array) -> None:
        self.size, self._target = entries.size, entries.unknowns(T)
        self._curvatures = entries.curvatures(W)
        self.diagonal = fill_zeros(self._curvatures)

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        error = x - self._target
        gradient = self.product(error)
        return 0.5 * inner(error, gradient), gradient

    @override
    def product(self, V: Array) -> Array:
        return np.asarray(V * self._curvatures)

    @override
    def convexity(self) -> float:
        return float(self._curvatures.all())


class Measurements(ConvexQuadratic):
    """½‖w∘(A·X.ravel()) − b‖² + ½·ridge·‖X‖², for `fit_psd`."""

    lower_bound = 0.0

    def __init__(
        self, entries: FreeEntries, A: LinearMap, w: Array, b: Array, ridge: float
    ) -> None:
        self.size, self.product_cost, self._shape = entries.size, max(A.shape), entries.free.shape
        self._entries, self._A, self._w, self._b, self._ridge = entries, A, w, b, ridge
        self._ridges = ridge * entries.multiplicities

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        X = self._entries.map(x)
        r = self._w * self._A.times(X.ravel()) - self._b
        gradient = self._to_unknowns(self._A.adjoint_times(self._w * r)) + self._ridges * x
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
        for first in range(0, len(A), HESSIAN_BLOCK_ROWS):
            part = slice(first, first + HESSIAN_BLOCK_ROWS)
            block = A[part].conj() * self._w[part, None]
            real = block.dtype.kind == self._entries.dtype.kind == "f"
            rows = self._to_unknowns(block if real else np.vstack([block, 1j * block]))
            H += rows.T @ rows
        return H

    def _product(self, V: Array) -> Array:
        columns = self._entries.map.forward(V).reshape(*V.shape[:-1], -1).T
        weighted = self._w * self._w * self._A.times(columns).T
        return np.asarray(self._to_unknowns(self._A.adjoint_times(weighted.T).T) + self._ridges * V)

    def _to_unknowns(self, rows: Array) -> Array:
        """Turn gradients with respect to X.ravel() into those with respect to the unknowns."""
        return self._entries.map.adjoint(rows.reshape(rows.shape[:-1] + self._shape))


class Misfit(ConvexQuadratic):
    """½‖``weights``∘(XA − B)‖², for `solve_psdp`."""

    lower_bound = 0.0

    def __init__(self, entries: FreeEntries, A: Array, B: Array, weights: Array | None) -> None:
        self.size, self.product_cost = entries.size, max(A.size, len(A) ** 2)
        self._entries, self._A, self._B = entries, A, B
        self._weights, self._squares = weights, None if weights is None else weights * weights
        self._gram = gram(A) if weights is None else None
        squares = np.ones(A.shape) if self._squares is None else self._squares
        self.diagonal = fill_zeros(entries.curvatures(self._curvatures(squares)))

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        R = self._left_factor(self._entries.map(x)) @ self._A - self._B
        weighted = R if self._squares is None else R * self._squares
        return 0.5 * inner(R, weighted), self._gradient(weighted)

    @override
    def product(self, V: Array) -> Array:
        D = self._entries.map.forward(V)
        if self._gram is not None:
            return self._entries.map.adjoint(_times(D, self._gram))
        R = _times(self._left_factor(D), self._A)
        R *= self._squares
        return self._gradient(R)

    @override
    def convexity(self) -> float:
        """The rows of X are fitted independently, so the least convex of them gives a bound."""
        return _least_eigenvalue(_unit_diagonal(G) for G in self._row_hessians())

    def _row_hessians(self) -> Iterator[Array]:
        free = self._entries.free
        if self._gram is not None:
            distinct_rows = free[:1] if free.all() else free
            return (self._gram[np.ix_(row, row)] for row in distinct_rows)
        assert self._weights is not None
        return (gram(self._A[row] * w) for row, w in zip(free, self._weights, strict=True))

    def _curvatures(self, squares: Array) -> Array:
        """Return the curvature along each entry, given the squares of the weights."""
        return np.asarray(squares @ (np.abs(self._A) ** 2).T)

    def _left_factor(self, X: Array) -> Array:
        """Return the matrix that multiplies A in the residual."""
        return X

    def _gradient(self, R: Array) -> Array:
        """Return the gradient of ⟨R, XA⟩ with respect to the unknowns."""
        return self._entries.map.adjoint(_times(R, adjoint(self._A)))


class BalancedMisfit(Misfit):
    """The same in Y, where X = PYPᴴ for P = UΣ^−½. Without weights its Hessian is diagonal."""

    def __init__(
        self, entries: FreeEntries, P: Array, A: Array, B: Array, weights: Array, rank: int
    ) -> None:
        self._P = P
        A = adjoint(P) @ A
        A[rank:] = 0  # These rows are rounding.
        super().__init__(entries, A, B, weights)

    @override
    def convexity(self) -> float:
        """Compare each row's weighted fit with its plain one."""
        assert self._weights is not None
        lengths = np.linalg.norm(self._A, axis=1)
        V = self._A / fill_zeros(lengths)[:, None]
        plain = self._entries.curvatures(self._curvatures(np.ones(V.shape)))
        ratio = _least_eigenvalue(gram(V * w) for w in self._weights)
        return ratio * float((plain / self.diagonal).min())

    @override
    def _curvatures(self, squares: Array) -> Array:
        return np.asarray((np.abs(self._P) ** 2).T @ super()._curvatures(squares))

    @override
    def _left_factor(self, X: Array) -> Array:
        return np.asarray(self._P @ X)

    @override
    def _gradient(self, R: Array) -> Array:
        return self._entries.map.adjoint(adjoint(self._P) @ _times(R, adjoint(self._A)))


def _times(stack: Array, M: Array) -> Array:
    """Multiply each matrix of a stack by M, as one product."""
    return np.asarray(stack.reshape(-1, len(M)) @ M).reshape(*stack.shape[:-1], -1)


def _unit_diagonal(G: Array) -> Array:
    roots = np.sqrt(fill_zeros(G.diagonal().real))
    return np.asarray(G / roots / roots[:, None])


def _least_eigenvalue(matrices: Iterator[Array]) -> float:
    """Return at least half of the least eigenvalue of any of them, or zero if that is rounding."""
    least = np.inf
    for G in matrices:
        if G.size and not is_definite(G, least):
            values = np.linalg.eigvalsh(G)
            least = min(least, values[0] / 2)
            if least <= 2 * EPS * len(G) * values[-1]:
                return 0.0
    return float(least) if least < np.inf else 1.0
