"""Facial reduction: a PSD matrix vanishes on each null vector of a principal block."""

from collections.abc import Iterator

import numpy as np

from spgm.core.tolerances import EPS
from spgm.protocols import Array

# An eigenvalue of a block of correlations is zero if it is below this share of the largest.
NULL = 200 * EPS
# Null vectors of different blocks are the same if they agree this closely.
SAME = 1e-8


def null_vectors(T: Array, pinned: Array) -> Array:
    """Return orthonormal columns on which each PSD matrix with T's pinned entries vanishes."""
    found = [np.empty((len(T), 0), T.dtype)]
    for members in _blocks(pinned):
        block = T[np.ix_(members, members)]
        roots = np.sqrt(np.abs(block.diagonal()))
        roots[roots == 0] = 1
        values, Q = np.linalg.eigh(block / roots / roots[:, None])
        null = Q[:, np.abs(values) <= NULL * values[-1]] / roots[:, None]
        found.append(np.zeros((len(T), null.shape[1]), T.dtype))
        found[-1][members] = np.linalg.qr(null).Q
    if len(found) == 1:
        return found[0]
    U, sigma, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
    return U[:, sigma > SAME]


def _blocks(pinned: Array) -> Iterator[list[int]]:
    """Yield principal blocks that are pinned throughout, and together hold every such pair."""
    anchored = pinned.diagonal()
    linked = pinned & anchored & anchored[:, None]
    left = np.triu(linked, 1)
    for i in np.flatnonzero(left.any(axis=1)).tolist():
        while left[i].any():
            members, candidates = [i], linked[i].copy()
            candidates[i], j = False, int(left[i].argmax())
            while candidates[j]:
                members.append(j)
                candidates &= linked[j]
                candidates[j] = False
                j = int(candidates.argmax())
            left[np.ix_(members, members)] = False
            yield members
