"""One step of facial reduction, for a positive semidefinite matrix with fixed entries.

If a principal block of a PSD matrix X has the null vector v, then Xv = 0 for v padded with zeros.
So a fixed block that is singular confines X to a face of the cone. No feasible point is then in
the interior, and the multipliers need not exist unless the problem is restated on that face.
"""

from collections.abc import Iterator

import numpy as np

from spgm.core.tolerances import ROUNDING_LEVEL
from spgm.protocols import Array

SAME_NULL_VECTOR = 1e-8
"""Unit null vectors of different blocks count as dependent if they agree this closely."""


def null_vectors(T: Array, fixed: Array) -> Array:
    """Return orthonormal columns on which each PSD matrix with the fixed entries of T vanishes."""
    bases = [np.empty((len(T), 0), T.dtype)]
    for members in _cliques(fixed):
        block = T[np.ix_(members, members)]
        roots = np.sqrt(np.abs(block.diagonal()))
        roots[roots == 0] = 1
        values, Q = np.linalg.eigh(block / roots / roots[:, None])
        null = Q[:, np.abs(values) <= 2 * ROUNDING_LEVEL * values[-1]] / roots[:, None]
        bases.append(np.zeros((len(T), null.shape[1]), T.dtype))
        bases[-1][members] = np.linalg.qr(null).Q
    if len(bases) == 1:
        return bases[0]
    U, sigma, _ = np.linalg.svd(np.hstack(bases), full_matrices=False)
    return U[:, sigma > SAME_NULL_VECTOR]


def _cliques(fixed: Array) -> Iterator[list[int]]:
    """Cover the fixed pairs greedily by principal blocks that are fixed throughout.

    A block is missed if other blocks cover all its pairs. A run that needed it does not converge.
    """
    edges = fixed & fixed.diagonal() & fixed.diagonal()[:, None]
    uncovered = np.triu(edges, 1)
    for i in np.flatnonzero(uncovered.any(axis=1)).tolist():
        while uncovered[i].any():
            members, candidates = [i], edges[i].copy()
            candidates[i] = False
            j = int(uncovered[i].argmax())
            while candidates[j]:
                members.append(j)
                candidates &= edges[j]
                candidates[j] = False
                j = int(candidates.argmax())
            uncovered[np.ix_(members, members)] = False
            yield members
