"""Cheap steps while they are fast, and full quasi-Newton steps where those pay."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from spgm.core.driver import Iterate
from spgm.core.linalg import norm
from spgm.numerics.alm.settings import SETTINGS
from spgm.protocols import Array, ConvexSet
from spgm.searches import Armijo
from spgm.sets.base import ALONE, blocks, has_flat_faces, is_composite, is_convex, offers_derivative
from spgm.solvers.base import FirstOrderSolver
from spgm.solvers.lbfgs.iteration import follow_model
from spgm.solvers.lbfgs.memoryless import OnePair
from spgm.solvers.lbfgs.projected import ManyPairs
from spgm.solvers.lbfgs.scaling import units_differ
from spgm.solvers.newton import hessian_steps
from spgm.solvers.oracle import Sample
from spgm.solvers.projected_gradient import ProjectedGradientSolver
from spgm.solvers.quasi_newton import MEMORY, VALLEY
from spgm.solvers.search_paths import ArcPoint
from spgm.solvers.termination.rule import StopRule

# Conjugate gradients need no more steps than there are unknowns, where f suits them. They get that
# many, but within these limits.
FEWEST_STEPS, MOST_STEPS = 30, 200
# Spectral steps must gain a digit in so many iterations; and in ten times as many on a set so large
# that its derivative is dear.
PACE, LARGE = 12, 400
# Without a derivative a full step takes 60 projections, and the more unknowns, the less it saves.
# So conjugate gradients get a step for so many entries of the Hessian, up to a limit.
ENTRIES, MOST_WITHOUT = 10, 4000
# So many of the cheap steps are handed on, unless x is so large that each of its copies counts.
HANDED, HUGE = 10, 100_000
# The pairs hold at most so many numbers, or else are the fewest that are of use.
NUMBERS, FEWEST_PAIRS = 30_000_000, 5
# Gradients get so many iterations more than a Hessian has columns. Over a set whose projection
# iterates they get none, up to so many unknowns.
GRACE, AT_ONCE = 50, 1000
# The midpoint of two points of a convex set projects onto itself, to this share of their distance.
CONVEX = 1e-6

Pairs = deque[tuple[Array, Array, float]]


@dataclass(frozen=True)
class AutomaticSolver(FirstOrderSolver):
    """Chooses its steps by sizes and counts alone, so that a run repeats exactly."""

    @override
    def _iterates(self, point: Sample, rule: StopRule) -> Iterator[Iterate[Sample]]:
        steps, over = self._gradient_steps(point, rule), point.oracle.over
        if not (point.oracle.has_hessian and is_convex(over)):
            return steps
        return self._with_hessian(point, steps, rule)

    def _with_hessian(
        self, point: Sample, steps: Iterator[Iterate[Sample]], rule: StopRule
    ) -> Iterator[Iterate[Sample]]:
        """Try Newton's method when gradients have cost as much as a Hessian, then more rarely."""
        size = min(point.x.size, SETTINGS.max_dense_size)
        due, start = size + GRACE, point
        if is_composite(point.oracle.over):
            due = 0 if size <= AT_ONCE else size // 10
        while True:
            if rule.nit < due:
                point = yield from _until(steps, _reached(rule, due), Pairs(maxlen=0))
            if point is not start and not _holds_midpoint(point, start):
                yield from steps
            if (reached := (yield from hessian_steps(point, rule, self.tol))) is not point:
                steps = self._gradient_steps(reached, rule)
            due = 2 * rule.nit + size + GRACE

    def _gradient_steps(self, point: Sample, rule: StopRule) -> Iterator[Iterate[Sample]]:
        size, pairs = point.x.size, Pairs(maxlen=HANDED if point.x.size < HUGE else 0)
        on_box = (blocks(point.oracle.over, point.x) == ALONE).all()
        if not (on_box and _needs_pairs(point, rule.nit > 0)):
            point = yield from self._cheap_steps(point, rule, pairs)
        model = ManyPairs(point, self.tol, min(max(NUMBERS // (2 * size), FEWEST_PAIRS), MEMORY))
        while pairs:
            model.learn(*pairs.popleft())
        yield from follow_model(model, Armijo(), point, rule)

    @override
    def _advice(self, over: ConvexSet | None) -> str:
        return VALLEY if is_convex(over) else super()._advice(over)

    def _cheap_steps(
        self, start: Sample, rule: StopRule, pairs: Pairs
    ) -> Generator[Iterate[Sample], None, Sample]:
        """Yield steps until they fall behind, and return the last point."""
        over, size, restarted = start.oracle.over, start.x.size, rule.nit > 0
        if has_flat_faces(over):
            most = min(max(size, FEWEST_STEPS), MOST_STEPS)
            return (yield from self._one_pair(start, rule, most, pairs))
        steps = ProjectedGradientSolver(tol=self.tol)._iterates(start, rule)
        if not is_convex(over):
            yield from steps
        point = yield from _until(steps, _crawls(rule, PACE if size <= LARGE else 10 * PACE), pairs)
        if not _holds_midpoint(point, start):  # A user's set may not be convex after all.
            yield from steps
        if over is None or offers_derivative(over) or _needs_pairs(start, restarted):
            return point
        most = min(size * size // ENTRIES, MOST_WITHOUT)
        return (yield from self._one_pair(point, rule, most, pairs))

    def _one_pair(
        self, start: Sample, rule: StopRule, most: int, pairs: Pairs
    ) -> Generator[Iterate[Sample], None, Sample]:
        steps = follow_model(OnePair(start, self.tol), Armijo(), start, rule)
        return _until(steps, _reached(rule, most), pairs)


def _needs_pairs(point: Sample, restarted: bool) -> bool:
    """Tell whether the pairs can span all of x, or the variables need scaling."""
    if point.x.size < MEMORY or restarted:
        return True
    return units_differ(np.abs(point.x).ravel(), np.abs(point.gradient).ravel())


def _until(
    steps: Iterator[Iterate[Sample]], done: Callable[[], bool], pairs: Pairs
) -> Generator[Iterate[Sample], None, Sample]:
    while True:
        yield (iterate := next(steps))
        point = iterate.point
        assert isinstance(point, ArcPoint)
        pairs.append((point.s, point.y, point.bend))
        if done():
            return point


def _reached(rule: StopRule, iterations: int) -> Callable[[], bool]:
    return lambda: rule.nit >= iterations


def _crawls(rule: StopRule, pace: int) -> Callable[[], bool]:
    """Return a test of whether the last 2·``pace`` steps have gained less than two digits."""
    least = deque([math.inf], maxlen=2 * pace + 1)

    def test() -> bool:
        least.append(min(least[-1], rule.estimate.residual))
        return 100 * least[-1] > least[0]

    return test


def _holds_midpoint(point: Sample, other: Sample) -> bool:
    middle = np.asarray((point.x + other.x) / 2)
    miss = norm(point.oracle.project(middle, keep=True) - middle)
    return miss <= CONVEX * max(norm(point.x - other.x), CONVEX * point.x_norm)
