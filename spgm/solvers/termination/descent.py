"""Searches for a point that is better than the one under examination."""

import math

import numpy as np

from spgm.core.tolerances import EPS
from spgm.protocols import Array
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NOISE
from spgm.solvers.termination.local_model import Neighbourhood, Probe

# A search changes its step by this factor, at most so many times backward or onward.
FACTOR, BACKWARD, ONWARD = 8.0, 6, 30
# The edge of a plateau is located to this share of its distance from the start.
EDGE = 0.02


def follow(near: Neighbourhood, v: Array, entrywise: bool = False) -> Sample | None:
    """Search along v: back until f is no higher, or else onward while the slope stays steep.

    With ``entrywise``, each entry goes on while its own slope does, and so finds its own scale.
    """
    if not 0 < (extent := near.extent(v)) < math.inf:
        return None
    v = v * (min(max(extent, 10 * EPS), 1.0) / extent)
    noise = near.noise + NOISE * near.energy

    def visit(v: Array, ceiling: float) -> Probe | None:
        probe = near.probe(v)
        return probe if probe and probe.point.fun <= ceiling + noise else None

    if (best := visit(v, near.point.fun)) is None:
        shorter = (visit(v / FACTOR**k, near.point.fun) for k in range(1, BACKWARD + 1))
        return next((probe.point for probe in shorter if probe), None)
    for _ in range(ONWARD):
        rise, slope = (
            (best.y * v, near.residual * v) if entrywise else (best.y @ v, near.residual @ v)
        )
        if not (steep := rise < np.abs(slope) / 2).any():
            break
        longer = visit(v := np.where(steep, FACTOR * v, v), best.point.fun)
        if longer is None or np.array_equal(longer.s, best.s):
            break
        best = longer
    return best.point


def leave_plateau(near: Neighbourhood, way: Array, negligible: float) -> Sample | None:
    """Go back along the ``way`` by which x came onto a plateau, to see if its edge is lower."""

    def visit(share: float) -> Sample:
        x = near.space.project(near.x - way + share * way)
        return Sample(near.point.oracle, near.space.shaped(x))

    outside, inside, share = 0.0, 1.0, 0.0
    while way.any() and inside - outside > EDGE * inside > EPS:
        if (other := visit(share)).fun < near.point.fun - negligible:
            # The very edge is nearly as flat as the plateau, so go on while f falls.
            while (further := visit(share := (outside + share) / 2)).fun < other.fun:
                other = further
            return other if other.finite else None
        if other.fun <= near.point.fun + negligible:
            inside = share
        else:
            outside = share
        share = (inside + outside) / 2
    return None
