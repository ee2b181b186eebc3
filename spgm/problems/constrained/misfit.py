"""The objective of PSDP with a weight for each entry, as a quadratic of the free entries."""

from collections.abc import Iterator

import numpy as np
from typing_extensions import override

from spgm.core.linalg import adjoint, fill_zeros, gram, inner
from spgm.core.tolerances import EPS
from spgm.numerics.alm.quadratic import ConvexQuadratic
from spgm.numerics.psd_cone import is_definite
from spgm.problems.constrained.entries import Entries
from spgm.protocols import Array


class Misfit(ConvexQuadratic):
    """½‖``weights``∘(XA − B)‖²."""

    lower_bound = 0.0

    def __init__(self, entries: Entries, A: Array, B: Array, weights: Array | None) -> None:
        self.size, self.product_cost = entries.size, max(A.size, len(A) ** 2)
        self._entries, self._A, self._B = entries, A, B
        self._weights, self._squares = weights, None if weights is None else weights * weights
        self._gram = gram(A) if weights is None else None
        squares = np.ones(A.shape) if self._squares is None else self._squares
        self.diagonal = fill_zeros(entries.curvatures(self._curvatures(squares)))

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        R = self._left(self._entries.map(x)) @ self._A - self._B
        weighted = R if self._squares is None else R * self._squares
        return 0.5 * inner(R, weighted), self._pulled_back(weighted)

    @override
    def product(self, V: Array) -> Array:
        D = self._entries.map.forward(V)
        if self._gram is not None:
            return self._entries.map.adjoint(_times(D, self._gram))
        R = _times(self._left(D), self._A)
        R *= self._squares
        return self._pulled_back(R)

    @override
    def convexity(self) -> float:
        """The rows of X are fitted apart, so the least convex of them gives a bound."""
        return _least_eigenvalue(_unit_diagonal(G) for G in self._row_hessians())

    def _row_hessians(self) -> Iterator[Array]:
        free = self._entries.free
        if self._gram is not None:
            return (self._gram[np.ix_(row, row)] for row in free[: 1 if free.all() else None])
        assert self._weights is not None
        return (gram(self._A[row] * w) for row, w in zip(free, self._weights, strict=True))

    def _curvatures(self, squares: Array) -> Array:
        return np.asarray(squares @ (np.abs(self._A) ** 2).T)

    def _left(self, X: Array) -> Array:
        return X

    def _pulled_back(self, R: Array) -> Array:
        return self._entries.map.adjoint(_times(R, adjoint(self._A)))


class BalancedMisfit(Misfit):
    """The same in Y, where X = PYPᴴ for P = UΣ^−½. Without weights its Hessian is diagonal."""

    def __init__(
        self, entries: Entries, P: Array, A: Array, B: Array, weights: Array, rank: int
    ) -> None:
        self._P, A = P, adjoint(P) @ A
        A[rank:] = 0  # These rows are rounding.
        super().__init__(entries, A, B, weights)

    @override
    def convexity(self) -> float:
        """Compare each row's weighted fit with its plain one."""
        assert self._weights is not None
        lengths = np.linalg.norm(self._A, axis=1)
        V = self._A / fill_zeros(lengths)[:, None]
        plain = self._entries.curvatures(self._curvatures(np.ones(V.shape)))
        share = _least_eigenvalue(gram(V * w) for w in self._weights)
        return share * float((plain / self.diagonal).min())

    @override
    def _curvatures(self, squares: Array) -> Array:
        return np.asarray((np.abs(self._P) ** 2).T @ super()._curvatures(squares))

    @override
    def _left(self, X: Array) -> Array:
        return np.asarray(self._P @ X)

    @override
    def _pulled_back(self, R: Array) -> Array:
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
            if (least := min(least, values[0] / 2)) <= 2 * EPS * len(G) * values[-1]:
                return 0.0
    return float(least) if least < np.inf else 1.0
