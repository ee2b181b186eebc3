"""The quasi-Newton iteration: minimise a model over the set, search, and update the model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from spgm.core.driver import Halt, Iterate
from spgm.core.tolerances import ROUNDING_LEVEL, TINY
from spgm.protocols import Array, LineSearch
from spgm.solvers.coordinates import Coordinates
from spgm.solvers.lbfgs.settings import SETTINGS
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import FeasibleDirection, Stall, TrialPoint
from spgm.solvers.termination.estimate import Estimate
from spgm.solvers.termination.rule import StopRule


class QuasiNewtonModel(ABC):
    """What one run has learnt of the curvature of f."""

    _x_norm = 0.0
    """The norm of x at the latest direction, in the variables in which steps are measured."""

    def __init__(self, space: Coordinates) -> None:
        self._space, self._relative_step, self._updates = space, math.inf, 0

    @abstractmethod
    def direction(self, point: Evaluation) -> FeasibleDirection:
        """Return the direction from a point to the minimiser of the model."""

    @abstractmethod
    def reset(self) -> bool:
        """Drop all pairs, and tell whether there were any."""

    def update(self, s: Array, y: Array, sy: float, step: float = 1.0) -> Estimate:
        """Take in the pair of a step of the size ``step``, and estimate the error of x from it."""
        length = self._update(self._space.to_vector(s), self._space.to_vector(y), sy, step)
        self._updates += 1
        last = self._relative_step
        self._relative_step = length / (self._x_norm + TINY) / min(step, 1.0)
        recent = max(last, self._relative_step) if length else 0.0  # One short step can be luck.
        error = recent * max(self._updates / SETTINGS.steps_per_remaining, 1.0)
        return Estimate(error, recent, confirmed=True, at_rounding=recent <= ROUNDING_LEVEL)

    @abstractmethod
    def _update(self, s: Array, y: Array, sy: float, step: float) -> float:
        """Update the model, and return the norm of s."""

    @staticmethod
    def _growth(step: float) -> float:
        """Return the factor on the next step, after one of this size that met no curvature."""
        return 2 * min(step, 1e3)


def quasi_newton_iterates(
    model: QuasiNewtonModel, line_search: LineSearch, point: Evaluation, rule: StopRule
) -> Iterator[Iterate[Evaluation]]:
    """Yield iterates without end."""
    search = line_search.start()
    while True:
        direction = model.direction(point)
        try:
            trial = direction.accept(search.search(direction, 1.0))
        except (Stall, Halt):
            if model.reset():  # A scaled gradient step may yet succeed.
                continue
            raise
        rejections = direction.trials - 1
        point = trial = trial if rejections else _lengthen(direction, trial)
        yield rule.assess(trial, model.update(trial.s, trial.y, trial.sy, trial.step), rejections)


def _lengthen(direction: FeasibleDirection, trial: TrialPoint) -> TrialPoint:
    """Lengthen an accepted step towards Wolfe's curvature condition, which makes sᵀy positive."""
    too_long = math.inf
    for _ in range(SETTINGS.max_expansions):
        rise = trial.sy / (direction.slope * trial.step or 1.0)  # As a fraction of the slope.
        if rise > SETTINGS.wolfe:
            break
        factor = min(1 / rise, SETTINGS.max_extrapolation) if rise > 0 else SETTINGS.expansion
        step = min(factor * trial.step, math.sqrt(too_long * trial.step))
        longer = direction.extrapolate(trial, step)
        if longer is None:
            break
        if longer.fun <= trial.fun and longer.finite:
            trial = longer
        elif rise > 0 or step < 1.5 * trial.step:
            break
        else:
            too_long = step
    return trial
