"""Anderson's acceleration (1965) of a fixed-point iteration x ← x + u(x)."""

import numpy as np
from scipy.linalg.lapack import dposv

from spgm.core.linalg import diagonal, norm, outer, real_view
from spgm.core.tolerances import TINY
from spgm.protocols import Array

# Successive updates become nearly parallel; this keeps their least-squares problem solvable.
TIKHONOV = 1e-10
# A mixed point whose update is this many times longer than the one before is abandoned.
SETBACK = 2.0


class Anderson:
    """Mixes the last ``memory`` updates of one run."""

    def __init__(self, memory: int = 10) -> None:
        self._memory = memory
        self._gram = np.empty((memory, memory))
        self._updates = self._images = np.empty((memory, 0))
        self._stored = 0
        self._last: tuple[Array, Array, float] | None = None

    def advance(self, x: Array, update: Array) -> Array:
        """Return the point to visit after x."""
        image, update = real_view(x + update), real_view(update)
        size = norm(update)
        last, self._last = self._last, (image, update, size)
        if last is None:
            self._updates, self._images = np.empty((2, self._memory, image.size))
            return _like(x, image)
        last_image, last_update, last_size = last
        if self._stored and not size <= SETBACK * last_size:
            self._stored, self._last = 0, last
            return _like(x, last_image)
        row = self._stored % self._memory
        self._stored += 1
        used = min(self._stored, self._memory)
        updates, gram = self._updates[:used], self._gram[:used, :used]
        np.subtract(image, last_image, out=self._images[row])
        np.subtract(update, last_update, out=updates[row])
        gram[row] = gram[:, row] = updates.dot(updates[row])
        gram[row, row] *= 1 + TIKHONOV
        _, weights, singular = dposv(gram, updates.dot(update))
        if singular:
            self._stored = 0
            return _like(x, image)
        return _like(x, image - weights.dot(self._images[:used]))


class AndersonEach:
    """The same for a stack of runs, each mixed by weights of its own."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        # Each array has a row for each run. ``_known`` is 0 for the changes that it has forgotten.
        self._updates: list[Array] = []
        self._images: list[Array] = []
        self._last: list[Array] = []
        self._gram: Array = np.empty(0)
        self._known: Array = np.empty(0)

    def keep(self, runs: Array) -> None:
        """Go on with these runs only."""
        for arrays in (self._updates, self._images, self._last):
            arrays[:] = [array.take(runs, axis=0) for array in arrays]
        if self._last:
            self._gram, self._known = self._gram[runs], self._known[runs]

    def forget(self, runs: Array) -> None:
        """Start these runs afresh."""
        self._last[2][runs] = np.inf

    def advance(self, x: Array, update: Array) -> Array:
        """Return the points to visit after the stack x."""
        image, u = (M.reshape(len(x), -1).view(float) for M in (x + update, update))
        square = np.vecdot(u, u)
        last, self._last = self._last, [image, u, square]
        if not last:
            self._gram, self._known = np.empty((len(x), 0, 0)), np.empty((len(x), 0), int)
            return _like(x, image)
        setback = self._known.any(axis=1) & ~(square <= SETBACK**2 * last[2])
        self._remember(image - last[0], u - last[1], ~setback & (last[2] < np.inf))
        if setback.any():
            for new, old in zip(self._last, last, strict=True):
                new[setback] = old[setback]
        gram = self._gram * outer(self._known)
        diagonal(gram)[...] += TIKHONOV * diagonal(gram) + TINY
        right = np.stack([np.vecdot(change, u) for change in self._updates], axis=1) * self._known
        weights, mixed = np.linalg.solve(gram, right[..., None]), image.copy()
        for j, change in enumerate(self._images):
            mixed -= weights[:, j] * change
        return _like(x, mixed)

    def _remember(self, image: Array, update: Array, valid: Array) -> None:
        older = slice(max(len(self._updates) + 1 - self._memory, 0), None)
        self._images, self._updates = [*self._images[older], image], [*self._updates[older], update]
        self._known = np.column_stack([self._known[:, older], valid]) * valid[:, None]
        gram = np.empty((len(valid), *[len(self._updates)] * 2))
        gram[:, :-1, :-1] = self._gram[:, older, older]
        for j, change in enumerate(self._updates):
            gram[:, j, -1] = gram[:, -1, j] = np.vecdot(change, update)
        self._gram = gram


def _like(x: Array, numbers: Array) -> Array:
    """Return real numbers in the type and the shape of x."""
    return (numbers.view(x.dtype) if x.dtype.kind == "c" else numbers).reshape(x.shape)
