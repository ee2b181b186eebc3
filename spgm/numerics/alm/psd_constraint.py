"""The PSD cone as a constraint of the ALM.

Scaling rows and columns alike preserves the cone. So the projection is direct in any norm whose
weights are products wᵢwⱼ, and each row can have a penalty in its own unit.
"""

import math
from dataclasses import dataclass

import numpy as np

from spgm.core.linalg import fill_zeros, gram, hermitian, outer, shifted
from spgm.core.tolerances import TINY
from spgm.numerics.alm.constraints import Projection
from spgm.numerics.psd_cone import PSDJacobian, is_definite, project_psd
from spgm.protocols import Array


@dataclass
class ScaledJacobian:
    """The Jacobian of U ↦ π(S∘herm(U))/S, given the Jacobian J of π."""

    J: PSDJacobian
    S: Array

    def __call__(self, V: Array) -> Array:
        return np.asarray(self.J(hermitian(V) * self.S) / self.S)


class ScaledCone:
    """The matrices ⪰ ``floor``·I, with ``weights`` S∘S = (wᵢwⱼ) that are near a ``curvature``."""

    def __init__(self, floor: float, curvature: Array) -> None:
        squares = curvature.diagonal()  # wᵢ², up to a common factor.
        if not squares.all():  # A fixed entry has no curvature, so use each row's geometric mean.
            logs = np.log(curvature, where=curvature > 0, out=np.zeros_like(curvature))
            known = np.count_nonzero(curvature, axis=1)
            means = np.exp(logs.sum(axis=1) / np.maximum(known, 1))
            means = fill_zeros(np.where(known, means, 0))
            squares = (means / means.max()) ** 2
        S = outer(squares**0.25)
        self._S = S * np.sqrt(fill_zeros((curvature / (S * S)).ravel()).mean())
        self._floor, self.weights = floor, self._S * self._S

    def project(self, U: Array) -> Projection:
        """Return the nearest point."""
        projection = project_psd(self._scale(U))
        if projection.values[0] > 0:
            return Projection(hermitian(U), lambda: hermitian)
        nearest = shifted(projection.point / self._S, self._floor)
        # Zero counts as a positive eigenvalue, so that a start at X = 0 leaves the cone inactive.
        values, Q, _ = projection
        y, z = np.where(values >= 0, values + TINY, 0), np.maximum(-values, 0)
        return Projection(nearest, lambda: ScaledJacobian(PSDJacobian(Q, y, z), self._S))

    def project_smoothly(self, U: Array, mu: float) -> Projection:
        """Split each eigenvalue as y − z with yz = μ, where the projection has yz = 0."""
        values, Q = np.linalg.eigh(self._scale(U))
        larger = (np.hypot(values, 2 * np.sqrt(mu)) + np.abs(values)) / 2
        z = np.where(values > 0, mu / larger, larger)
        nearest = hermitian(U) + gram(Q * np.sqrt(z)) / self._S
        return Projection(nearest, lambda: ScaledJacobian(PSDJacobian(Q, mu / z, z), self._S))

    def excess(self, U: Array, allowed: Array) -> float:
        """Return the least t that puts herm(U) + t·diag(``allowed``) in the set, if t ≥ 1."""
        roots = np.sqrt(allowed.diagonal())
        scaled = shifted(hermitian(U), -self._floor) / roots / roots[:, None]
        if not np.isfinite(scaled).all():
            return math.inf
        return 0.0 if is_definite(scaled, -1.0) else -float(np.linalg.eigvalsh(scaled)[0])

    def _scale(self, U: Array) -> Array:
        return np.asarray(shifted(hermitian(U), -self._floor) * self._S)
