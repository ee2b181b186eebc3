"""The continuous quadratic knapsack problem: the projection onto a box cut by one hyperplane.

The projection is clip(x − λa). The sum ⟨a, clip(x − λa)⟩ is piecewise linear in λ, so λ is found
by bisection over its sorted breakpoints (Helgason, Kennington and Lall, 1980).
"""

import bisect
import math

import numpy as np

from spgm.core.linalg import inner
from spgm.protocols import Array


def knapsack_multiplier(
    x: Array, a: Array, b: float, lower: Array | float, upper: Array | float
) -> float:
    """Return a λ with ⟨a, clip(x − λa, lower, upper)⟩ = b, for vectors x and a."""
    # Term i is ``most`` up to λ = enter[i], then falls as start − λ·rate, to ``least`` at leave[i].
    start, rate, (least, most) = a * x, a * a, term_ranges(a, lower, upper)
    with np.errstate(all="ignore"):
        enter, leave = (start - most) / rate, (start - least) / rate
    breakpoints = np.concatenate([enter, leave])
    breakpoints = np.sort(breakpoints[np.isfinite(breakpoints)])
    k = bisect.bisect(breakpoints, -b, key=lambda t: -(start - t * rate).clip(least, most).sum())
    left, right = (
        breakpoints[k - 1] if k else -math.inf,
        breakpoints[k] if k < len(breakpoints) else math.inf,
    )
    terms = np.where(leave <= left, least, np.where(enter >= right, most, start))
    excess, slope = float(terms.sum()) - b, inner(rate, (leave > left) & (enter < right))
    # A flat piece holds the root only at an end, where rounding has merged two breakpoints.
    root = 0.0
    if excess:
        root = excess / slope if slope else math.copysign(math.inf, excess)
    root = min(max(root, left), right)
    return float(root if math.isfinite(root) else min(max(0.0, left), right))


def term_ranges(a: Array, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
    """Return the least and the largest value of each aᵢxᵢ within the bounds."""
    with np.errstate(invalid="ignore"):
        one, other = np.where(a, a * lower, 0.0), np.where(a, a * upper, 0.0)
    return np.minimum(one, other), np.maximum(one, other)
