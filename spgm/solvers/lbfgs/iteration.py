"""A quadratic model of f, and the iteration that follows it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from spgm.core.driver import Halt, Iterate
from spgm.core.tolerances import TINY
from spgm.protocols import Array, LineSearch
from spgm.solvers.coordinates import Coordinates
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NOISE, ArcPoint, Chord, Stall
from spgm.solvers.termination.estimate import Estimate
from spgm.solvers.termination.rule import StopRule

# A step is lengthened until it has used up this share of the slope, as Wolfe's condition asks.
WOLFE = 0.1
# It grows by at most the first factor towards a minimum that shows, and otherwise by the second.
LEAP, STRIDE = 20.0, 4.0
LENGTHENINGS = 30
# The slower a run, the more steps like the last are still to come: one for so many that are past.
PAST_PER_FUTURE = 15


class Model(ABC):
    """What one run has learnt of the curvature of f."""

    _size = 0.0
    """The length of x at the latest chord, in the norm in which steps are measured."""

    def __init__(self, start: Sample) -> None:
        self._space, self._error, self._steps = Coordinates(start), math.inf, 0

    @abstractmethod
    def chord(self, point: Sample) -> Chord:
        """Return the segment from a point to the one that the model proposes."""

    @abstractmethod
    def forget(self) -> bool:
        """Drop all pairs, and tell whether there were any."""

    def learn(self, s: Array, y: Array, bend: float, step: float = 1.0) -> Estimate:
        """Take in a move s at the step size ``step``, the change y in the gradient, and ⟨s, y⟩."""
        length = self._learn(self._space.flat(s), self._space.flat(y), bend, step)
        last, self._error = self._error, length / (self._size + TINY) / min(step, 1.0)
        recent = max(last, self._error) if length else 0.0  # One short step can be luck.
        self._steps += 1
        error = recent * max(self._steps / PAST_PER_FUTURE, 1.0)
        return Estimate(error, recent, True, recent <= NOISE)

    @abstractmethod
    def _learn(self, s: Array, y: Array, bend: float, step: float) -> float:
        """Update the model, and return the length of s."""

    @staticmethod
    def _growth(step: float) -> float:
        """Return the factor on the next step, after one that met no curvature."""
        return 2 * min(step, 1e3)


def follow_model(
    model: Model, line_search: LineSearch, point: Sample, rule: StopRule
) -> Iterator[Iterate[Sample]]:
    """Yield iterates without end."""
    search = line_search.start()
    while True:
        chord = model.chord(point)
        try:
            trial = chord.accept(search.search(chord, 1.0))
        except (Stall, Halt):
            if model.forget():  # A plain step may yet succeed.
                continue
            raise
        rejections = chord.trials - 1
        point = trial = trial if rejections else _lengthened(chord, trial)
        yield rule.judge(trial, model.learn(trial.s, trial.y, trial.bend, trial.step), rejections)


def _lengthened(chord: Chord, trial: ArcPoint) -> ArcPoint:
    """Go on while the slope stays steep, for a step that meets no curvature teaches nothing."""
    too_long = math.inf
    for _ in range(LENGTHENINGS):
        used = trial.bend / (chord.slope * trial.step or 1.0)
        if used > WOLFE:
            break
        factor = min(1 / used, LEAP) if used > 0 else STRIDE
        step = min(factor * trial.step, math.sqrt(too_long * trial.step))
        if (longer := chord.beyond(trial, step)) is None:
            break
        if longer.fun <= trial.fun and longer.finite:
            trial = longer
        elif used > 0 or step < 1.5 * trial.step:
            break
        else:
            too_long = step
    return trial
