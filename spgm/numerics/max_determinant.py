"""The positive definite completion of greatest determinant, by Newton's method on its inverse.

That inverse K is zero at the unknown entries, and minimises ⟨K, T⟩ − log det K (Dempster, 1972).
"""

import math
from collections.abc import Iterator

import numpy as np

from spgm.core.driver import Counts, Iterate
from spgm.core.linalg import adjoint, gram, hermitian, inner, norm, real_view, shifted
from spgm.core.tolerances import EPS
from spgm.numerics.alm.newton_system import conjugate_gradients
from spgm.numerics.alm.quadratic import Linear
from spgm.protocols import Array

# A completion whose inverse is larger than this cannot be told from a singular one.
LARGEST = 1e8
# A full step is safe and doubles the digits, if Newton's decrement is below this.
CLOSE = 0.25
# An error below this that has ceased to fall is the rounding of an ill-conditioned inverse.
ROUNDING = 1e-4
FORCING, PRODUCTS, STEPS = 1e-3, 2000, 300

COMPLETED = "The known entries are kept, and the rest give the greatest determinant."


class NoCompletion(Exception):
    """No positive definite matrix has the known entries."""


def completion_iterates(
    T: Array, known: Array, floor: float, tol: float, counts: Counts
) -> Iterator[Iterate[Array]]:
    """Complete T − floor·I, whose diagonal is known. Every iterate has the known entries."""
    variances = T.diagonal().real - floor
    if variances.min() <= 0:
        raise NoCompletion
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    R, error = known * shifted(T.copy(), -floor) / scale, math.inf
    K = np.eye(len(T), dtype=T.dtype)
    X, slope = K, K - R
    for _ in range(STEPS):
        counts.nfev = counts.njev = counts.nfev + 1
        D = _newton(K, X, known, slope, min(FORCING, error))
        K, t = _advanced(K, D, R, math.sqrt(max(inner(D, slope), 0.0)))
        # A completion X would have ⟨K, X⟩ > 0.
        if not (inner(K, R) > 0 and K.diagonal().real.max() < LARGEST):
            raise NoCompletion
        X = gram(adjoint(np.linalg.inv(L := np.linalg.cholesky(K))))
        # Writing the known entries in changes each eigenvalue of X by at most this share.
        last, error = error, norm(adjoint(L) @ (slope := known * X - R) @ L)
        done = error <= tol * tol**0.5 or last / 2 <= error < ROUNDING
        proof = COMPLETED if done else None
        yield Iterate(np.where(known, T, X * scale), math.nan, error, t, proof)
    raise NoCompletion


def _newton(K: Array, X: Array, known: Array, right: Array, forcing: float) -> Array:
    """Solve XDX = ``right`` at the known entries. If all were known, D would be K·right·K."""

    def between(M: Array) -> Linear:
        return lambda v: real_view(known * (M @ v.view(M.dtype).reshape(M.shape) @ M))

    solution, solved = conjugate_gradients(
        between(X), between(K), real_view(right), PRODUCTS, forcing
    )
    if not solved and K.diagonal().real.max() > LARGEST / 100:
        raise NoCompletion
    return hermitian(solution.view(K.dtype).reshape(K.shape))


def _advanced(K: Array, D: Array, R: Array, decrement: float) -> tuple[Array, float]:
    """Take the longest of the steps 1, ½, ¼, ... that gains a tenth of what it promises."""

    def value(K: Array) -> float:
        try:
            return inner(K, R) - 2 * float(np.log(np.linalg.cholesky(K).diagonal().real).sum())
        except np.linalg.LinAlgError:
            return math.inf

    t, before = 1.0, value(K)
    ceiling = np.finfo(float).max if decrement < CLOSE else before
    while not value(K + t * D) <= ceiling - t * decrement**2 / 10:
        if (t := t / 2) < EPS:
            raise NoCompletion
    return K + t * D, t
