"""Anderson acceleration of a fixed-point iteration, for one problem or for a stack of them.

The plain iteration is x ← g(x) = x + r(x). Let the columns of ΔR and ΔG be the last m differences
of r and of g between successive iterates. The accelerated iteration is

    γ = argmin ‖r(x) − ΔR·γ‖,    x ← g(x) − ΔG·γ.

This is the unconstrained form in Walker and Ni (2011) of the method of Anderson (1965), often
called type II. The least-squares problem is solved by its normal equations. As a safeguard, an
accelerated point whose residual has grown too much is rejected: the iteration forgets its history
and takes the plain step from the point before.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from spgm.core.linalg import diagonal, real_view, to_real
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

_EMPTY = np.empty(0)


class Anderson:
    """The history of one run, or of a stack of ``runs`` along the first axis of x.

    Each run of a stack has its own weights γ, so no run depends on another. The arrays hold real
    vectors along their last axis, and the differences are kept in a ring of ``memory`` rows.
    """

    def __init__(self, memory: int = 10, runs: int | None = None) -> None:
        self._memory = memory
        self._stack = () if runs is None else (runs,)
        self._gram = np.zeros((*self._stack, memory, memory))
        self._dG = self._dR = self._g = self._r = _EMPTY
        self._limit: Any = math.inf if runs is None else np.full(runs, math.inf)
        """The greatest ‖r‖² that is accepted at the next point; negative after `forget`."""
        self._count = 0

    def advance(self, x: Array, residual: Array) -> Array:
        """Return the point to visit after x."""
        if self._stack:
            g, r = to_real(x + residual, x[0]), to_real(residual, x[0])
            square = np.vecdot(r, r)
            all_accepted = (square <= self._limit).all()
        else:
            g, r = real_view(x + residual), real_view(residual)
            square = r.dot(r)
            all_accepted = square <= self._limit
        if self._g is _EMPTY:
            self._dG, self._dR = np.empty((2, self._memory, *g.shape))
            accelerated, self._limit = g, square + math.inf  # A plain step is never rejected.
        elif all_accepted:
            accelerated = g - self._correction(g, r, None)
            self._limit = SETTINGS.max_growth**2 * square
        else:
            restarts = np.logical_not(square <= self._limit)
            rejected = (restarts & (self._limit >= 0))[..., None]
            g, r = np.where(rejected, self._g, g), np.where(rejected, self._r, r)
            if restarts.all():
                accelerated, self._count = g, 0
            else:
                accelerated = g - self._correction(g, r, restarts)
            self._limit = np.where(restarts, math.inf, SETTINGS.max_growth**2 * square)
        self._g, self._r = g, r
        return (accelerated.view(x.dtype) if x.dtype.kind == "c" else accelerated).reshape(x.shape)

    def forget(self, runs: Array | bool = True) -> None:
        """Start the history of the marked runs anew, as is needed when their map changes."""
        self._limit = np.where(runs, -1.0, self._limit)

    def keep(self, runs: Array) -> None:
        """Go on with only those runs of a stack that have the given indices."""
        self._stack, self._gram, self._limit = (len(runs),), self._gram[runs], self._limit[runs]
        if self._g is not _EMPTY:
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
            correction: Array = gamma.dot(dG)
            return correction
        if restarts is not None:  # Differences that are zero get the weight zero.
            dR[:, restarts] = gram[restarts] = 0
        gram[:, row] = gram[:, :, row] = np.vecdot(dR, dR[row]).T
        gram[:, row, row] *= 1 + SETTINGS.regularisation
        diagonal(gram)[...] += TINY
        gamma = np.linalg.solve(gram, np.vecdot(dR, r).T[..., None])[..., 0]
        return np.asarray(np.einsum("kj,jkn->kn", gamma, dG))
