"""What the engine's normals prove: a bound on the least value, or that the sets do not meet.

Each normal y belongs to a point p of its set, so ⟨y, Lx + b − p⟩ ≤ 0 for every feasible x. Adding
these to q leaves a quadratic without constraints, whose least value lies below the optimum.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spgm.core.driver import Halt, Iterate
from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS, TINY
from spgm.numerics.alm.constraints import Term
from spgm.numerics.alm.iteration import LEAST_DAMPING, Step
from spgm.numerics.alm.lagrangian import Point
from spgm.protocols import Array
from spgm.result import Status

# An error below this share of the terms that it comes from is at rounding level.
ROUNDING = 100 * EPS
# A singular objective has no bound. Instead no point within so many times ‖x‖ may be better.
WITHIN = 1e3
# The sets do not meet if a common point would lie so many times their size away; the second figure
# will do when all progress has ended.
REMOTE, FAR = 1e9, 1e5
# So many rounds, or steps, without halving the error mean a stall.
PATIENCE, PATIENCE_IN_STEPS = 20, 600


class Apart(ValueError):
    """The sets have no common point."""


class Finding(NamedTuple):
    """A point x, with how far it is from optimal and from feasible."""

    x: Array
    fun: float
    gap: float | None
    """A bound on ``fun`` minus the least value, if the objective is strictly convex."""
    error: float
    """How far ``fun`` may be from that value, either way."""
    infeasibility: float
    fall: float
    """The part of the error that the residual of the optimality conditions makes."""
    step: Step


def certified(
    steps: Iterator[Step],
    tol: float,
    settle: Callable[[Point], Array] | None = None,
    sharp: bool = False,
) -> Iterator[Iterate[Finding]]:
    """Judge the steps by their gap. ``settle`` gives the point that is to stand for a step.

    If ``sharp``, the residual must be within tol too, where the gap asks that only of its square.
    """
    watch = Watch()
    for step in steps:
        q = step.lagrangian.q
        if origin := _is_origin(step):
            x = np.zeros(q.size)
        else:
            x = step.point.x if settle is None else settle(step.point)
        found, beyond = _examine(step, x, math.inf if origin else ROUNDING * q.length(x), tol)
        if sharp and tol and found.gap is not None:
            beyond += found.fall / tol
        # The only test that an exact fit can pass.
        level = ROUNDING * (abs(found.fun) + q.scale(found.x))
        if not math.isfinite(level):
            raise Halt(Status.NON_FINITE, "The objective has left the range of floating point.")
        measure = max(found.error / max(abs(found.fun), level, TINY), found.infeasibility)
        proof, feasible = None, found.infeasibility <= max(tol, ROUNDING)
        if feasible and found.error + beyond <= tol * abs(found.fun):
            proof = f"the relative duality gap is {(found.gap or 0) / (abs(found.fun) or 1):.1e}"
        elif feasible and found.error <= level and watch.has_settled(step, found.error):
            proof = "the duality gap is at rounding level"
        if proof and found.gap is None:
            proof = (
                "the objective is singular or nearly so, which leaves no bound, but the optimality "
                "conditions hold. X may not be unique"
            )
        sigma = float(step.lagrangian.sigmas.max(initial=0))
        yield Iterate(found, found.fun, measure, 1 / (sigma or 1.0), proof and f"Optimal: {proof}.")
        watch.see(step, measure, feasible)


def _examine(step: Step, x: Array, negligible: float, tol: float) -> tuple[Finding, float]:
    """Return the finding at x, and what a singular objective might gain further out."""
    q, terms, point = step.lagrangian.q, step.lagrangian.terms, step.point
    fun, gradient = (point.fun, point.gradient) if x is point.x else q.evaluate(x)
    work = spent = strain = infeasibility = 0.0
    for term, contact in zip(terms, point.contacts, strict=True):
        miss = term.map(x) - contact.nearest
        # A miss lets q fall below its optimum: through the multiplier, and through the curvature.
        work, spent = work + (share := inner(contact.normal, miss)), spent + abs(share)
        strain += inner(miss, term.stiffness * miss)
        infeasibility = max(infeasibility, relative_miss(term, x, miss, negligible, tol))
    # A smoothed cone's normal belongs to its tip, which is this much further.
    slack = step.lagrangian.barrier * step.lagrangian.degree
    work, spent = work - slack, spent + slack
    residual = gradient + point.force
    if q.inverse is None:
        fall = norm(residual / np.sqrt(q.diagonal)) * max(q.length(x), math.sqrt(abs(fun)))
    else:
        fall = inner(residual, q.inverse(residual)) / 2
    error = min(fall + spent, fun - q.lowest) + strain
    if q.inverse is None:
        return Finding(x, fun, None, error, infeasibility, fall, step), WITHIN * fall
    noise = q.noise(x, fun)
    noise += 2 * math.sqrt(noise * max(fall, 0.0))  # The normals' rounding adds to the residual.
    gap = min(max(fall - work, 0.0) + noise, fun - q.lowest)
    return Finding(x, fun, gap, error, infeasibility, fall, step), noise


def relative_miss(term: Term, x: Array, miss: Array, negligible: float, tol: float) -> float:
    """Return the larger relative size of a miss: as it is, and with each entry in its own unit.

    An image of zero has no relative error, so a miss that is ``negligible`` in those units is none.
    """
    root, sizes = np.sqrt(term.stiffness), term.sizes(x) + np.abs(term.map.offset)
    weighted, own = norm(root * miss), norm(root * sizes) + TINY
    if max(weighted, own) <= negligible:
        return 0.0
    plain, size = norm(miss), norm(sizes) + TINY
    return max(plain / size, weighted / own, tol * plain / max(term.leeway, ROUNDING * size))


def _is_origin(step: Step) -> bool:
    """Tell whether x is the rounding error of zero, and zero is feasible."""
    q, point = step.lagrangian.q, step.point
    if q.length(point.x) > EPS * norm(point.gradient / np.sqrt(q.diagonal)):
        return False
    images = ((term, term.map(0 * point.x)) for term in step.lagrangian.terms)
    return all(np.array_equal(term.project(image).point, image) for term, image in images)


class Watch:
    """Ends a run whose sets are apart, or that has ceased to improve."""

    def __init__(self) -> None:
        self._least = self._least_miss = self._last_error = math.inf
        self._rounds, self._steps, self._stiffest, self._distance = 0, 0, 0.0, 0.0

    def has_settled(self, step: Step, error: float) -> bool:
        """Tell whether a whole round has failed to lower an error at rounding level much."""
        last = self._last_error
        if step.ends_round:
            self._last_error = error
        free = step.lagrangian.damping <= LEAST_DAMPING
        return not error or (step.ends_round and free and error > last / 1.5)

    def see(self, step: Step, measure: float, feasible: bool) -> None:
        """Take in a step that has not ended the run."""
        self._steps += 1
        if step.ends_round:  # While the penalty is on its way up, the error may have to wait.
            stiffest = float(step.lagrangian.sigmas.max(initial=0))
            self._rounds += stiffest <= self._stiffest
            self._stiffest = max(self._stiffest, stiffest)
            miss = sum(norm(contact.miss) for contact in step.point.contacts)
            if not feasible and miss < self._least_miss / 2:
                self._least_miss, self._rounds = miss, 0
        if measure < self._least / 2:
            self._least, self._steps, self._rounds = measure, 0, 0
        stalled = self._rounds > PATIENCE or self._steps > PATIENCE_IN_STEPS or math.isnan(measure)
        self._distance = 0.0 if feasible else max(self._distance, _remoteness(step))
        if self._distance > (FAR if stalled else REMOTE):
            raise Apart("the constraints are infeasible: their sets have no common point")
        if stalled:
            cause = (
                "The problem may have no minimiser, or be too nearly singular for tol."
                if feasible
                else "The sets may only touch, be slightly apart, or not be convex."
            )
            raise Halt(Status.STALLED, f"The relative error stays at {self._least:.1e}. {cause}")


def _remoteness(step: Step) -> float:
    """Return a least distance from x to any feasible w, as a multiple of the sets' size.

    The normals give ⟨force, x − w⟩ ≥ Σ⟨normal, miss⟩.
    """
    now, point = step.lagrangian, step.point
    margin, force = 0.0, norm(point.force / np.sqrt(now.q.diagonal))
    size = now.q.length(point.x)
    for term, sigma, contact in zip(now.terms, now.sigmas, point.contacts, strict=True):
        root = np.sqrt(term.stiffness)
        own, normal = norm(root * contact.nearest), norm(contact.normal / root)
        margin += inner(contact.normal, contact.miss) - ROUNDING * normal * own
        force, size = force + EPS * (normal + sigma * own), max(size, own)
    return margin / (force * size + TINY)
