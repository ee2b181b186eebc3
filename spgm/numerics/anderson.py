"""Anderson acceleration of a fixed-point iteration, for one problem or for a stack of them.

The plain iteration is x ← g(x) = x + r(x). Let the columns of ΔR and ΔG be the last m differences
of r and of g between successive iterates. The accelerated iteration is

    γ = argmin ‖r(x) − ΔR·γ‖,    x ← g(x) − ΔG·γ.

This is the unconstrained form in Walker and Ni (2011) of the method of Anderson (1965), often
called type II. The least-squares problem is solved by its normal equations. As a safeguard, an
accelerated point whose residual has grown too much is rejected: the iteration forgets its history
and takes the plain step from the point before.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from spgm.core.linalg import diagonal
from spgm.core.tolerances import TINY
from spgm.protocols import Array


class AndersonSettings(NamedTuple):
    """The tuning of Anderson acceleration."""

    regularisation: float = 1e-10
    """Successive residuals become nearly parallel. Raising the diagonal of ΔRᵀΔR by this relative
    amount keeps it definite."""
    max_growth: float = 2.0
    """An accelerated point is rejected if its residual is longer than the last by this factor."""


SETTINGS = AndersonSettings()


class Anderson:
    """The history of one run, or of a stack of ``runs`` along the first axis of x.

    Each run of a stack has its own weights γ, so no run depends on another. The arrays hold real
    vectors along their last axis, and the differences are kept in a ring of ``memory`` rows.
    """

    def __init__(self, memory: int = 10, runs: int | None = None) -> None:
        self._memory = memory
        self._stack = () if runs is None else (runs,)
        self._gram = np.zeros((*self._stack, memory, memory))
        self._dG = self._dR = self._g = self._r = np.empty(0)
        self._square: Any = np.full(self._stack, np.inf)[()]
        """‖r‖² at the last point; infinite if the history starts with the next one."""
        self._limit: Any = self._square
        """The greatest ‖r‖² that is accepted at the next point."""
        self._count = 0

    def advance(self, x: Array, residual: Array) -> Array:
        """Return the point to visit after x."""
        g = (x + residual).reshape(*self._stack, -1).view(float)
        r = residual.reshape(*self._stack, -1).view(float)
        square = np.vecdot(r, r)
        if not self._g.size:
            self._dG, self._dR = np.empty((2, self._memory, *g.shape))
            self._g, self._r = g, r
        rejected = ~(square <= self._limit)
        restarts = rejected | (self._square == np.inf)
        restarting = np.count_nonzero(restarts)
        if restarting:
            g = np.where(rejected[..., None], self._g, g)
            r = np.where(rejected[..., None], self._r, r)
            square = np.where(rejected, self._square, square)[()]
        if restarting == restarts.size:
            self._count, accelerated = 0, g
        else:
            accelerated = g - self._correction(g, r, restarts if restarting else None)
        self._g, self._r, self._square = g, r, square
        self._limit = SETTINGS.max_growth**2 * square
        if restarting:  # A plain step is never rejected.
            self._limit = np.where(restarts, np.inf, self._limit)[()]
        return accelerated.view(x.dtype).reshape(x.shape)

    def forget(self, runs: Array | bool = True) -> None:
        """Start the history of the marked runs anew, as is needed when their map changes."""
        self._square = np.where(runs, np.inf, self._square)[()]
        self._limit = np.where(runs, np.inf, self._limit)[()]

    def keep(self, runs: Array) -> None:
        """Go on with only those runs of a stack that have the given indices."""
        self._stack, self._gram = (len(runs),), self._gram[runs]
        self._square, self._limit = self._square[runs], self._limit[runs]
        if self._g.size:
            self._g, self._r = self._g.take(runs, axis=0), self._r.take(runs, axis=0)
            self._dG, self._dR = self._dG.take(runs, axis=1), self._dR.take(runs, axis=1)

    def _correction(self, g: Array, r: Array, restarts: Array | None) -> Array:
        """Store the latest differences, and return ΔG·γ."""
        row = self._count % self._memory
        self._count += 1
        used = min(self._count, self._memory)
        dG, dR, gram = self._dG[:used], self._dR[:used], self._gram[..., :used, :used]
        np.subtract(g, self._g, out=dG[row])
        np.subtract(r, self._r, out=dR[row])
        if not self._stack:  # BLAS and LAPACK have less overhead than NumPy's stacked functions.
            gram[row] = gram[:, row] = dR.dot(dR[row])
            gram[row, row] *= 1 + SETTINGS.regularisation
            _, gamma, singular = dposv(gram, dR.dot(r))
            if singular:
                self._count, gamma = 0, np.zeros(used)
            return np.asarray(gamma.dot(dG))
        if restarts is not None:  # Differences that are zero get the weight zero.
            dR[:, restarts] = gram[restarts] = 0
        gram[:, row] = gram[:, :, row] = np.vecdot(dR, dR[row]).T
        gram[:, row, row] *= 1 + SETTINGS.regularisation
        diagonal(gram)[...] += TINY
        gamma = np.linalg.solve(gram, np.vecdot(dR, r).T[..., None])[..., 0]
        return np.asarray(np.einsum("kj,jkn->kn", gamma, dG))
