"""The R factor of a tall matrix that arrives in pieces.

This is the tall-and-skinny QR of Demmel, Grigori, Hoemmen and Langou (2012). Samples are columns
here, so it is applied to Mᵀ: from Mᵀ = QR follows RᵀR̄ = MMᴴ, for complex M too.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from spgm.protocols import Array


class TSQRSettings(NamedTuple):
    """The shape of the reduction tree, whose leaves are QR decompositions of blocks of samples."""

    leaf_samples: int = 512
    """The rounding error of a sum grows with its length, in proportion when samples repeat.

    Short leaves and a tree of merges keep it below the threshold of `numerical_rank`, for any
    number of samples.
    """
    leaf_aspect: int = 5
    """A leaf is also this many times as wide as high, so that merges cost little beside it."""
    fan_in: int = 4
    """The number of R factors that are merged into one at each level of the tree."""
    panel: int = 64
    """LAPACK's block size. Its recursive panels make geqrt up to 3 times as fast as geqrf here."""


SETTINGS = TSQRSettings()


def leaf_width(rows: int) -> int:
    """Return the number of samples that one QR decomposition takes."""
    return max(SETTINGS.leaf_samples, SETTINGS.leaf_aspect * rows)


def gram_factor(blocks: Iterable[Array]) -> Array:
    """Return L with LLᴴ = Σ MMᴴ over one or more blocks M, and no more columns than rows."""
    # Like a digit of a counter, each level holds one R, and carries it up after fan_in additions.
    levels: dict[int, Array] = {}
    for count, leaf in enumerate(_leaves(blocks), start=1):
        if count == 1 and leaf.shape[1] <= len(leaf):
            return leaf
        level = 1
        R = _r_factor(leaf)
        while count % (level * SETTINGS.fan_in) == 0:
            R = _merge(levels.pop(level), R)
            level *= SETTINGS.fan_in
        levels[level] = _merge(levels[level], R) if level in levels else R
    return reduce(_merge, (levels[level] for level in sorted(levels))).T


def _leaves(blocks: Iterable[Array]) -> Iterator[Array]:
    """Cut and join blocks into new arrays of one width; the last may be narrower."""
    pieces: list[Array] = []
    filled = 0
    for M in blocks:
        width = leaf_width(len(M))
        while M.size:
            piece, M = M[:, : width - filled], M[:, width - filled :]
            pieces.append(piece)
            filled += piece.shape[1]
            if filled == width:
                yield np.hstack(pieces)
                pieces, filled = [], 0
    if pieces:
        yield np.hstack(pieces)


def _r_factor(M: Array) -> Array:
    """Return the square R factor of Mᵀ. M is overwritten."""
    rows, rank = len(M), min(M.shape)
    geqrt = get_lapack_funcs("geqrt", (M,))
    packed = geqrt(min(SETTINGS.panel, rank), M.T, overwrite_a=True)[0]
    R = np.zeros((rows, rows), M.dtype, order="F")
    R[:rank] = np.triu(packed[:rank])
    return R


def _merge(R: Array, S: Array) -> Array:
    """Return the R factor of one triangle stacked on another. Both are overwritten."""
    tpqrt = get_lapack_funcs("tpqrt", (R, S))
    merged: Array = tpqrt(len(R), min(SETTINGS.panel // 4, len(R)), R, S, True, True)[0]
    return merged
