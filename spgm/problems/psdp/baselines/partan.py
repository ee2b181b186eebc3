"""The method of parallel tangents, reconstructed after Andersson and Elfving (1997)."""

from collections.abc import Iterator
from dataclasses import dataclass

from typing_extensions import override

from spgm.core.driver import Iterate
from spgm.core.linalg import inner, norm
from spgm.solvers.base import FirstOrderSolver
from spgm.solvers.oracle import Sample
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
    def _iterates(self, start: Sample, rule: StopRule) -> Iterator[Iterate[Sample]]:
        before = point = start
        estimate = Estimator(start, self.tol)
        while True:
            arc = ProjectionArc(point)
            trial = arc.accept(arc(1 / self.lipschitz))
            before, point = point, _line_minimum(before, trial)
            verdict = rule.judge(trial, estimate(trial), stride=norm(point.x - before.x))
            # The stop rule vouches for the gradient step, so a run ends on that point.
            yield verdict if verdict.termination else verdict._replace(point=point, fun=point.fun)


def _line_minimum(anchor: Sample, point: Sample) -> Sample:
    """Return the projected minimum on the line through two points, unless it is worse."""
    d = point.x - anchor.x
    bend = inner(d, point.gradient - anchor.gradient)
    if not bend > 0:
        return point
    oracle = point.oracle
    minimum = Sample(oracle, oracle.project(point.x - inner(d, point.gradient) / bend * d))
    return minimum if minimum.fun <= point.fun else point
