"""The positive semidefinite part of a Hermitian matrix, and its derivative."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from spgm.core.linalg import adjoint, gram, shifted, single
from spgm.core.tolerances import EPS, TINY
from spgm.protocols import Array

# Up to this order NumPy's checks cost as much as LAPACK's work, which takes one thread. Beyond it,
# SciPy's threads would compete with NumPy's.
TINY_ORDER = 25


class Split(NamedTuple):
    """A Hermitian matrix's eigenvalues (ascending) and eigenvectors, and its PSD part."""

    values: Array
    vectors: Array
    point: Array

    def derivative(self, precise: bool = False) -> Callable[[Array], Array]:
        """Return the derivative of the PSD part, in single precision unless it must be ``precise``.

        In the eigenbasis it multiplies by the divided differences of max(λ, 0): one between
        positive eigenvalues, zero between the others. So only the smaller side's columns count.
        """
        positive = self.values > 0
        complement = 2 * np.count_nonzero(positive) > len(positive)
        side = positive ^ complement
        sizes = np.abs(self.values) + TINY
        rounded = np.asarray if precise else single
        factors = rounded(sizes[side] / (sizes[~side, None] + sizes[side]) - 0.5)
        Q = rounded(self.vectors)
        Q_side, Q_rest = Q[:, side], Q[:, ~side]

        def apply(change: Array) -> Array:
            # Within the side the factor is ½, as that block is counted twice. Applying ½ to
            # everything and correcting the rest saves a quarter of the work.
            columns = change @ Q_side
            across = adjoint(Q_rest) @ columns
            across *= factors
            columns *= 0.5
            columns += Q_rest @ across
            half = columns @ adjoint(Q_side)
            image: Array = half + adjoint(half)
            return np.subtract(change, image, out=image) if complement else image

        return apply


def split(H: Array, floor: float = 0.0) -> Split:
    """Decompose a Hermitian H, and raise its eigenvalues to ``floor``."""
    values, Q = _eigh(H)
    low = int(values.searchsorted(floor))
    deficit, top = floor - values.item(0), max(values.item(-1), abs(floor))
    if deficit <= 2 * EPS * math.sqrt(len(H)) * top:
        return Split(values, Q, H)
    # Rebuild from the smaller side of the spectrum, unless what is to be removed is so large
    # that its rounding would swamp what remains.
    if 2 * low < len(H) and deficit <= 4 * top:
        X = gram(Q[:, :low] * np.sqrt(floor - values[:low]))
        X += H
    else:
        X = shifted(gram(Q[:, low:] * np.sqrt(values[low:] - floor)), floor)
    return Split(values, Q, X)


def split_each(H: Array) -> Split:
    """Decompose each matrix of a stack. Its PSD part is Hermitian only to rounding."""
    values, Q = np.linalg.eigh(H)
    return Split(
        values, Q, Q @ np.multiply(np.maximum(values, 0)[..., None], adjoint(Q), order="C")
    )


def _eigh(H: Array) -> tuple[Array, Array]:
    if len(H) <= TINY_ORDER and H.dtype == float:
        values, Q, failed = dsyevd(H, lower=True)
        if not failed:
            return values, Q
    return np.linalg.eigh(H)


def is_definite(H: Array, floor: float = 0.0) -> bool:
    """Tell by a Cholesky factorisation whether all eigenvalues of H exceed ``floor``."""
    if H.diagonal().real.min() <= floor:
        return False
    try:
        np.linalg.cholesky(shifted(H.copy(), -floor) if floor else H)
    except np.linalg.LinAlgError:
        return False
    return True
