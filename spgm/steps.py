"""Step-size policies.

The spectral steps are those of Barzilai and Borwein (1988); the adaptive rule is the ABBmin
of Frassoldati, Zanni and Zanghirati (2008), with the moving threshold of Bonettini, Zanella and
Zanni (2009).
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle

from typing_extensions import override

from spgm.core import validation
from spgm.core.linalg import norm
from spgm.protocols import Move, StepSizeRun

FLAT_STEP_GROWTH = 10.0
"""Where a step meets no curvature, the next is longer by this factor. After a jump to a huge step,
x would be lost in the rounding of x − τ∇f."""
MAX_STEP_RATIO = 1e10
"""The default bounds: one step differs from the last by at most this factor."""

Formula = Callable[[Move], float]


def long_step(move: Move) -> float:
    """Return BB1, ‖s‖²/|⟨s, y⟩|."""
    return 1.0 / move.curvature


def short_step(move: Move, moved_only: bool = False) -> float:
    """Return BB2, |⟨s, y⟩|/‖y‖², with all of y or only its entries at which x moved."""
    lipschitz = (norm(move.y * (move.s != 0)) if moved_only else move.y_norm) / move.s_norm
    return move.curvature / lipschitz / lipschitz


@dataclass(frozen=True, kw_only=True)
class _Spectral(ABC):
    """The settings that all spectral policies share.

    ``initial`` is the first step and ``bounds`` the least and greatest one. Both have the units
    of x²/f; left at None, they follow the scale of the problem.
    """

    initial: float | None = None
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.initial is not None:
            validation.setting(self, "initial", above=0)
        if self.bounds is not None:
            if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
                raise TypeError(f"bounds must be a pair (least, greatest), not {self.bounds!r}")
            least = validation.number("bounds[0]", self.bounds[0], above=0)
            greatest = validation.number("bounds[1]", self.bounds[1], at_least=least)
            object.__setattr__(self, "bounds", (least, greatest))

    def start(self) -> StepSizeRun:
        """Return a fresh state for one run."""
        return _SpectralRun(self, self._formula())

    @abstractmethod
    def _formula(self) -> Formula:
        """Return one run's rule for the step after a move that met curvature."""


@dataclass(frozen=True)
class _SpectralRun:
    policy: _Spectral
    formula: Formula

    def first(self, natural: float) -> float:
        step = self.policy.initial or natural
        return self._bounded(step, step)

    def after(self, move: Move) -> float:
        step = self.formula(move) if move.curvature else FLAT_STEP_GROWTH * move.step
        return self._bounded(step, move.step)

    def _bounded(self, step: float, last: float) -> float:
        least, greatest = self.policy.bounds or (last / MAX_STEP_RATIO, last * MAX_STEP_RATIO)
        return min(max(step, least), greatest)


@dataclass(frozen=True, kw_only=True)
class BB1(_Spectral):
    """The long Barzilai–Borwein step, ‖s‖²/|⟨s, y⟩|."""

    @override
    def _formula(self) -> Formula:
        return long_step


@dataclass(frozen=True, kw_only=True)
class BB2(_Spectral):
    """The short Barzilai–Borwein step, |⟨s, y⟩|/‖y‖²."""

    @override
    def _formula(self) -> Formula:
        return short_step


@dataclass(frozen=True, kw_only=True)
class AlternatingBB(_Spectral):
    """BB1 and BB2 in turn, starting with BB1."""

    @override
    def _formula(self) -> Formula:
        formulas = cycle((long_step, short_step))
        return lambda move: next(formulas)(move)


@dataclass(frozen=True, kw_only=True)
class AdaptiveBB(_Spectral):
    """BB1, unless BB2 < ``threshold``·BB1: then the least of the last ``memory`` BB2 steps.

    The short steps damp the stiff directions, so that the next long step can be taken in full.
    The threshold falls by a tenth after each short step and rises after each long one. Without
    that, rounding or negative curvature could keep the steps short for ever.
    """

    threshold: float = 0.8
    memory: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.setting(self, "threshold", above=0, at_most=1)
        validation.count_setting(self, "memory")

    @override
    def _formula(self) -> Formula:
        recent: deque[float] = deque(maxlen=self.memory)
        threshold = self.threshold

        def formula(move: Move) -> float:
            nonlocal threshold
            # Entries held at a bound say nothing about the curvature where x is free to move.
            long, short = long_step(move), short_step(move, moved_only=True)
            recent.append(short)
            if short < threshold * long:
                threshold *= 0.9
                return min(recent)
            threshold = min(1.1 * threshold, 1.0)
            return long

        return formula


@dataclass(frozen=True)
class FixedStep:
    """Always the step ``size``. With an L-Lipschitz gradient, 1/L needs no line search."""

    size: float

    def __post_init__(self) -> None:
        validation.setting(self, "size", above=0)

    def start(self) -> StepSizeRun:
        """Return the policy itself, which has nothing to remember."""
        return self

    def first(self, natural: float) -> float:
        """Return ``size``."""
        return self.size

    def after(self, move: Move) -> float:
        """Return ``size``."""
        return self.size
