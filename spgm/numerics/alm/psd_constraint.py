"""The PSD cone as a term. Scaling rows and columns alike keeps it, so each row has its own unit."""

from itertools import pairwise

import numpy as np

from spgm.core.linalg import adjoint, gram, hermitian, shifted
from spgm.core.tolerances import TINY
from spgm.numerics.alm.constraints import Projection
from spgm.numerics.alm.quadratic import positive
from spgm.numerics.psd_cone import split
from spgm.protocols import Array


class ScaledCone:
    """The matrices ⪰ ``floor``·I, in the norm with the ``weights`` wᵢwⱼ that suit a stiffness."""

    def __init__(self, floor: float, stiffness: Array) -> None:
        rows = stiffness.diagonal()
        if not rows.all():  # Some of the diagonal is fixed, and has no stiffness.
            logs = np.log(stiffness, where=stiffness > 0, out=np.zeros_like(stiffness))
            known = np.count_nonzero(stiffness, axis=1)
            means = positive(np.exp(logs.sum(axis=1) / np.maximum(known, 1)) * (known > 0))
            rows = (means / means.max()) ** 2
        S = np.outer(rows**0.25, rows**0.25)
        self._S = S * np.sqrt(positive((stiffness / (S * S)).ravel()).mean())
        self._floor, self.weights = floor, self._S * self._S

    def project(self, U: Array) -> Projection:
        """Return the nearest point."""
        S, parts = self._S, split(self._scaled(U))
        if parts.values[0] > 0:
            return Projection(hermitian(U), lambda: hermitian)
        x, z = np.maximum(parts.values, 0), np.maximum(-parts.values, 0)
        nearest = shifted(parts.point / S, self._floor)
        return Projection(nearest, lambda: Bend(parts.vectors, x, z, S))

    def smooth(self, U: Array, barrier: float) -> Projection:
        """Split each eigenvalue into y − z with yz = ``barrier``, where a projection has yz = 0."""
        S, (values, Q) = self._S, np.linalg.eigh(self._scaled(U))
        larger = (np.hypot(values, 2 * np.sqrt(barrier)) + np.abs(values)) / 2
        z = np.where(values > 0, barrier / larger, larger)
        nearest = hermitian(U) + gram(Q * np.sqrt(z)) / S
        return Projection(nearest, lambda: Bend(Q, barrier / z, z, S))

    def _scaled(self, U: Array) -> Array:
        return np.asarray(shifted(hermitian(U), -self._floor) * self._S)


class Bend:
    """The derivative at the scaled matrix Q(y − z)Qᴴ, whose z descends.

    In the basis Q it removes from entry (k, l) the share (zₖ + zₗ)/(yₖ + yₗ + zₖ + zₗ).
    """

    def __init__(self, Q: Array, y: Array, z: Array, S: Array) -> None:
        k, sums = np.count_nonzero(z), y + z + TINY
        self._Q, self._side, self._S = Q, np.ascontiguousarray(Q[:, :k]), S
        # The other columns mirror these. Those that hold a pair twice count half.
        self._shares = (z[:, None] + z[:k]) / (sums[:, None] + sums[:k])
        self._shares[:k] /= 2

    def __call__(self, V: Array) -> Array:
        V, Q, side = hermitian(V), self._Q, self._side
        half = Q @ (self._shares * (adjoint(Q) @ ((V * self._S) @ side))) @ adjoint(side)
        V -= (half + adjoint(half)) / self._S
        return V

    def diagonal(self) -> Array:
        """Return roughly the share that it removes of a change in each entry."""
        return 2 * hermitian(np.abs(self._Q) ** 2 @ self._shares @ np.abs(self._side.T) ** 2)

    def add_matrix(self, M: Array, i: Array, j: Array, scale: Array) -> None:
        """Add I − J to the upper triangle of M, for the real pairs ``scale``·(eᵢeⱼᵀ + eⱼeᵢᵀ).

        The pairs are sorted by i ≤ j. Those with one i share most of the work, which makes it n⁵.
        """
        Q, shares = self._Q, np.zeros(self._Q.shape)
        shares[:, : self._shares.shape[1]] = self._shares
        shares = 2 * (shares + shares.T)
        scale = np.where(i == j, scale / 2, scale)[:, None]
        Q_i, Q_j, starts = Q[i] * scale, Q[j] * scale, i.searchsorted(range(len(Q) + 1))
        for row, (first, end) in enumerate(pairwise(starts.tolist())):
            if first < end:
                L = (Q[row:] * Q[row]) @ shares
                E = L.take(i[first:] - row, axis=0)
                E *= Q_j[first:]
                E += L.take(j[first:] - row, axis=0) * Q_i[first:]
                M[first:end, first:] += Q_j[first:end] @ E.T
