"""The R factor of a tall matrix that arrives in pieces.

This is the tall-and-skinny QR of Demmel, Grigori, Hoemmen and Langou (2012). Samples are columns
here, so it is applied to Mᵀ: from Mᵀ = QR follows RᵀR̄ = MMᴴ, for complex M too.
"""

from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np
from scipy.linalg import get_lapack_funcs

from spgm.protocols import Array

# The rounding of a sum grows with its length, in proportion when samples repeat. Short leaves
# and a tree of merges keep it below the threshold of `numerical_rank`, for any number of samples.
LEAF_SAMPLES = 512
LEAF_ASPECT = 5
"""A leaf is also this many times as wide as high, so that merges cost little beside it."""
FAN_IN = 4
PANEL = 64
"""LAPACK's block size. Its recursive panels make geqrt up to 3 times as fast as geqrf here."""


def leaf_width(rows: int) -> int:
    """Return the number of samples that one QR decomposition takes."""
    return max(LEAF_SAMPLES, LEAF_ASPECT * rows)


def condense(blocks: Iterable[Array]) -> Array:
    """Return L with LLᴴ = Σ MMᴴ over one or more blocks M, and no more columns than rows."""
    # As in counting, each level holds one triangle, and carries it up after FAN_IN additions.
    levels: dict[int, Array] = {}
    for count, leaf in enumerate(_leaves(blocks), start=1):
        if count == 1 and leaf.shape[1] <= len(leaf):
            return leaf
        level, R = 1, _triangle(leaf)
        while count % (level * FAN_IN) == 0:
            level, R = level * FAN_IN, _merge(levels.pop(level), R)
        levels[level] = _merge(levels[level], R) if level in levels else R
    return reduce(_merge, (levels[level] for level in sorted(levels))).T


def _leaves(blocks: Iterable[Array]) -> Iterator[Array]:
    """Cut and join blocks into new arrays of one width; the last may be narrower."""
    pieces: list[Array] = []
    filled = 0
    for M in blocks:
        width = leaf_width(len(M))
        while M.size:
            pieces.append(M[:, : width - filled])
            filled, M = filled + pieces[-1].shape[1], M[:, width - filled :]
            if filled == width:
                yield np.hstack(pieces)
                pieces, filled = [], 0
    if pieces:
        yield np.hstack(pieces)


def _triangle(M: Array) -> Array:
    """Return the square R factor of Mᵀ. M is overwritten."""
    rows, rank = len(M), min(M.shape)
    geqrt = get_lapack_funcs("geqrt", (M,))
    packed = geqrt(min(PANEL, rank), M.T, overwrite_a=True)[0]
    R = np.zeros((rows, rows), M.dtype, order="F")
    R[:rank] = np.triu(packed[:rank])
    return R


def _merge(R: Array, S: Array) -> Array:
    """Return the R factor of one triangle stacked on another. Both are overwritten."""
    tpqrt = get_lapack_funcs("tpqrt", (R, S))
    merged: Array = tpqrt(len(R), min(PANEL // 4, len(R)), R, S, True, True)[0]
    return merged
