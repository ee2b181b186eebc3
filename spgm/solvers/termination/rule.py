"""When a run has its point checked, and what follows from the check.

A check is made when the solver's own estimate of the error is within tol, or when the run is stuck.
If it passes, the run ends in success. If it finds a better point that the solver's steps would not
reach, the solver restarts there. Otherwise a run that is stuck stalls, and any other goes on.
"""

import math
from typing import NoReturn

import numpy as np

from spgm.core.driver import Halt, Iterate
from spgm.core.stall import StallCounter
from spgm.core.tolerances import EPS, VALUE_ROUNDING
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
        self._tol, self._xtol = tol, xtol
        self._xtol_alone = tol == 0 and xtol is not None
        self._record = RunRecord(start.x, start.fun, np.abs(start.x))
        self._trigger = tol
        """The estimated error at which the next check is made."""
        self.nit = self._failed_checks = self._earliest_check = 0
        self._lowest_fun = self._progress_fun = start.fun
        self._restart_fun = math.inf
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
            self._record_size(point)
        self.latest, self.estimate = Iterate(point, point.fun, estimate.error, point.step), estimate
        self._count_progress(point.fun, estimate, rejections)
        stuck = estimate.at_rounding or self._idle.count > SETTINGS.max_idle + self.nit // 4
        due = stuck or (estimate.confirmed and estimate.error <= self._trigger)
        if due and not self._xtol_alone and self.nit >= self._earliest_check:
            self._check(stuck, last_chance=False)
        if self.latest.termination is not None:
            return self.latest
        if self._xtol is not None and (point.move.s_norm if move is None else move) <= self._xtol:
            return self.latest._replace(termination=WITHIN_XTOL)
        if self._rejections.count > SETTINGS.max_rejections:
            raise Stall
        return self.latest

    def check_stall(self) -> None:
        """Check a point from which no step descends: it may be a minimum, or near a better one."""
        self._check(stuck=True, last_chance=True)

    def _record_size(self, point: Evaluation) -> None:
        max_abs_x = np.maximum(self._record.max_abs_x, np.abs(point.x))
        self._record = self._record._replace(max_abs_x=max_abs_x)

    def _count_progress(self, fun: float, estimate: Estimate, rejections: int) -> None:
        """Count the rejected trials and the iterations since f or the estimate last improved."""
        start_fun, rounding = self._record.start_fun, VALUE_ROUNDING * abs(fun)
        # The line search allows for rounding, so a wrong gradient could creep on for ever.
        self._rejections.record(estimate.residual, work=rejections)
        if fun < self._lowest_fun - rounding:
            self._lowest_fun, self._rejections.count = fun, 0
        error = estimate.error if estimate.error < SETTINGS.converging_error else math.inf
        self._idle.record(error, work=1 if fun <= start_fun else 0)
        # Towards a singular minimum of zero f falls for ever, but by nothing beside its whole fall.
        if fun < self._progress_fun - rounding - EPS * (start_fun - fun):
            self._progress_fun, self._idle.count = fun, 0

    def _check(self, stuck: bool, last_chance: bool) -> None:
        """Mark the latest iterate as a success, restart or end the run, or let it go on."""
        # If steps have never lowered f, they were set too short. The user should see that.
        has_descended = self.latest.fun < self._record.start_fun
        may_restart = last_chance or self.estimate.confirmed or has_descended
        check, termination = self._check_with_newton_steps(stuck)
        if check.diverged:
            raise Halt(Status.STALLED, diagnose(check))
        self._earliest_check = self.nit + 1 + self.nit // 10
        if termination is not None or (may_restart and self._needs_restart(check, stuck)):
            best, checked_fun = check.best_point(), self.latest.fun
            self.latest = Iterate(best, best.fun, check.error, self.latest.step, termination)
            if termination is None:
                self._restart(check, checked_fun)
        elif self._needs_restart(check, stuck):
            self._idle.count = 0
        elif stuck or check.below_noise:
            self._failed_checks += 1
            self._idle.count = 0
            exhausted = self._failed_checks >= SETTINGS.max_failed_checks
            if last_chance or check.below_noise or check.levels_off or exhausted:
                raise Halt(Status.STALLED, diagnose(check))
        else:  # Check again when the estimate has fallen as far as the error still must.
            shortfall = self._tol / (2 * check.error) if check.error else 1.0
            self._trigger = self.estimate.error * min(max(shortfall, 1e-3), 0.3)

    def _restart(self, check: OptimalityCheck, checked_fun: float) -> NoReturn:
        """Go on from the latest point, unless restarts only win back what the steps have lost."""
        gained, lost = self._restart_fun - self.latest.fun, checked_fun - self._restart_fun
        self._failed_checks = 0 if gained > max(lost, 0.0) else self._failed_checks + 1
        if self._failed_checks >= SETTINGS.max_failed_checks:
            raise Halt(Status.STALLED, diagnose(check))
        self._restart_fun = min(self._restart_fun, self.latest.fun)
        self._rejections, self._idle = StallCounter(reduction=0.5), StallCounter(reduction=0.5)
        raise Restart

    def _check_with_newton_steps(self, stuck: bool) -> tuple[OptimalityCheck, str | None]:
        """Check the latest point, and follow the check's Newton steps while they converge."""
        point, last_error = self.latest.point, math.inf
        directions = SETTINGS.min_directions + self.nit // SETTINGS.iterations_per_direction
        directions = min(directions, SETTINGS.max_directions)
        self._record_size(point)
        while True:
            check = OptimalityCheck(point, self._record, self._tol, directions)
            termination = check.termination(stuck=False)
            if termination or self._needs_restart(check, stuck):
                return check, termination
            converging = check.error < last_error / 3 and not check.below_noise
            if not (check.better and converging and (stuck or check.newton.complete)):
                return check, check.termination(stuck or check.below_noise)
            point, last_error = check.better, check.error

    def _needs_restart(self, check: OptimalityCheck, stuck: bool) -> bool:
        """Tell whether there is a better point that the solver's own steps would not reach."""
        far = check.error > SETTINGS.restart_error * self._tol
        return check.improved and (stuck or check.below_noise or far)
