"""Matrices whose variances differ so widely that the rounding of the large can hide the small."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from spgm.core.driver import Halt, Iterate
from spgm.core.linalg import adjoint, diagonal, gram, norm, shifted
from spgm.core.tolerances import EPS
from spgm.numerics.nearest_psd import VALID
from spgm.numerics.psd_cone import is_definite
from spgm.problems.nearest.target import Target
from spgm.protocols import Array
from spgm.result import Status

# Variances within this factor of each other leave the smallest twelve digits.
ALIKE = 1e4
# As correlations, a matrix may miss the cone by so much per row, if tol is smaller.
ROUNDING = 1e-13
# A run whose answers have been invalid as correlations so often ends.
REFUSALS = 30

UNRESOLVED = (
    "The variances differ too widely for this distance: X is not valid as correlations, and the "
    "rounding of the large entries hides that. Use nearest_covariance."
)


def is_graded(T: Array) -> Any:
    """Tell whether the diagonal spans many orders of magnitude; for a stack, of each matrix."""
    sizes = np.abs(diagonal(T))
    return sizes.max(axis=-1) > ALIKE * sizes.min(axis=-1, where=sizes > 0, initial=np.inf)


def is_valid(X: Array, T: Array, floor: float, tol: float) -> bool:
    """Tell whether X − floor·I is PSD to ``tol``, with each variable in its own unit."""
    scaled = shifted(X.copy(), -floor) / np.outer(roots := _deviations(X, T), roots)
    return is_definite(scaled, -max(tol, ROUNDING * len(X)))


def guarded(
    iterates: Iterator[Iterate[Array]], target: Target, floor: float, tol: float, plain: bool
) -> Iterator[Iterate[Array]]:
    """Let no proof pass whose matrix is invalid as correlations."""
    refusals = 0
    for iterate in iterates:
        if iterate.termination is None:
            yield iterate
            continue
        valid = is_valid(iterate.point, target.T, floor, tol)
        if plain and not (valid and iterate.termination == VALID):
            X, error = _clipped(target.T, floor)
            if error <= max(tol, ROUNDING * len(X)) and is_valid(X, target.T, floor, tol):
                proof = "The optimality conditions hold in each variable's own unit."
                yield Iterate(X, target.value(X), error, iterate.step, proof)
        yield iterate if valid else iterate._replace(termination=None)
        if plain or (refusals := refusals + 1) > REFUSALS:
            raise Halt(Status.STALLED, UNRESOLVED)


def nudge(X: Array, pinned: Array) -> bool:
    """Raise the free variances by their own rounding if Cholesky needs that, and tell if so."""
    free = np.flatnonzero(~pinned.diagonal())
    if not is_graded(X) or is_definite(X):
        return False
    for share in 4 * EPS * len(X) * 10.0 ** np.arange(8):
        Y = X.copy()
        Y[free, free] *= 1 + share
        if is_definite(Y):
            X[...] = Y
            return True
    return False


def _deviations(X: Array, T: Array) -> Array:
    """Return each variable's unit. One that was given no variance has none of its own."""
    sizes = np.maximum(np.abs(X.diagonal()), np.abs(T.diagonal()))
    return np.sqrt(np.where(T.diagonal() == 0, sizes.max() or 1.0, sizes))


def _clipped(T: Array, floor: float) -> tuple[Array, float]:
    """Return the nearest matrix, and the relative error of its optimality conditions.

    With the large rows first, the QR algorithm usually finds small eigenvalues to all their digits.
    """
    order = np.argsort(-np.abs(T.diagonal()), kind="stable")
    values, Q = scipy.linalg.eigh(shifted(T[np.ix_(order, order)], -floor), driver="ev")
    Q = Q[np.argsort(order)]
    F, L = (
        Q[:, values > 0] * np.sqrt(values[values > 0]),
        Q[:, values < 0] * np.sqrt(-values[values < 0]),
    )
    X = shifted(gram(F), floor)
    units = np.outer(roots := _deviations(X, T), roots)
    overlap = adjoint(Q) @ Q - np.eye(len(T))
    return X, max(norm((X - gram(L) - T) / units), norm(overlap))
