"""Sets of matrices that are defined by their singular values or eigenvalues.

All share one projection: decompose, project the spectrum, rebuild (Lewis and Malick, 2008).
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from typing_extensions import override

from spgm.core import validation
from spgm.core.linalg import Operator, adjoint, gram, hermitian
from spgm.numerics.jacobians import Face, interior, section
from spgm.protocols import Array
from spgm.sets.base import BuiltinSet, NonConvexSet
from spgm.sets.simplex import L1Ball, onto_simplex


class _Spectral(BuiltinSet):
    """The matrices whose singular values, or else Hermitian ones whose eigenvalues, obey a rule."""

    _hermitian: ClassVar[bool] = False

    @abstractmethod
    def _spectrum(self, values: Array) -> Array:
        """Project the spectrum, to numbers ≥ 0. Singular values come in descending order."""

    @abstractmethod
    def _spectrum_face(self, values: Array, new: Array) -> Face:
        """Return the derivative of `_spectrum`, which has turned ``values`` into ``new``."""

    @override
    def _project(self, x: Array) -> Array:
        X = validation.matrix("x", x, square=self._hermitian, finite=False)
        if self._hermitian:
            values, Q = np.linalg.eigh(hermitian(X))
            new = self._spectrum(values)
            return gram(Q[:, new > 0] * np.sqrt(new[new > 0]))
        U, values, Vh = np.linalg.svd(X, full_matrices=False)
        new = self._spectrum(values)
        return x if np.array_equal(new, values) else (U[:, new > 0] * new[new > 0]) @ Vh[new > 0]

    @override
    def _derivative(self, x: Array, nearest: Array) -> Operator:
        if self._hermitian:
            values, U = np.linalg.eigh(hermitian(x))
            V = U
        else:
            U, values, Vh = np.linalg.svd(x, full_matrices=False)
            V = adjoint(Vh)
        new = self._spectrum(values)
        face, diagonal = self._spectrum_face(values, new), np.arange(len(values))
        # The Hermitian and the skew part of UᴴDV are each multiplied by divided differences.
        free, same = face.free, face.free[:, None] == face.free
        even = np.where(same, free, _quotient(new[:, None] - new, values[:, None] - values, 0.0))
        odd = _quotient(new[:, None] + new, values[:, None] + values, free)
        outside = _quotient(new, values, free)

        def apply(D: Array) -> Array:
            M = adjoint(U) @ D @ V
            H = hermitian(M)
            core = even * H
            core[..., diagonal, diagonal] = face(H[..., diagonal, diagonal].real)
            if self._hermitian:
                return hermitian(U @ core @ adjoint(U))
            core += odd * (M - H)
            left = U @ core + (D @ V - U @ M) * outside
            return np.asarray(left @ Vh + (U * outside) @ (adjoint(U) @ D - M @ Vh))

        return apply


def _quotient(a: Array, b: Array, limit: Array | float) -> Array:
    return np.where(b, a / np.where(b, b, 1.0), limit)


@dataclass(frozen=True)
class DensityMatrices(_Spectral):
    """The Hermitian positive semidefinite matrices with the given ``trace``.

    Examples
    --------
    >>> DensityMatrices().project([[1, 2j], [-2j, 1]]).imag.round(12)
    array([[ 0. ,  0.5],
           [-0.5,  0. ]])
    """

    trace: float = 1.0
    _hermitian = True

    def __post_init__(self) -> None:
        validation.setting(self, "trace", above=0)

    @override
    def _spectrum(self, values: Array) -> Array:
        return onto_simplex(values, self.trace)

    @override
    def _spectrum_face(self, values: Array, new: Array) -> Face:
        return section(new > 0, 1.0)


@dataclass(frozen=True)
class NuclearBall(_Spectral):
    """The matrices whose singular values sum to at most ``radius``."""

    radius: float

    def __post_init__(self) -> None:
        validation.setting(self, "radius", at_least=0)

    @override
    def _spectrum(self, values: Array) -> Array:
        return L1Ball(self.radius).project(values)

    @override
    def _spectrum_face(self, values: Array, new: Array) -> Face:
        return interior(new) if values.sum() < self.radius else section(new > 0, 1.0)


@dataclass(frozen=True)
class SpectralBall(_Spectral):
    """The matrices whose singular values are all at most ``radius``."""

    radius: float

    def __post_init__(self) -> None:
        validation.setting(self, "radius", at_least=0)

    @override
    def _spectrum(self, values: Array) -> Array:
        return values.clip(max=self.radius)

    @override
    def _spectrum_face(self, values: Array, new: Array) -> Face:
        return Face(values < self.radius)


@dataclass(frozen=True)
class LowRank(_Spectral, NonConvexSet):
    """The matrices of rank at most ``rank``."""

    rank: int

    def __post_init__(self) -> None:
        validation.count_setting(self, "rank")

    @override
    def _spectrum(self, values: Array) -> Array:
        return np.where(np.arange(len(values)) < self.rank, values, 0.0)

    @override
    def _spectrum_face(self, values: Array, new: Array) -> Face:
        return Face(np.arange(len(values)) < self.rank)


@dataclass(frozen=True)
class Stiefel(_Spectral, NonConvexSet):
    """The matrices with orthonormal columns, XᴴX = I. The projection is the polar factor."""

    @override
    def _project(self, x: Array) -> Array:
        if x.ndim == 2 and x.shape[0] < x.shape[1]:
            raise ValueError(f"x of the shape {x.shape} has too few rows for orthonormal columns")
        return super()._project(x)

    @override
    def _spectrum(self, values: Array) -> Array:
        return np.ones_like(values)

    @override
    def _spectrum_face(self, values: Array, new: Array) -> Face:
        return Face(np.zeros(len(values), bool))
