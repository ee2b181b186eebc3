"""One step of facial reduction, for a positive semidefinite matrix with fixed entries.

If a principal block of a PSD matrix X has the null vector v, then Xv = 0 for v padded with zeros.
So a fixed block that is singular confines X to a face of the cone. No feasible point is then in
the interior, and the multipliers need not exist unless the problem is restated on that face.
"""

from collections.abc import Iterator

import numpy as np

from spgm.core.linalg import adjoint, outer
from spgm.core.tolerances import ROUNDING_LEVEL
from spgm.protocols import Array
from spgm.result import InfeasibleError

SAME_NULL_VECTOR = 1e-8
"""Unit null vectors of different blocks count as dependent if they agree this closely."""
ZERO_COMPONENT = 1e-12
"""A smaller component of a unit null vector is the error of its computation."""
RANGE_TOL = 1e-6
"""A row may leave the range of a block by the root of an eigenvalue that counts as zero."""

NO_SOLUTION = (
    "the fixed entries are infeasible: they admit no solution, as no positive semidefinite "
    "matrix has them all; free some of them, or lower min_eigenvalue"
)


def null_vectors(T: Array, fixed: Array) -> Array:
    """Return orthonormal columns on which each PSD matrix with the fixed entries of T vanishes.

    Raise `InfeasibleError` if the fixed entries of some row cannot vanish on them.
    """
    bases, roots = [], np.sqrt(np.abs(T.diagonal()))
    units = np.where(roots, roots, 1)
    for members in _cliques(fixed, roots == 0):
        values, Q = np.linalg.eigh(T[np.ix_(members, members)] / outer(units[members]))
        is_null = np.abs(values) <= 2 * ROUNDING_LEVEL * values[-1]
        bases.append(np.zeros((len(T), np.count_nonzero(is_null)), T.dtype))
        bases[-1][members] = Q[:, is_null]
    if not any(basis.size for basis in bases):
        return np.empty((len(T), 0), T.dtype)
    U, sigma, _ = np.linalg.svd(np.hstack(bases), full_matrices=False)
    null = U[:, sigma > SAME_NULL_VECTOR]
    # Rounding in the place of a zero would tie the other entries of X to the block.
    support = np.abs(null).max(axis=1) > ZERO_COMPONENT
    null[~support] = 0
    _check_free_rows(T / units, fixed, null, roots)
    null[support] = np.linalg.qr((null / units[:, None])[support]).Q
    return np.asarray(null)


def _check_free_rows(T: Array, fixed: Array, null: Array, roots: Array) -> None:
    """Raise unless each row with a free diagonal entry has some completion t with t·``null`` = 0.

    An iteration cannot certify that it has none: the violation tends to zero as that entry grows.
    """
    known = fixed & null.any(axis=1)
    rows = np.flatnonzero(~fixed.diagonal() & known.any(axis=1))
    for pattern in np.unique(known[rows], axis=0):
        alike = rows[(known[rows] == pattern).all(axis=1)]
        _, sigma, Vh = np.linalg.svd(null[~pattern], full_matrices=False)
        reachable = Vh[sigma > ZERO_COMPONENT]  # What the free entries can cancel.
        t = T[np.ix_(alike, pattern)]
        image = t @ null[pattern]
        rest = np.linalg.norm(image - image @ adjoint(reachable) @ reachable, axis=1)
        if (rest > RANGE_TOL * np.maximum(np.linalg.norm(t, axis=1), roots[alike])).any():
            raise InfeasibleError(NO_SOLUTION)


def _cliques(fixed: Array, is_zero: Array) -> Iterator[Array]:
    """Cover the fixed pairs, and fixed zeros of the diagonal, by blocks that are fixed throughout.

    If the fixed pairs form a chordal graph, these are all its maximal cliques. Otherwise there may
    be exponentially many, and one can be missed whose pairs other blocks cover.
    """
    yield from np.flatnonzero(fixed.diagonal() & is_zero)[:, None]
    edges = fixed & fixed.diagonal() & fixed.diagonal()[:, None]
    np.fill_diagonal(edges, False)
    order = _maximum_cardinality_order(edges)
    edges = edges[np.ix_(order, order)]
    uncovered = np.tril(edges)
    for i in range(len(order)):
        while uncovered[i].any():
            members, candidates = [i], edges[i].copy()
            j = int(uncovered[i].argmax())
            while candidates[j]:
                members.append(j)
                candidates &= edges[j]
                j = int(candidates.argmax())
            uncovered[np.ix_(members, members)] = False
            yield order[members]


def _maximum_cardinality_order(edges: Array) -> Array:
    """Order the vertices that have edges, so that each has the most neighbours among those before.

    In a chordal graph, the earlier neighbours of each vertex then form a clique.
    """
    has_edges = edges.any(axis=1)
    order, neighbours = np.flatnonzero(has_edges), np.where(has_edges, 0, -np.inf)
    for place in range(len(order)):
        order[place] = vertex = neighbours.argmax()
        neighbours += edges[vertex]
        neighbours[vertex] = -np.inf
    return order
