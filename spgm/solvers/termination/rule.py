"""When a run has its point checked, and what follows from the check.

A check is made when the solver's own estimate of the error is within tol, or when the run is stuck.
If it passes, the run is a success. If it finds a better point that the solver's steps would not
reach, the solver restarts there. Otherwise a run that is stuck stalls, and any other goes on.
"""

import math

import numpy as np

from spgm.core.driver import Halt, Iterate
from spgm.core.stall import StallCounter
from spgm.core.tolerances import EPS, ROUNDING_LEVEL, VALUE_ROUNDING
from spgm.result import Status
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import Stall, TrialPoint
from spgm.solvers.termination.acceptance import OptimalityCheck
from spgm.solvers.termination.diagnosis import diagnose
from spgm.solvers.termination.estimate import Estimate
from spgm.solvers.termination.local_model import RunRecord
from spgm.solvers.termination.settings import SETTINGS

WITHIN_XTOL = "The last step was within xtol, which does not prove that x is optimal."


class Restart(Exception):
    """Raised inside a solver that is to start anew from the rule's ``latest`` point."""


class StopRule:
    """The stop rule for one run. A solver passes each accepted point through `assess`."""

    def __init__(self, start: Evaluation, tol: float, xtol: float | None) -> None:
        self._tol, self._xtol, self._trigger = tol, xtol, tol
        self.record = RunRecord(start.x, start.fun, np.array(np.abs(start.x)))
        self.nit = self._failed_checks = self._earliest_check = 0
        self._lowest_fun, self._restart_fun = start.fun, math.inf
        self._rejections, self._idle = StallCounter(reduction=0.5), StallCounter(reduction=0.5)
        self.latest, self.estimate = Iterate(start, start.fun), Estimate(math.inf, math.inf)

    def assess(
        self, point: TrialPoint, estimate: Estimate, rejections: int = 0, move: float | None = None
    ) -> Iterate[Evaluation]:
        """Return the iterate for an accepted point, which took ``rejections`` failed trials.

        ``move`` is the distance from the last iterate, if that is not the length of the step.
        """
        self.nit += 1
        if self.nit.bit_count() == 1:
            np.maximum(self.record.max_abs_x, np.abs(point.x), out=self.record.max_abs_x)
        self.latest, self.estimate = Iterate(point, point.fun, estimate.error, point.step), estimate
        decrease = self.record.start_fun - point.fun
        error = estimate.error if estimate.error < SETTINGS.converging_error else math.inf
        self._idle.record(error, work=1 if decrease >= 0 else 0)
        self._rejections.record(estimate.residual, work=rejections)
        # Towards a singular minimum of zero f falls for ever, but by nothing beside its whole fall.
        if point.fun < self._lowest_fun - VALUE_ROUNDING * abs(point.fun) - EPS * decrease:
            self._lowest_fun, self._idle.count, self._rejections.count = point.fun, 0, 0
        stuck = estimate.at_rounding or self._idle.count > SETTINGS.max_idle + self.nit // 4
        due = stuck or (estimate.confirmed and estimate.error <= self._trigger)
        if due and self.nit >= self._earliest_check and (self._tol or self._xtol is None):
            self.check(stuck)
        if self.latest.termination is not None:
            return self.latest
        has_xtol = self._xtol is not None and decrease >= -ROUNDING_LEVEL * abs(point.fun)
        if has_xtol and (point.move.s_norm if move is None else move) <= (self._xtol or 0.0):
            return self.latest._replace(termination=WITHIN_XTOL)
        if self._rejections.count > SETTINGS.max_rejections:
            raise Stall
        return self.latest

    def check(self, stuck: bool, last_chance: bool = False) -> None:
        """Mark the latest iterate as a success, restart or end the run, or let it go on."""
        (_, fun, _, step, _), (check, termination) = self.latest, self._follow_newton_steps(stuck)
        self._earliest_check, better = self.nit + 1 + self.nit // 10, check.better
        if termination is not None:
            best = min(check.model.point, better, key=lambda point: point.fun)
            self.latest = Iterate(best, best.fun, check.error, step, termination)
            return
        restart = self._needs_restart(check, stuck)
        if not (restart or stuck or check.below_noise):
            # Check again when the estimate has fallen as far as the error still must.
            shortfall = self._tol / (2 * check.error) if check.error else 1.0
            self._trigger = self.estimate.error * min(max(shortfall, 1e-3), 0.3)
            return
        self._idle.count = 0
        # If steps have never lowered f, they were set too short. The user should see that.
        if restart and not (last_chance or self.estimate.confirmed or fun < self.record.start_fun):
            return
        # A restart that only wins back what the steps have lost is a failure too.
        gained = restart and self._restart_fun - better.fun > max(fun - self._restart_fun, 0.0)
        self._failed_checks = 0 if gained else self._failed_checks + 1
        hopeless = not restart and (last_chance or check.below_noise or check.levels_off)
        if hopeless or self._failed_checks >= SETTINGS.max_failed_checks:
            raise Halt(Status.STALLED, diagnose(check, self.record))
        if restart:
            self.latest = Iterate(better, better.fun, check.error, step)
            self._restart_fun = min(self._restart_fun, better.fun)
            self._rejections, self._idle = StallCounter(reduction=0.5), StallCounter(reduction=0.5)
            raise Restart

    def _follow_newton_steps(self, stuck: bool) -> tuple[OptimalityCheck, str | None]:
        """Check the latest point, and follow the check's Newton steps while they converge."""
        point, record, last_error = self.latest.point, self.record, math.inf
        if point.fun > record.start_fun + ROUNDING_LEVEL * abs(point.fun):
            point = Evaluation(point.oracle, record.start)  # No success may be worse than that.
        np.maximum(record.max_abs_x, np.abs(point.x), out=record.max_abs_x)
        # A run that has not lowered f has explored nothing, and may have started at a saddle.
        fewest, most = SETTINGS.directions
        has_moved = record.start_fun - point.fun > self._tol * abs(point.fun)
        directions = min(fewest + self.nit // 5, most) if has_moved else 3 * most
        while True:
            check = OptimalityCheck(point, record, self._tol, directions)
            termination = check.termination(stuck=False)
            if termination or self._needs_restart(check, stuck):
                return check, termination
            converging = check.error < last_error / 3 and not check.below_noise
            if check.better is point or not (converging and (stuck or check.newton.complete)):
                return check, check.termination(stuck or check.below_noise)
            point, last_error = check.better, check.error

    def _needs_restart(self, check: OptimalityCheck, stuck: bool) -> bool:
        far = check.error > SETTINGS.restart_error * self._tol
        return check.improved and (stuck or check.below_noise or far)
