"""Which problems can be solved together. The others go to the single solver, and to its errors."""

import numpy as np

from spgm.core.linalg import binary_scales
from spgm.protocols import Array

# Beyond this order, a decomposition outweighs Python's overhead, and Newton steps save some.
MOST_ORDER = 24
# Beyond this condition the rank of the data, and the rounding in X, need more care.
MOST_CONDITION = 1e7
# So do units of X or of the objective's root beyond this.
MOST_UNIT = 1e140

GAP_CLOSED = "Optimal: the duality gap is within tol, or at rounding level."


def in_own_units(M: Array, least: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """Return each matrix over a power of two near its size, that unit, and whether it is finite.

    One that is not becomes zero. No size counts as below ``least``.
    """
    sizes = np.maximum(np.abs(M).reshape(len(M), -1).max(axis=1), least)
    finite = np.isfinite(sizes)
    unit = binary_scales(np.where(finite, sizes, 1))
    scaled = M / unit[:, None, None]
    scaled[~finite] = 0
    return scaled, unit, finite


def in_range(*units: Array) -> Array:
    """Tell where all these units can be squared."""
    return np.asarray(np.abs(np.log(np.broadcast_arrays(*units))).max(axis=0) < np.log(MOST_UNIT))


def is_weight(rows: Array) -> Array:
    """Tell which rows are valid weights."""
    return np.asarray((rows.min(axis=1) >= 0) & rows.any(axis=1))


def is_regular(sigma: Array) -> Array:
    """Tell which rows of singular values are far from singular, and set the others to one."""
    regular: Array = sigma[:, -1] * MOST_CONDITION > sigma[:, 0]
    sigma[~regular] = 1
    return regular
