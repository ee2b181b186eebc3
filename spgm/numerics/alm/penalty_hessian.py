"""The generalised Hessian Lᵀσ(I − J)L of the penalty (σ/2)·dist²(Lx + b + y/σ, C).

J is a generalised Jacobian of the projection onto C, so the term vanishes where the constraint is
inactive. See Li, Sun and Toh (2018).
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dsyrk
from typing_extensions import override

from spgm.core.linalg import Operator, hermitian, inner, irregular
from spgm.core.tolerances import TINY
from spgm.numerics.affine_map import AffineMap
from spgm.numerics.alm.psd_constraint import ScaledJacobian
from spgm.numerics.alm.quadratic import as_matrix
from spgm.numerics.jacobians import Face
from spgm.protocols import Array


@dataclass
class PenaltyHessian:
    """The Hessian for any set. Subclasses know faster ways to its diagonal and its matrix."""

    map: AffineMap
    penalty: Array | float
    J: Operator
    image: Array

    def multiplier_change(self, V: Array) -> Array:
        """Return σ(I − J)V, the change in the multiplier when Lx changes by V."""
        return np.asarray(self.penalty * (V - self.J(V)))

    def product(self, V: Array) -> Array:
        """Return the Hessian times a vector, or times each row."""
        return self.map.adjoint(self.multiplier_change(self.map.forward(V)))

    def diagonal(self, units: Array) -> Array:
        """Estimate the diagonal from one Rayleigh quotient, given the unit of each unknown."""
        z = irregular(len(units))
        return max(inner(units * z, self.product(units * z)), 0.0) / inner(z, z) / units / units

    def assembly_cost(self, size: int) -> float:
        """Return the time of `add_to` for ``size`` unknowns, in passes over one number."""
        return 2.0 * size * self.image.size

    def add_to(self, M: Array) -> None:
        """Add the Hessian to M, or at least to its upper triangle."""
        M += as_matrix(self.product, len(M), self.image.size)


class _FaceHessian(PenaltyHessian):
    """For a flat face of a set, where L selects unknowns: a diagonal plus a term of low rank."""

    J: Face

    @override
    def diagonal(self, units: Array) -> Array:
        """Leave out the term of low rank, which costs conjugate gradients only a few steps."""
        return self.map.adjoint(np.where(self.J.free, 0.0, self.penalty))

    @override
    def assembly_cost(self, size: int) -> float:
        return 0.0

    @override
    def add_to(self, M: Array) -> None:
        M.flat[:: len(M) + 1] += self.map.adjoint(np.where(self.J.free, 0.0, self.penalty))
        if self.J.normals is not None and len(self.J.normals):
            normals = np.sqrt(self.penalty) * self.J.normals.reshape(-1, *self.image.shape)
            dsyrk(1.0, self.map.adjoint(normals).T, 1.0, M.T, lower=True, overwrite_c=True)


class _ConeHessian(PenaltyHessian):
    """For the PSD cone, where each unknown is a pair of entries (i, j) of a real symmetric matrix.

    In the notation of `spgm.numerics.psd_cone`, (I − J)V = Q((1 − Ω)∘QᵀVQ)Qᵀ.
    """

    J: ScaledJacobian

    def _one_minus_omega(self) -> Array:
        z, sums = self.J.J.z, self.J.J.y + self.J.J.z + TINY
        return np.asarray((z[:, None] + z) / (sums[:, None] + sums))

    @override
    def diagonal(self, units: Array) -> Array:
        """Return (Q∘Q)(1 − Ω)(Q∘Q)ᵀ, which omits the smaller cross terms of the diagonal."""
        squares = self.J.J.Q**2
        return self.map.adjoint(self.penalty * (squares @ self._one_minus_omega() @ squares.T))

    @override
    def assembly_cost(self, size: int) -> float:
        # The products of `add_to`, and Python's overhead for each of the n rows, as measured.
        return size * self.image.size / 8 + 2000 * math.sqrt(self.image.size)

    @override
    def add_to(self, M: Array) -> None:
        # The pairs are sorted by i ≤ j. Those with the same i share most of the work, which brings
        # the cost down from n⁶ to n⁵.
        assert self.map.pairs is not None
        (i, j), Q, weights = self.map.pairs, self.J.J.Q, 2 * self._one_minus_omega()
        roots = np.sqrt(np.asarray(self.penalty)[i, j])
        roots = np.where(i == j, roots / 2, roots)[:, None]
        Q_i, Q_j, starts = Q[i] * roots, Q[j] * roots, i.searchsorted(range(len(Q) + 1))
        for row, (first, end) in enumerate(pairwise(starts.tolist())):
            if first < end:
                shared = (Q[row:] * Q[row]) @ weights
                E = shared.take(i[first:] - row, axis=0)
                E *= Q_j[first:]
                E += shared.take(j[first:] - row, axis=0) * Q_i[first:]
                M[first:end, first:] += Q_j[first:end] @ E.T


def penalty_hessian(
    map: AffineMap, penalty: Array | float, J: Operator | None, image: Array
) -> PenaltyHessian | None:
    """Return the Hessian of one block's penalty, or None if the constraint is inactive."""
    if J is None or (J is hermitian and map.pairs):
        return None
    if map.selects and image.dtype.kind == "f":
        if isinstance(J, Face):
            return _FaceHessian(map, penalty, J, image)
        if isinstance(J, ScaledJacobian) and map.pairs:
            return _ConeHessian(map, penalty, J, image)
    return PenaltyHessian(map, penalty, J, image)
