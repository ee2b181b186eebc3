"""When a run has a point examined, and what follows from the findings."""

import math
from typing import NoReturn

import numpy as np

from spgm.core.driver import Halt, Iterate
from spgm.core.tolerances import EPS
from spgm.result import Status
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import ULPS, ArcPoint, Stall
from spgm.solvers.termination.acceptance import Examination
from spgm.solvers.termination.estimate import Estimate
from spgm.solvers.termination.local_model import Past

# So many rejected trials, while neither f nor the residual improves, mean a stall.
PATIENCE = 200
# A run is idle when it has not improved for so many iterations, plus a quarter of all so far.
IDLE = 15
# An estimated error shows progress only below this. Above it, it halves by chance.
CONVERGING = 1e-3
# An examination probes so many directions, plus one for every few iterations, up to a limit.
PROBES, ITERATIONS_PER_PROBE, MOST_PROBES = 8, 5, 40
# An error so many times tol shows that the solver's steps are blind to it.
BLIND = 1e3
# A run that is stuck ends after so many examinations that neither pass nor find a way on.
FRUITLESS = 4

WITHIN_XTOL = "The last step was within xtol, which does not prove that x is optimal."


class Restart(Exception):
    """Raised inside a solver that is to start anew from the rule's ``latest`` point."""


class StopRule:
    """Judges the steps of one run. A solver's own estimate can only call for an examination."""

    def __init__(self, start: Sample, tol: float, xtol: float | None) -> None:
        self._tol, self._xtol, self._wanted = tol, xtol, tol
        self._xtol_alone = tol == 0 and xtol is not None
        self._past, self._watch = Past(start.x, start.fun, np.abs(start.x)), _Watch(start.fun)
        self.nit = self._fruitless = self._not_before = 0
        self._restarted_at = math.inf
        self.latest, self.estimate = Iterate(start, start.fun), Estimate(math.inf, math.inf)

    def judge(
        self, point: ArcPoint, estimate: Estimate, rejections: int = 0, stride: float | None = None
    ) -> Iterate[Sample]:
        """Return the iterate for an accepted point, which took ``rejections`` failed trials.

        ``stride`` is the distance between iterates, where that is not the length of the move.
        """
        self.nit += 1
        if self.nit.bit_count() == 1:
            self._remember(point)
        self.latest, self.estimate = Iterate(point, point.fun, estimate.error, point.step), estimate
        self._watch.see(point.fun, estimate, rejections)
        stuck = estimate.at_rounding or self._watch.idle > IDLE + self.nit // 4
        asked = stuck or (estimate.settled and estimate.error <= self._wanted)
        if asked and not self._xtol_alone and self.nit >= self._not_before:
            self._examine(stuck, last_chance=False)
        if self.latest.termination is None:
            if (
                self._xtol is not None
                and (point.move.s_norm if stride is None else stride) <= self._xtol
            ):
                return self.latest._replace(termination=WITHIN_XTOL)
            if self._watch.rejections > PATIENCE:
                raise Stall
        return self.latest

    def reconsider(self) -> None:
        """Examine the point of a stall: it may be a minimum, or have a better one beside it."""
        self._examine(stuck=True, last_chance=True)

    def _remember(self, point: Sample) -> None:
        self._past = self._past._replace(reach=np.maximum(self._past.reach, np.abs(point.x)))

    def _examine(self, stuck: bool, last_chance: bool) -> None:
        """Give the latest iterate its proof, restart or end the run, or let it go on."""
        # Idle steps that have never lowered f were set too short. That is the user's to mend.
        helped = last_chance or self.estimate.settled or self.latest.fun < self._past.start_fun
        found, proof = self._findings(stuck)
        if found.runs_away:
            raise Halt(Status.STALLED, found.diagnosis())
        self._not_before = self.nit + 1 + self.nit // 10
        if proof is not None or (helped and self._is_fooled(found, stuck)):
            best, examined = found.best(), self.latest.fun
            self.latest = Iterate(best, best.fun, found.error, self.latest.step, proof)
            if proof is None:
                self._restart(found, examined)
        elif self._is_fooled(found, stuck):
            self._watch.idle = 0
        elif stuck or found.drowned:
            self._fruitless, self._watch.idle = self._fruitless + 1, 0
            if last_chance or found.drowned or found.levels_off or self._fruitless >= FRUITLESS:
                raise Halt(Status.STALLED, found.diagnosis())
        else:  # Ask again when the estimate has fallen as far as the error still must.
            shortfall = self._tol / (2 * found.error) if found.error else 1.0
            self._wanted = self.estimate.error * min(max(shortfall, 1e-3), 0.3)

    def _restart(self, found: Examination, examined: float) -> NoReturn:
        """Go on from the latest point, unless restarts only win back what the steps have lost."""
        gained, lost = self._restarted_at - self.latest.fun, examined - self._restarted_at
        self._fruitless = 0 if gained > max(lost, 0.0) else self._fruitless + 1
        if self._fruitless >= FRUITLESS:
            raise Halt(Status.STALLED, found.diagnosis())
        self._restarted_at = min(self._restarted_at, self.latest.fun)
        self._watch.restart()
        raise Restart

    def _findings(self, stuck: bool) -> tuple[Examination, str | None]:
        """Examine the latest point, and those that Newton's steps lead to while they converge."""
        point, last_error = self.latest.point, math.inf
        probes = min(PROBES + self.nit // ITERATIONS_PER_PROBE, MOST_PROBES)
        self._remember(point)
        while True:
            found = Examination(point, self._past, self._tol, probes)
            if (proof := found.proof(stuck=False)) or self._is_fooled(found, stuck):
                return found, proof
            converging = found.error < last_error / 3 and not found.drowned
            if not (found.better and converging and (stuck or found.newton.complete)):
                return found, found.proof(stuck or found.drowned)
            point, last_error = found.better, found.error

    def _is_fooled(self, found: Examination, stuck: bool) -> bool:
        """Tell whether there is a better point that the solver's own steps would not reach."""
        return found.gained and (stuck or found.drowned or found.error > BLIND * self._tol)


class _Watch:
    """Counts the iterations, and the rejected trials, since a run last improved."""

    def __init__(self, start_fun: float) -> None:
        self._start_fun = self._lowest = self._landmark = start_fun
        self.restart()

    def restart(self) -> None:
        self.idle = self.rejections = 0
        self._least_error = self._least_residual = math.inf

    def see(self, fun: float, estimate: Estimate, rejections: int) -> None:
        # The allowance for rounding lets a wrong gradient creep on in tiny steps for ever.
        self.rejections += rejections
        if fun < self._lowest - ULPS * abs(fun):
            self._lowest, self.rejections = fun, 0
        if estimate.residual < self._least_residual / 2:
            self._least_residual, self.rejections = estimate.residual, 0
        # Towards a singular minimum of zero f falls for ever, but by nothing beside its whole fall.
        self.idle += fun <= self._start_fun
        if fun < self._landmark - ULPS * abs(fun) - EPS * (self._start_fun - fun):
            self._landmark, self.idle = fun, 0
        if estimate.error < min(self._least_error / 2, CONVERGING):
            self._least_error, self.idle = estimate.error, 0
