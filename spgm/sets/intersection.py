"""The intersection of convex sets."""

import contextlib
from functools import partial

import numpy as np
from typing_extensions import override

from spgm.core import labels
from spgm.numerics.consensus import project_by_consensus
from spgm.protocols import Array, ConvexSet
from spgm.sets.base import (
    ALONE,
    Bounds,
    Inequalities,
    Piece,
    blocks,
    bounds,
    check_convex,
    inequalities,
    is_composite,
    pieces,
    project_onto,
    stacked,
)
from spgm.sets.box import Box
from spgm.sets.composite import CompositeSet
from spgm.sets.polyhedron import Polyhedron

# The exact method takes a step for each active row. Where the rows are many and nearly all come
# from sets with a cheap projection, splitting usually ends sooner, and gets that many steps first.
MANY_ROWS, FEW_ROWS = 200, 10


class Intersection(CompositeSet):
    """The points that lie in all the given convex sets, built in or the user's own.

    Built-in polyhedra of modest size are merged into one `Polyhedron`. Other sets are reconciled
    by Douglas–Rachford splitting, to about 1e-10. Sets that do not meet raise ValueError, and a
    projection that does not converge raises RuntimeError.

    Examples
    --------
    >>> import spgm
    >>> Intersection(spgm.L2Ball(1), spgm.NonNegative()).project([3, -12, 4]).round(9)
    array([0.6, 0. , 0.8])
    """

    def __init__(self, *sets: ConvexSet) -> None:
        if not sets:
            raise ValueError("an Intersection needs at least one set")
        members: list[ConvexSet] = []
        for i, member in enumerate(sets):
            check_convex(f"sets[{i}]", member)
            members += member.sets if isinstance(member, Intersection) else [member]
        self.sets: tuple[ConvexSet, ...] = tuple(members)
        self.axes = labels.agreed({f"sets[{i}]": member for i, member in enumerate(sets)})

    @override
    def _project(self, x: Array) -> Array:
        z = self._nearest(x) if len(self.sets) > 1 else project_onto(self.sets[0], x)
        for member in self.sets:  # Bounds often guard an objective's domain: meet them exactly.
            if isinstance(member, Box):
                z = member.project(z)
        return z

    def _nearest(self, x: Array) -> Array:
        if any(map(is_composite, self.sets)):  # Splitting would nest one iteration in another.
            return super()._project(x)
        guarded = [partial(project_onto, member) for member in self.sets]
        if (merged := self._polyhedron(x)) is None:
            return project_by_consensus(guarded, x)
        own_rows = sum(len(member.A) for member in self.sets if isinstance(member, Polyhedron))
        if len(merged.A) > MANY_ROWS and own_rows <= FEW_ROWS:
            with contextlib.suppress(RuntimeError):
                return project_by_consensus(guarded, x, max_iter=len(merged.A))
        return merged._project(x)

    @override
    def _pieces(self, x: Array) -> list[Piece]:
        return [part for member in self.sets for part in pieces(member, x)]

    @override
    def _blocks(self, x: Array) -> Array:
        mixed = np.any([blocks(member, x) != ALONE for member in self.sets], axis=0)
        return np.where(mixed, 0, ALONE)

    @override
    def _bounds(self, x: Array) -> Bounds:
        lowers, uppers = zip(*(bounds(member, x) for member in self.sets), strict=True)
        return np.max(lowers, axis=0), np.min(uppers, axis=0)

    @override
    def _inequalities(self, x: Array) -> Inequalities | None:
        return stacked([inequalities(member, x) for member in self.sets])
