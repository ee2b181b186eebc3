"""The objective of the nearest matrices, as a quadratic of the free entries."""

import numpy as np
from typing_extensions import override

from spgm.core.linalg import fill_zeros, inner
from spgm.numerics.alm.quadratic import ConvexQuadratic
from spgm.problems.constrained.entries import Entries
from spgm.protocols import Array


class Distance(ConvexQuadratic):
    """½ Σ W|X − T|² over the free entries."""

    lower_bound = 0.0

    def __init__(self, entries: Entries, W: Array, T: Array) -> None:
        self.size, self._target = entries.size, entries.of(T)
        self._curvatures = entries.curvatures(W)
        self.diagonal = fill_zeros(self._curvatures)

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        gradient = self.product(error := x - self._target)
        return 0.5 * inner(error, gradient), gradient

    @override
    def product(self, V: Array) -> Array:
        return np.asarray(V * self._curvatures)

    @override
    def convexity(self) -> float:
        return float(self._curvatures.all())
