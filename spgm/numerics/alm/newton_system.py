"""The Newton system of the ALM, (H + ε·diag(H) + Σ Lᵢᵀσᵢ(I − Jᵢ)Lᵢ)·d = −∇φ.

Conjugate gradients get as many products as a Cholesky factorisation would cost. If they need more,
the matrix is factorised, and that factor preconditions the systems that follow.
"""

import math
from collections.abc import Sequence

import numpy as np

from spgm.core.linalg import Operator
from spgm.core.tolerances import EPS
from spgm.numerics.alm.penalty_hessian import PenaltyHessian
from spgm.numerics.alm.quadratic import ConvexQuadratic, cholesky_solver
from spgm.numerics.alm.settings import SETTINGS
from spgm.numerics.krylov import conjugate_gradients
from spgm.protocols import Array

CHOLESKY_SHIFTS = (0.0, *EPS * 30.0 ** np.arange(1, 12))
"""Rounding may cost the matrix its definiteness. These multiples of its diagonal are tried."""


class NewtonSystem:
    """The systems of one run. `update` gives it the current matrix."""

    precondition: Operator
    """A rough inverse of the latest matrix."""

    def __init__(self, q: ConvexQuadratic) -> None:
        self._q, self._factorised = q, False
        self._failures = 0
        """The number of systems in a row that conjugate gradients did not solve, up to three."""
        self._skips = 0
        """The number of systems to factorise before they are tried again."""

    def update(self, hessians: Sequence[PenaltyHessian | None], prox_diagonal: Array) -> None:
        """Set the terms that are added to H."""
        self._hessians = [hessian for hessian in hessians if hessian is not None]
        self._prox_diagonal = prox_diagonal

    def solve(self, b: Array, prefer_factor: bool) -> Array:
        """Return a Newton direction."""
        budget = min(self._break_even(), SETTINGS.max_products)
        if self._skips:
            self._skips -= 1
        elif budget >= SETTINGS.min_products and not (prefer_factor and self._factorised):
            if not self._factorised:
                self._precondition_by_diagonal()
            d, solved = conjugate_gradients(
                self._product, self.precondition, b, int(budget), SETTINGS.forcing
            )
            if solved or not self._q.is_dense:
                self._failures = 0
                return d
            self._skips, self._failures = 2**self._failures - 1, min(self._failures + 1, 3)
        self._factorise()
        return self.precondition(b)

    def inverse(self) -> Operator:
        """Return a function that solves with the current matrix, to many digits."""
        if self._q.is_dense:
            self._factorise()
            return self.precondition
        self._precondition_by_diagonal()
        limits = SETTINGS.max_products, SETTINGS.exact_forcing
        return lambda b: conjugate_gradients(self._product, self.precondition, b, *limits)[0]

    def _product(self, v: Array) -> Array:
        smooth_part = self._q.product(v) + self._prox_diagonal * v
        return sum((hessian.product(v) for hessian in self._hessians), smooth_part)

    def _precondition_by_diagonal(self) -> None:
        units = self._q.diagonal**-0.5
        diagonal = sum((hessian.diagonal(units) for hessian in self._hessians), self._q.diagonal)
        self.precondition = lambda r: r / diagonal

    def _break_even(self) -> float:
        """Return the number of steps of conjugate gradients that cost one factorisation."""
        if not self._q.is_dense:
            return math.inf
        size = self._q.size
        step = SETTINGS.call_cost + sum(hessian.image.size for hessian in self._hessians)
        assembly = sum(hessian.assembly_cost(size) for hessian in self._hessians) + size**2 / 4
        factor = assembly + SETTINGS.factor_cost * size**3
        if self._factorised:
            return factor / (step + SETTINGS.solve_cost * size**2)
        # The first factorisation must also form H. That cost is spread over ten steps.
        return (factor + size * self._q.product_cost / 10) / step

    def _factorise(self) -> None:
        M = self._q.matrix.copy()
        if M.size:
            for hessian in self._hessians:
                hessian.add_to(M)
        diagonal = M.diagonal() + self._prox_diagonal
        for shift in CHOLESKY_SHIFTS:
            np.fill_diagonal(M, diagonal + shift * (np.abs(diagonal) + self._q.diagonal))
            if solve := cholesky_solver(M.copy()):
                self.precondition, self._factorised = solve, True
                return
        self._precondition_by_diagonal()
