"""Where X may lie: the cone, the bounds on its entries, and the user's other sets."""

import math
from collections.abc import Callable, Iterable
from itertools import filterfalse
from operator import attrgetter
from typing import Any

import numpy as np

from spgm.core.driver import Controls, Counts, Run, drive
from spgm.core.linalg import adjoint, hermitian, shifted
from spgm.numerics.affine_map import IDENTITY, AffineMap
from spgm.numerics.alm.certificate import Solution, certify
from spgm.numerics.alm.iteration import alm_steps
from spgm.numerics.alm.lagrangian import Point
from spgm.numerics.alm.quadratic import ConvexQuadratic
from spgm.numerics.facial_reduction import null_vectors
from spgm.problems.constrained.entries import Entries
from spgm.protocols import Array, ConvexSet
from spgm.sets.alm_constraints import as_constraints, in_common_type
from spgm.sets.ball import L2Ball
from spgm.sets.base import ConstraintBlock, bounds, check_convex, constraint_blocks, is_builtin
from spgm.sets.box import Box
from spgm.sets.psd import PSDCone

SubjectTo = ConvexSet | Iterable[ConvexSet] | None

# An eigenvalue below this share of the largest, for each row, does not count in the rank.
NULL = 1e-13


def checked_sets(subject_to: SubjectTo) -> list[ConvexSet]:
    """Return the argument ``subject_to`` as a list of convex sets."""
    if subject_to is None:
        return []
    many = isinstance(subject_to, Iterable) and not hasattr(subject_to, "project")
    given: Any = subject_to
    sets: list[ConvexSet] = list(given) if many else [given]
    for i, member in enumerate(sets):
        check_convex(f"subject_to[{i}]" if many else "subject_to", member)
    return sets


def named_sets(sets: list[ConvexSet]) -> dict[str, object]:
    """Return the sets under the names that a message gives them."""
    return {"subject_to" + f"[{i}]" * (len(sets) > 1): member for i, member in enumerate(sets)}


class Region:
    """The matrices like ``known`` that keep its ``pinned`` entries, with herm(X) ⪰ ``floor``·I.

    ``unit``·X must lie in the ``sets``. Entries that their boxes fix are no unknowns at all.
    """

    def __init__(
        self,
        known: Array,
        sets: Iterable[ConvexSet] = (),
        floor: float = 0.0,
        *,
        symmetric: bool = True,
        pinned: Array | None = None,
        unit: float = 1.0,
    ) -> None:
        self.symmetric, self.floor, self._unit = symmetric, floor, unit
        parts = [part for member in sets for part in constraint_blocks(member, known)]
        known = in_common_type(parts, known)
        boxes = [part.member for part in parts if is_box(part)]
        pinned = np.zeros(known.shape, bool) if pinned is None else pinned
        lower, upper = (bound / unit for bound in common_bounds(boxes, known, symmetric))
        if boxes:
            flat = upper.diagonal() == floor  # The cone leaves such a row nothing else.
            beside = (flat | flat[:, None]) & ~np.eye(len(flat), dtype=bool) & symmetric
            lower[beside], upper[beside] = lower[beside].clip(min=0), upper[beside].clip(max=0)
            check_room(lower, upper, known, pinned, unit)
            known, pinned = np.where(lower == upper, lower, known), pinned | (lower == upper)
        self.entries = entries = Entries(known, ~pinned, symmetric)
        self._lower, self._upper = entries.spread(lower), entries.spread(upper)
        self._bounded = bool(np.isfinite([self._lower, self._upper]).any())

        cone = (
            entries.map
            if symmetric
            else entries.map.then(AffineMap(hermitian, hermitian, 0.0, False))
        )
        self._pieces = [ConstraintBlock(PSDCone(floor * unit), cone)]
        null = null_vectors(shifted(known.copy(), -floor), pinned & symmetric)
        if 0 < null.shape[1] < len(null):
            across, along = _on_face(null, floor * unit)
            self._pieces = [ConstraintBlock(across.member, cone.then(across.map))]
            parts.append(along)
        if self._bounded:
            self._pieces.append(ConstraintBlock(Box(self._lower * unit, self._upper * unit)))
        for member, to in filterfalse(is_box, parts):
            self._pieces.append(ConstraintBlock(member, entries.map.then(to.in_units(unit))))

    def minimise(
        self,
        q: ConvexQuadratic,
        start: Array | None,
        tol: float,
        controls: Controls,
        *,
        multipliers: list[Array] | None = None,
        sharp: bool = False,
        value: Callable[[Array], float] | None = None,
    ) -> Run[Solution]:
        """Minimise a quadratic of the free entries. The first multiplier is that of the cone.

        ``value`` gives the objective that is to be reported for a matrix, if that is not q.
        """
        cone, *others = as_constraints(self._pieces, q.diagonal, self._unit)
        # A floor is there to get X through Cholesky.
        terms, counts = [cone._replace(max_violation=self.floor / 2 or math.inf), *others], Counts()
        x = np.zeros(q.size) if start is None else self.entries.of(start)
        iterates = certify(alm_steps(q, terms, x, counts, multipliers), tol, self._settle, sharp)
        if value is not None:
            iterates = (it._replace(fun=value(self.matrix(it.point))) for it in iterates)
        # An early iterate has a low value only because it is infeasible.
        return drive(iterates, controls, counts, self.matrix, merit=attrgetter("optimality"))

    def matrix(self, found: Solution) -> Array:
        """Return the X of a finding, as a new array."""
        return self.entries.map(found.x)

    def _settle(self, point: Point) -> Array:
        """Return unknowns near the point that meet the bounds exactly, or else the cone."""
        if self._bounded:
            return point.states[1].nearest.clip(self._lower, self._upper)
        if not self.entries.free.all():
            return point.x
        cone = point.states[0]
        skew = 0.0 if self.symmetric else self.entries.map(point.x) - cone.image
        return self.entries.of(cone.nearest + skew)

    def rank(self, found: Solution) -> int:
        """Return the rank of X, without the eigenvalues that are zero but for the tolerance."""
        M = found.step.point.states[0].nearest if self.symmetric else self.matrix(found)
        rtol = max(NULL * len(M), found.step.phi.barrier and found.error / (found.fun or 1))
        return int(np.linalg.matrix_rank(M, rtol=rtol, hermitian=self.symmetric))


def is_box(part: ConstraintBlock) -> bool:
    """Tell whether a piece bounds the entries of X themselves."""
    return part.map is IDENTITY and is_builtin(part.member) and isinstance(part.member, Box)


def _on_face(null: Array, floor: float) -> tuple[ConstraintBlock, ConstraintBlock]:
    """Ask that X − floor·I is PSD across the null vectors, and vanishes on them."""
    V = np.linalg.qr(null, mode="complete").Q[:, null.shape[1] :]
    across = AffineMap(
        lambda X: hermitian(adjoint(V) @ X @ V), lambda Y: V @ Y @ adjoint(V), 0.0, False
    )
    along = AffineMap(lambda X: X @ null, lambda Y: Y @ adjoint(null), 0.0, False)
    return ConstraintBlock(PSDCone(floor), across), ConstraintBlock(L2Ball(0, floor * null), along)


def common_bounds(boxes: list[ConvexSet], X: Array, symmetric: bool) -> tuple[Array, Array]:
    """Return the tightest bounds on a matrix like X."""
    lower, upper = np.full(X.shape, -math.inf), np.full(X.shape, math.inf)
    for box in boxes:
        low, high = (bound.reshape(X.shape) for bound in bounds(box, X))
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    return (np.maximum(lower, lower.T), np.minimum(upper, upper.T)) if symmetric else (lower, upper)


def check_room(lower: Array, upper: Array, known: Array, pinned: Array, unit: float = 1.0) -> None:
    """Name an entry that has no value left."""
    outside = pinned & ((known < lower) | (known > upper))
    for i, j in np.argwhere((lower > upper) | outside):
        kept = f", and keep its value {known[i, j] * unit:g}" if outside[i, j] else ""
        raise ValueError(
            f"the constraints are infeasible: X[{i}, {j}] must be at least {lower[i, j] * unit:g} "
            f"and at most {upper[i, j] * unit:g}{kept}"
        )
