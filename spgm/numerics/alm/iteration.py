"""The method of multipliers: Newton steps on one Lagrangian, then new multipliers and penalties."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spgm.core.driver import Counts
from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS
from spgm.numerics.alm.constraints import Term
from spgm.numerics.alm.lagrangian import Contact, Lagrangian, Point
from spgm.numerics.alm.newton_system import NewtonSolver
from spgm.numerics.alm.quadratic import DENSE, ConvexQuadratic
from spgm.protocols import Array

# A round ends when Newton's decrement is this share of what the multipliers are about to change.
ENOUGH = 0.3
# A round that takes more than so many steps is hard, and after so many it starts anew.
EASY, STEPS = 2, 12
# A term starts so many times as stiff as the objective.
FIRST = 5.0
# A penalty grows by this factor if its term's miss has not shrunk by the second in a round.
GROWTH, PACE = 10.0, 0.1
# The terms yield like springs in series, where only stiffening the softest helps. Those are the
# ones whose misses are at least this share of the largest.
SOFT = 0.5
# The damping of a singular objective, at first and at last; and the greatest σ.
DAMPING, LEAST_DAMPING, STIFFEST = 1e-4, 1e-14, 1e16
# Cones are smoothed once steps have crawled, or at once if the first σ is below this, which shows
# an ill-conditioned objective. The barrier adds the second share of the latest change to the gap.
ILL, BARRIER = 1e-7, 0.1
# A miss below this share of the image is rounding.
ROUNDING = 10 * EPS


class Step(NamedTuple):
    """The point after one Newton step."""

    lagrangian: Lagrangian
    point: Point
    ends_round: bool


def newton_steps(
    q: ConvexQuadratic,
    terms: Sequence[Term],
    x: Array,
    counts: Counts,
    multipliers: list[Array] | None = None,
) -> Iterator[Step]:
    """Yield steps without end."""
    softness = np.array([_softness(q, term, x) for term in terms])
    sigmas, damping = FIRST * softness, 0.0 if q.inverse else DAMPING
    multipliers = multipliers or [np.zeros_like(term.map(x)) for term in terms]
    now = Lagrangian(q, terms, multipliers, sigmas, softness, x, damping, 0.0, counts)
    # With nothing else to hold it, a barrier would drive x along the flat directions of q.
    may_smooth = q.size <= DENSE and (not damping or len(terms) > 1)
    smooth = may_smooth and sigmas.min(initial=1) <= ILL
    solver, point, faces, before = NewtonSolver(q), now.visit(x), None, None
    while True:
        for number in range(1, STEPS + 1):
            last = point
            point, decrement = _newton_step(now, solver, point, faces, number)
            stuck, faces = point is last and faces is None, None
            done = stuck or decrement <= _enough(now, point)
            yield Step(now, point, done or number == STEPS)
            if done:
                break
        if done:
            older, now = now, _next_round(now, point, before, smooth)
            before, faces = [contact.miss for contact in point.contacts], _faces(now, older, point)
        else:  # The steps crawl along walls that are too stiff.
            now, smooth = replace(now, sigmas=now.sigmas / GROWTH), may_smooth
        point = now.visit(point.x)


def _newton_step(
    now: Lagrangian, solver: NewtonSolver, point: Point, faces: list[Contact] | None, number: int
) -> tuple[Point, float]:
    """Return the next point, and an estimate of Newton's decrement there."""
    walls, residual = now.linearise(point, faces)
    d = solver.solve([wall for wall in walls if wall], now.tether, -residual, hard=number > EASY)
    point = now.search(point, d, None if faces else walls)
    old, new = (inner(r, solver.precondition(r)) for r in (residual, point.residual))
    return point, -inner(residual, d) * (new / old if old else 1.0)


def _softness(q: ConvexQuadratic, term: Term, x: Array) -> float:
    """Return the σ at which the term yields to a random force as q does."""
    z = np.random.default_rng(0).normal(size=term.map(x).shape)
    force = term.map.backward(np.sqrt(term.stiffness) * z)
    give = inner(force, q.inverse(force) if q.inverse else force / (DAMPING * q.diagonal))
    return min(z.size / give, 1.0) if give > 0 else 1 / FIRST


def _enough(now: Lagrangian, point: Point) -> float:
    """Return the decrement at which a round may end."""
    way = point.x - now.anchor
    misses = now.norms([contact.miss for contact in point.contacts])
    change = inner(misses, misses) + inner(way, now.tether * way)
    shifted = (c.nearest + c.normal / p for c, p in zip(point.contacts, now.penalties, strict=True))
    blur = ROUNDING * (norm(now.norms(list(shifted))) + now.q.length(point.x))
    return ENOUGH * change + now.barrier + blur * blur


def _next_round(
    now: Lagrangian, point: Point, before: list[Array] | None, smooth: bool
) -> Lagrangian:
    """Take the normals as multipliers, and stiffen the terms that are slow to be met."""
    misses, barrier = now.norms([contact.miss for contact in point.contacts]), 0.0
    if smooth and now.degree:
        barrier = max(now.barrier / GROWTH, BARRIER * inner(misses, misses) / now.degree)
    misses[misses**2 <= BARRIER * now.barrier * now.degree] = 0
    misses[misses <= ROUNDING * now.norms([term.sizes(point.x) for term in now.terms])] = 0
    slow = misses > (0 if before is None else PACE * now.norms(before))
    soft = slow & (misses >= SOFT * misses.max(initial=0))
    # A slow term that fell behind the others would have to catch up later, in rounds of its own.
    behind = slow & (now.sigmas < now.sigmas.max(where=soft, initial=0))
    factors = np.where(soft | behind, GROWTH, 1.0)
    if not (misses.any() or barrier):  # What is left is rounding, which σ magnifies.
        factors /= GROWTH
    return replace(
        now,
        multipliers=[contact.normal for contact in point.contacts],
        sigmas=np.minimum(now.sigmas * factors, STIFFEST),
        anchor=point.x,
        damping=now.damping and max(now.damping / GROWTH, LEAST_DAMPING),
        barrier=barrier,
    )


def _faces(now: Lagrangian, older: Lagrangian, point: Point) -> list[Contact]:
    """Return the contacts that a round's first step is to see.

    At x itself a stiffer penalty would mistake which walls are in the way, so they are those of
    the points in the sets. They keep the curvature of the older barrier, as in a primal-dual step.
    """
    inside = [contact.nearest for contact in point.contacts]
    faces = now.touch(inside)
    if now.barrier >= older.barrier:
        return faces
    curved = replace(now, barrier=older.barrier).touch(inside)
    return [a._replace(derivative=b.derivative) for a, b in zip(faces, curved, strict=True)]
