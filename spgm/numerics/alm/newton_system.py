"""Newton's equations, by conjugate gradients. Where those are slow, a factorisation steers them."""

import math
from collections.abc import Sequence

import numpy as np

from spgm.core.tolerances import EPS, TINY
from spgm.numerics.alm.penalty_hessian import Wall
from spgm.numerics.alm.quadratic import DENSE, ConvexQuadratic, Linear, cholesky
from spgm.protocols import Array

# Conjugate gradients end when the square of the residual, and the gain of their last quarter, are
# this share of the whole; or the second share, if the solution itself is wanted.
FORCING, SOLVED = 1e-3, 1e-12
# Fewer products than this seldom end, and more are not worth one step.
FEWEST_PRODUCTS, MOST_PRODUCTS = 6, 1500
# Costs in passes over one number: of the calls in a product, of N² in a solve, of N³ in a factor.
CALLS, SOLVE, FACTOR = 6000, 1 / 60, 1 / 1200
# Rounding may cost a matrix its definiteness. These shares of its diagonal are tried in turn.
SHIFTS = (0.0, *EPS * 30.0 ** np.arange(1, 12))


class NewtonSolver:
    """Solves the equations of one run, and keeps a factorisation for as long as it helps."""

    precondition: Linear
    """A rough inverse of the latest matrix."""

    def __init__(self, q: ConvexQuadratic) -> None:
        self._q, self._factorised, self._wait, self._failures = q, False, 0, 0

    def solve(self, walls: Sequence[Wall], damping: Array, right: Array, hard: bool) -> Array:
        """Solve with the sum of H, the walls and the diagonal ``damping``.

        Conjugate gradients can overlook a flat direction, so a ``hard`` system is factorised.
        """
        q, product = self._q, self._product(walls, damping)
        budget = min(self._break_even(walls), MOST_PRODUCTS)
        if self._wait:
            self._wait -= 1
        elif budget >= FEWEST_PRODUCTS and not (hard and self._factorised):
            if not self._factorised:
                self._use_diagonal(walls)
            step, done = conjugate_gradients(
                product, self.precondition, right, int(budget), FORCING
            )
            if done or q.size > DENSE:
                self._failures = 0
                return step
            self._wait, self._failures = 2**self._failures - 1, min(self._failures + 1, 3)
        self._factorise(walls, damping)
        return self.precondition(right)

    def inverse(self, walls: Sequence[Wall], damping: Array) -> Linear:
        """Return a function that solves with the same matrix, to many digits."""
        if self._q.size <= DENSE:
            self._factorise(walls, damping)
            return self.precondition
        self._use_diagonal(walls)
        product, precondition = self._product(walls, damping), self.precondition
        return lambda r: conjugate_gradients(product, precondition, r, MOST_PRODUCTS, SOLVED)[0]

    def _product(self, walls: Sequence[Wall], damping: Array) -> Linear:
        return lambda v: sum((wall.product(v) for wall in walls), self._q.product(v) + damping * v)

    def _use_diagonal(self, walls: Sequence[Wall]) -> None:
        scale = self._q.diagonal**-0.5
        diagonal = sum((wall.diagonal(scale) for wall in walls), self._q.diagonal)
        self.precondition = lambda r: r / diagonal

    def _break_even(self, walls: Sequence[Wall]) -> float:
        """Return how many steps of conjugate gradients take as long as a factorisation."""
        if (size := self._q.size) > DENSE:
            return math.inf
        step = CALLS + sum(wall.breadth for wall in walls) + SOLVE * size**2 * self._factorised
        assembly = sum(wall.cost(size) for wall in walls) + size**2 / 4 + FACTOR * size**3
        # The first one also has to form H. That pays off over the steps still to come.
        return (assembly + (not self._factorised) * size * self._q.breadth / 10) / step

    def _factorise(self, walls: Sequence[Wall], damping: Array) -> None:
        M = self._q.matrix.copy()
        for wall in walls if M.size else ():
            wall.add_to(M)
        diagonal = M.diagonal() + damping
        for shift in SHIFTS:
            np.fill_diagonal(M, diagonal + shift * (np.abs(diagonal) + self._q.diagonal))
            if solve := cholesky(M.copy()):
                self.precondition, self._factorised = solve, True
                return
        self._use_diagonal(walls)


def conjugate_gradients(
    product: Linear, precondition: Linear, right: Array, budget: int, forcing: float
) -> tuple[Array, bool]:
    """Return a direction of descent, and whether it solves the equations well enough."""
    x, r, direction = np.zeros_like(right), right.copy(), precondition(right)
    first = size = float(r @ direction)
    gains = [0.0]
    for k in range(1, budget + 1):
        image = product(direction)
        if not (bend := float(direction @ image)) > TINY:
            return (x if k > 1 else direction), not size
        x += size / bend * direction
        r -= size / bend * image
        gains.append(gains[-1] + size / bend * size)
        z = precondition(r)
        last, size = size, float(r @ z)
        settled = gains[-1] - gains[k - 1 - k // 4] <= forcing * gains[-1]
        if size <= (forcing if settled else forcing**4) * first:
            return x, True
        direction = z + size / last * direction
    return x, False
