"""What all solvers over an objective and a set share: their settings and their entry point."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from spgm.core import labels, validation
from spgm.core.driver import (
    Callback,
    Controls,
    Halt,
    Iterate,
    check_limits,
    drive,
    warn_unless_success,
)
from spgm.core.progress import Progress
from spgm.protocols import Array, ConvexSet, Objective
from spgm.result import Result, Status
from spgm.sets.base import is_convex, relaxed
from spgm.solvers.oracle import Oracle, Sample
from spgm.solvers.search_paths import Stall
from spgm.solvers.termination.rule import Restart, StopRule

# A well-conditioned problem takes fewer steps than this.
CRAWL = 100
# A step of this share of x breaks ties, and changes nothing else.
NUDGE = 1e-12


@dataclass(frozen=True)
class FirstOrderSolver(ABC):
    """Settings only: one instance serves any number of runs and threads."""

    _: KW_ONLY
    tol: float = 1e-8
    xtol: float | None = None
    max_iter: int = 10_000
    time_limit: float | None = None

    def __post_init__(self) -> None:
        validation.setting(self, "tol", at_least=0, below=1)
        if self.xtol is not None:
            validation.setting(self, "xtol", at_least=0)
        check_limits(self.max_iter, self.time_limit)

    def solve(
        self,
        objective: Objective,
        over: ConvexSet | None,
        x0: ArrayLike,
        *,
        callback: Callback | None = None,
        progress: Progress = False,
    ) -> Result:
        """Minimise ``objective`` over a set, or without constraint if ``over`` is None.

        Parameters
        ----------
        x0
            The start, a real or complex array of any shape. It need not be feasible.
        callback
            Called after each iteration with a `State`. Raising StopIteration ends the run.
        progress
            True draws a progress bar; "auto" does so on a terminal, after a second.
        """
        return solve_with(self, Oracle(objective, over), x0, callback, progress)

    def _advice(self, over: ConvexSet | None) -> str:
        """Return what to add to the message of a run that has crawled to its limit."""
        remedy = "use method='auto' or QuasiNewtonSolver, which learn the scales and the curvature"
        return (
            "Gradient steps crawl where the variables differ in scale or the problem is ill "
            f"conditioned: {remedy if is_convex(over) else 'scale the variables alike'}."
        )

    def _check_set(self, over: ConvexSet | None) -> None:  # noqa: B027
        """Refuse a set that the method does not suit."""

    @abstractmethod
    def _iterates(self, start: Sample, rule: StopRule, /) -> Iterator[Iterate[Sample]]:
        """Yield iterates without end, from a feasible start with finite value and gradient."""


def solve_with(
    solver: FirstOrderSolver,
    oracle: Oracle,
    x0: ArrayLike,
    callback: Callback | None,
    progress: Progress,
) -> Result:
    """Run a solver for a user: under its own limits, and with advice and a warning on failure."""
    controls = Controls(solver.max_iter, solver.time_limit, callback, progress)
    axes = labels.agreed({"x0": x0, "the objective": oracle.objective, "the set": oracle.over})
    result = run_solver(solver, oracle, validation.array("x0", x0), controls)
    result = replace(result, labels=axes * (len(axes) == result.x.ndim))
    if result.status in (Status.MAX_ITER, Status.TIME_LIMIT) and result.nit >= CRAWL:
        result = replace(result, message=f"{result.message} {solver._advice(oracle.over)}".strip())
    return warn_unless_success(result)


def run_solver(solver: FirstOrderSolver, oracle: Oracle, x0: Array, controls: Controls) -> Result:
    """Run a solver on checked input, under the caller's controls and without a warning."""
    solver._check_set(oracle.over)
    with np.errstate(all="ignore"):
        start = Sample(oracle, oracle.project(_without_ties(oracle, x0)))
    run = drive(
        _checked_iterates(solver, start),
        controls,
        oracle.counts,
        lambda sample: sample.x.copy(),
        start=Iterate(start, start.fun),
    )
    return Result(x=run.final.point.x.copy(), **run.fields())


def _without_ties(oracle: Oracle, x0: Array) -> Array:
    """Return a copy of x0, nudged downhill where the order of its entries would pick the start."""
    if (around := relaxed(oracle.over)) is not None:
        point = Sample(oracle, around.project(x0))
        if point.finite and point.gradient_norm:
            return np.asarray(x0 - NUDGE * point.x_norm / point.gradient_norm * point.gradient)
    return x0.copy()


def _checked_iterates(solver: FirstOrderSolver, start: Sample) -> Iterator[Iterate[Sample]]:
    if not start.finite:
        raise Halt(
            Status.NON_FINITE,
            "The objective or its gradient is NaN or infinite at the projection of x0; "
            "start inside its domain.",
        )
    rule = StopRule(start, solver.tol, solver.xtol)
    del start
    while True:
        with contextlib.suppress(Restart):
            try:
                yield from solver._iterates(rule.latest.point, rule)
            except Stall:
                rule.reconsider()
        yield rule.latest
