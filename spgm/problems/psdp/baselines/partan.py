"""The method of parallel tangents, reconstructed after Andersson and Elfving (1997)."""

from collections.abc import Iterator
from dataclasses import dataclass

from typing_extensions import override

from spgm.core.driver import Iterate
from spgm.core.linalg import inner, norm
from spgm.solvers.base import FirstOrderSolver
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import ProjectionArc
from spgm.solvers.termination.estimate import Estimator
from spgm.solvers.termination.rule import StopRule


@dataclass(frozen=True)
class ParTanSolver(FirstOrderSolver):
    """A projected-gradient step, then a line minimisation through the iterate before last.

    The objective must be a convex quadratic whose curvature is at most ``lipschitz``.
    """

    lipschitz: float

    @override
    def _iterates(self, start: Evaluation, rule: StopRule) -> Iterator[Iterate[Evaluation]]:
        before = point = start
        estimate = Estimator(start, self.tol)
        while True:
            arc = ProjectionArc(point)
            trial = arc.accept(arc(1 / self.lipschitz))
            before, point = point, _line_minimum(before, trial)
            iterate = rule.assess(trial, estimate(trial), move=norm(point.x - before.x))
            # The stop rule has checked the gradient step, so a run ends on that point.
            yield iterate if iterate.termination else iterate._replace(point=point, fun=point.fun)


def _line_minimum(earlier: Evaluation, point: Evaluation) -> Evaluation:
    """Return the projected minimum on the line through two points, unless it is worse."""
    d = point.x - earlier.x
    curvature = inner(d, point.gradient - earlier.gradient)
    if not curvature > 0:
        return point
    oracle = point.oracle
    minimum = Evaluation(oracle, oracle.project(point.x - inner(d, point.gradient) / curvature * d))
    return minimum if minimum.fun <= point.fun else point
