"""The projection onto a box with a few linear rows, by a semismooth Newton method on the dual.

The problem is

    min ½‖x − v‖²  subject to  lower ≤ x ≤ upper  and  l ≤ Ax ≤ u.

The box is kept exact, and only the rows get multipliers y, so x(y) = clip(v − Aᵀy). The dual is
concave. Its gradient is Ax(y) − b, where bᵢ is uᵢ if yᵢ > 0 and lᵢ if yᵢ < 0, and its generalised
Hessian is −AJAᵀ, where J selects the entries within their bounds. Each step solves with that matrix
for the rows that are active or violated, and stops where a multiplier would change its sign. Qi and
Sun (2006) treat the PSD cone in the same way.

Each row is met to rounding relative to its own terms |A||x| + |b|, however small they are.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from spgm.core.linalg import diagonal, norm
from spgm.core.tolerances import EPS, PRODUCT_ROUNDING
from spgm.numerics.knapsack import knapsack_multiplier
from spgm.protocols import Array


class DualNewtonSettings(NamedTuple):
    """The tuning of the dual Newton method."""

    max_rows: int = 64
    """A step releases only one row, so with more rows an active-set method is faster."""
    max_steps: int = 30
    """The limit on the steps, to which two are added for each row."""
    regularisation: float = 1e-14
    """The relative shift of the diagonal that keeps the matrix definite if rows are dependent."""
    slope_reduction: float = 0.1
    """The full step is taken if it leaves this fraction of the slope, and else the best one."""
    max_cancellation: float = 1e5
    """Multipliers whose terms exceed Aᵀy by this factor have cancelled, and the answer is void."""


SETTINGS = DualNewtonSettings()


class Rows(NamedTuple):
    """The constraints ``lower`` ≤ A·x.ravel() ≤ ``upper``."""

    A: Array
    lower: Array
    upper: Array


def project_by_dual_newton(
    v: Array, lower: Array, upper: Array, rows: Rows, y: Array
) -> tuple[Array, Array] | None:
    """Return v − Aᵀy and y at the solution, starting from the given y, or None on failure.

    The rows of A must have about unit length. The method fails if the set is empty, or if its
    active rows are nearly dependent.
    """
    A, abs_A, is_inequality = rows.A, np.abs(rows.A), rows.lower < rows.upper
    # Subtracting each step from z, and not Aᵀy from v, keeps the digits of x if v is far away.
    z = v - y.dot(A)
    for _ in range(SETTINGS.max_steps + 2 * len(y)):
        x = z.clip(lower, upper)
        image = A.dot(x)
        b = np.where(y > 0, rows.upper, np.where(y < 0, rows.lower, image))
        b = b.clip(rows.lower, rows.upper)
        gradient = image - b
        gradient[np.abs(gradient) <= PRODUCT_ROUNDING * (abs_A.dot(np.abs(x)) + np.abs(b))] = 0
        if not gradient.any():
            cancelled = norm(y) > SETTINGS.max_cancellation * (norm(z - v) + norm(v))
            return None if cancelled else (z, y)
        direction = _newton_direction(A * (x == z), gradient, y, is_inequality)
        d, slope = direction.dot(A), float(direction.dot(gradient))
        if not 0 < slope < math.inf:
            return None
        limits = np.where(is_inequality & (y * direction < 0), -y / direction, math.inf)
        step = _step_size(z - x, d, slope, lower - x, upper - x, float(limits.min()))
        y = np.where(limits <= step, 0, y + step * direction)
        z = z - step * d
        z[np.abs(z) <= EPS * EPS * np.abs(v)] = 0  # An exact zero is otherwise only approached.
    return None


def _newton_direction(A_free: Array, gradient: Array, y: Array, is_inequality: Array) -> Array:
    """Solve for the working rows, without those whose multiplier would leave zero the wrong way."""
    H = A_free.dot(A_free.T)
    # A row without a free entry has no curvature. Its step is long, and the search shortens it.
    diagonal(H)[...] = np.where(diagonal(H), diagonal(H) * (1 + SETTINGS.regularisation), EPS)
    may_leave = is_inequality & (y == 0)
    working = ~may_leave | (gradient != 0)
    while True:
        direction = np.zeros(len(y))
        _, solution, failed = dposv(H[working][:, working], gradient[working])
        direction[working] = math.nan if failed else solution
        wrong_sign = may_leave & (direction * np.sign(gradient) < 0)
        if not wrong_sign.any():
            return direction
        working[wrong_sign.argmax()] = False


def _step_size(
    offset: Array, d: Array, slope: float, lower: Array, upper: Array, limit: float
) -> float:
    """Return a t ≤ ``limit`` near the root of ``slope`` + ⟨d, clip(``offset`` − td)⟩.

    That is the slope of the dual along the step, with x as the origin, so that nothing cancels.
    """
    step = min(1.0, limit)
    remaining = slope + d.dot((offset - step * d).clip(lower, upper))
    if abs(remaining) <= SETTINGS.slope_reduction * slope or (step == limit and remaining > 0):
        return step
    size = float(np.abs(d).max()) or 1.0
    return min(knapsack_multiplier(offset, d / size, -slope / size, lower, upper) / size, limit)
