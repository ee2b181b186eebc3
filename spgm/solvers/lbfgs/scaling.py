"""The scale of each variable, as a diagonal estimate of the Hessian."""

import math

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import TINY
from spgm.protocols import Array
from spgm.solvers.coordinates import Coordinates

# The first step moves no entry by more than this share of its size: long ones land on plateaus.
FIRST = 0.7
# Entries whose sizes lie within this factor of each other may well share a unit.
ALIKE = 30.0
# An entry is small by accident if moving it by its size changes f by less than this share of what
# another entry does.
ACCIDENT = 1e-2
# A slope below this share of the steepest may be rounding, and says nothing of its unit.
LEAST_SLOPE = 1e-8
# One step lowers an entry's curvature by at most this share.
LARGEST_DROP = 0.99
# The variables are rescaled when two entries' curvatures have drifted apart by this factor.
DRIFT = 3.0


def units_differ(size: Array, slope: Array) -> bool:
    """Tell by the sizes of the entries of x and of the gradient whether their units differ.

    Among many entries some are small by chance. One in a smaller unit has a steeper slope too.
    """
    sizes, slopes = np.sort(size[size > 0]), np.sort(slope[slope > 0])
    if not len(sizes):
        return _spread(slopes) > ALIKE * ALIKE
    if sizes[-1] < ALIKE * sizes[0] or not len(slopes):
        return False
    relative, flatter = size / sizes[len(sizes) // 2], slopes[len(slopes) // 2] / (slope + TINY)
    large = (relative > ALIKE) & (flatter > ALIKE)
    small = (relative > 0) & (ALIKE * relative < 1) & (ALIKE * flatter < 1)
    return _spread(sizes) >= ALIKE or bool((large | small).any())


def _spread(ascending: Array) -> float:
    """Return the ratio of the largest to the least, without the outer sixth at either end."""
    outer = len(ascending) // 6
    return float(ascending[-1 - outer] / ascending[outer]) if len(ascending) else 1.0


class Scales:
    """Starts from the sizes of x0, and learns as Gilbert and Lemaréchal's (1989) diagonal does.

    Both change with the unit of a variable as the Hessian does.
    """

    def __init__(self, space: Coordinates, x: Array, g: Array, fun: float) -> None:
        self._space = space
        size, slope = space.sizes(x), space.sizes(g)
        differ = units_differ(size, slope)
        if work := float((size * slope).max()):
            if differ:
                size = np.where(size, size, np.exp(np.log(size[size > 0]).mean()))
                size = np.maximum(size, np.minimum(size.max(), ACCIDENT * work / (slope + TINY)))
            else:
                size = np.full_like(size, size.max())
            self._root = math.sqrt((size * slope).max() / FIRST) / size
        else:
            # At zero only the slopes hint at units, so they are half believed. The first step would
            # use up f.
            shown = differ & (slope > LEAST_SLOPE * slope.max())
            root = np.sqrt(np.where(shown, slope, slope.max() or 1.0))
            steepness = norm(g / root) or 1.0
            self._root = root * (steepness / math.sqrt(FIRST * abs(fun) or norm(g) or 1.0))
        self._drift = np.ones(len(x))

    def root(self) -> Array:
        """Return the root of each curvature, made equal wherever the set mixes entries."""
        root = self._root * np.sqrt(self._drift)
        for block in self._space.mixed:
            root[block] = np.exp(np.log(root[block]).mean())
        self._root, self._drift = root, np.ones(len(root))
        return root

    def learn(self, s: Array, y: Array, bend: float) -> bool:
        """Take in a step in the scaled variables, and tell whether they should be rescaled."""
        if self._space.is_one_block:
            return False
        d = self._drift
        Bs = d * s
        along, across = float(s.dot(Bs)), float(y.dot(y / d))
        if not (along > 0 and 0 < (size := math.sqrt(across / along) * bend) < math.inf):
            return False
        # The diagonal of the BFGS update, after d is sized to fit the step.
        self._drift = d = d - Bs * Bs * (LARGEST_DROP / along) + y * y / size
        return bool(d[d.argmax()] > DRIFT * d[d.argmin()])
