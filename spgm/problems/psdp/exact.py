"""Data that a PSD matrix fits exactly need no singular vectors: their residual is their proof."""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from spgm.core.linalg import adjoint, gram, hermitian, norm, outer, shifted
from spgm.core.tolerances import EPS
from spgm.problems.psdp.data import Data
from spgm.protocols import Array

# Data are taken for exact if they are consistent to this share of their size.
EXACT = 1e-12


def asymmetry(A: Array, B: Array) -> float:
    """Estimate ‖AᴴB − BᴴA‖/2 over the first 2n samples, from a few products.

    It is zero if B = XA for a Hermitian X, and so it is at most ‖A‖₂·‖XA − B‖ for any.
    """
    A, B = A[:, : 2 * len(A)], B[:, : 2 * len(A)]
    probes = np.random.default_rng(0).normal(size=(A.shape[1], 4))
    return norm(adjoint(A) @ (B @ probes) - adjoint(B) @ (A @ probes)) / 4


def exact_fit(data: Data, skew: float) -> tuple[Array, float, int] | None:
    """Return X, its residual and its rank, if XA is B but for rounding."""
    (n, m), A = data.A.shape, data.A[:, : len(data.A)]
    B = data.B[:, :n] - data.floor * A if data.floor else data.B[:, :n]
    if m < n or skew > EXACT * norm(A) * data.size:
        return None
    U, R = np.linalg.qr(A)
    sizes = np.abs(R.diagonal())
    if sizes.min() <= EXACT * sizes.max():
        return None
    # Z = UᴴXU solves ZR = UᴴB. The error of its column j is about eps/Rⱼⱼ, so of two mirrored
    # entries the better one counts. Scaling by √Rᵢᵢ then makes all errors alike.
    Z = adjoint(np.linalg.solve(adjoint(R), adjoint(B) @ U))
    root = np.sqrt(sizes)
    Y = hermitian(Z * (outer(root) * 2 / (1 + (sizes[:, None] / sizes) ** 2)))
    noise = norm((Z - adjoint(Z)) * np.minimum.outer(sizes, sizes))
    del Z, R
    L = pivoted_cholesky(Y, 8 * max(noise, EPS * data.size))
    X = shifted(gram(U @ (L / root[:, None])), data.floor)
    residual = data.residual(X)
    return (X, residual, L.shape[1]) if residual <= EXACT * math.sqrt(n) * data.size else None


def pivoted_cholesky(T: Array, least_pivot: float) -> Array:
    """Return an L with few columns for which LLᴴ is T, if T is PSD."""
    pstrf = get_lapack_funcs("pstrf", (T,))
    factor, order, rank, _ = pstrf(T, tol=least_pivot, lower=True)
    L: Array = np.tril(factor[:, :rank])[np.argsort(order)]
    return L
