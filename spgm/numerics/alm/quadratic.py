"""The engine's objective: a convex quadratic q of a real vector, with the Hessian H."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from spgm.core.linalg import norm, shifted
from spgm.core.tolerances import EPS
from spgm.protocols import Array

Linear: TypeAlias = Callable[[Array], Array]
"""A linear map, which also takes a stack along a first axis."""

# Up to so many unknowns, a matrix may be formed and factorised.
DENSE = 2600
# It is formed from stacks of about so many numbers, which stay in the cache.
STACK = 15_000
# A diagonal that bounds the Hessian within this factor saves its factorisation, unless the
# unknowns are so few.
CLOSE, SMALL = 1e-6, 150
# So many random vectors give the lengths of a matrix's rows within a factor of two.
PROBES = 16


class ConvexQuadratic(ABC):
    """A subclass gives values, gradients and products, and may know more."""

    size: int
    lowest = -math.inf
    """Zero for a sum of squares."""
    breadth = 1
    """How many numbers the product with one vector passes through."""

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""

    @abstractmethod
    def product(self, V: Array) -> Array:
        """Return H times a vector, or times each row."""

    def convexity(self) -> float:
        """Return an α for which H − α·diag(`diagonal`) is known to be PSD."""
        return 0.0

    @cached_property
    def matrix(self) -> Array:
        """H itself."""
        return as_matrix(self.product, self.size, self.breadth)

    @cached_property
    def diagonal(self) -> Array:
        """The curvature along each unknown. It is positive, and may be an estimate."""
        if self.size <= DENSE:
            return positive(self.matrix.diagonal())
        root, rng = np.ones(self.size), np.random.default_rng(0)

        def scaled(v: Array) -> Array:
            return np.asarray(self.product(v / root) / root)

        for _ in range(3):  # Scale H until its rows are about equally long.
            root *= np.sqrt(positive(row_lengths(scaled, root, rng)))
        return root * root

    @cached_property
    def inverse(self) -> Linear | None:
        """A map that is at least H⁻¹, or None if H may be singular."""
        alpha, diagonal = self.convexity() if self.size > SMALL else 0.0, self.diagonal
        if alpha < CLOSE and self.size <= DENSE:
            # Rounding has moved the eigenvalues by no more than is taken off here.
            root, doubt = np.sqrt(diagonal), 4 * EPS * math.sqrt(self.size)
            if solve := cholesky(shifted(self.matrix / root / root[:, None], -doubt)):
                return lambda r: solve(r / root) / root
            alpha = alpha or self.convexity()
        return (lambda r: r / (alpha * diagonal)) if alpha > 0 else None

    def length(self, x: Array) -> float:
        """Return the norm of x with each entry in its own unit. Its square has the unit of q."""
        return norm(np.sqrt(self.diagonal) * x)

    def scale(self, x: Array) -> float:
        """Return the size of the terms that q sums near x. For a sum of squares it is ‖b‖²."""
        if self.lowest == 0:
            return self._at_zero
        terms = self.length(x)
        return terms * terms  # A power would raise an OverflowError, where this is infinite.

    @cached_property
    def _at_zero(self) -> float:
        return 2 * self.evaluate(np.zeros(self.size))[0]

    def noise(self, x: Array, fun: float) -> float:
        """Return the rounding error of the value ``fun`` at x."""
        terms = self.length(x)
        if self.lowest != 0:
            return 4 * EPS * (abs(fun) + terms * terms)
        residual = math.sqrt(2 * fun)
        blur = 4 * EPS * (terms + residual)
        return blur * (residual + blur)


def positive(curvatures: Array) -> Array:
    """Give entries without curvature the geometric mean of the others."""
    known = curvatures > 0
    usual = np.exp(np.log(curvatures[known]).mean()) if known.any() else 1.0
    return np.where(known, curvatures, usual)


def row_lengths(apply: Linear, like: Array, rng: np.random.Generator) -> Array:
    """Estimate the length of each row of a map on vectors ``like`` the given one."""
    squares = sum(np.abs(apply(rng.normal(size=like.shape))) ** 2 for _ in range(PROBES))
    return np.asarray(np.sqrt(squares / PROBES))


def as_matrix(apply: Linear, size: int, breadth: int) -> Array:
    """Return the matrix of a symmetric map, whose products pass through ``breadth`` numbers."""
    M, height = np.empty((size, size)), max(STACK // max(breadth, size, 1), 1)
    for first in range(0, size, height):
        M[first : first + height] = apply(np.eye(min(height, size - first), size, first))
    return M


def cholesky(M: Array) -> Linear | None:
    """Return the inverse of a symmetric matrix, which is overwritten, if it is definite."""
    if not M.size:
        return np.copy
    factor, failed = dpotrf(M.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return None
    # For one vector this is three times as fast as LAPACK's potrs.
    return lambda r: dtrsv(factor, dtrsv(factor, r, lower=True), lower=True, trans=True)
