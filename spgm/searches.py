"""Line searches along the projection arc z(τ) = π(x − τ∇f(x)).

All shrink τ until f(z) ≤ C + σ⟨∇f(x), z − x⟩. They differ only in the reference value C.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from typing_extensions import override

from spgm.core import validation
from spgm.protocols import Arc, LineSearchRun, Trial

Reference = Callable[[float], float]


@dataclass(frozen=True)
class _Backtracking(ABC):
    """``sigma`` is σ, the required fraction of the predicted decrease; ``shrink`` multiplies τ."""

    _: KW_ONLY
    sigma: float = 1e-4
    shrink: float = 0.2

    def __post_init__(self) -> None:
        validation.setting(self, "sigma", above=0, below=1)
        validation.setting(self, "shrink", above=0, below=1)

    def start(self) -> LineSearchRun:
        """Return a fresh state for one run."""
        return _BacktrackingRun(self, self._reference())

    @abstractmethod
    def _reference(self) -> Reference:
        """Return one run's rule that takes each new f(x) and gives C."""


@dataclass(frozen=True)
class _BacktrackingRun:
    settings: _Backtracking
    reference: Reference

    def search(self, arc: Arc, step: float) -> Trial:
        reference = self.reference(arc.fun)
        while not (trial := arc(step)).descends(reference, self.settings.sigma):
            step *= self.settings.shrink
        return trial


@dataclass(frozen=True)
class Armijo(_Backtracking):
    """The monotone search: C is the current value."""

    @override
    def _reference(self) -> Reference:
        return lambda fun: fun


@dataclass(frozen=True)
class ZhangHager(_Backtracking):
    """C is the mean of all values so far, each discounted by ``gamma`` per iteration.

    After Zhang and Hager (2004). With ``gamma=0`` it is `Armijo`.
    """

    gamma: float = 0.85

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.setting(self, "gamma", at_least=0, below=1)

    @override
    def _reference(self) -> Reference:
        mean = weight = 0.0

        def reference(fun: float) -> float:
            nonlocal mean, weight
            weight = self.gamma * weight + 1.0
            mean = (1 - 1 / weight) * mean + fun / weight
            return mean

        return reference


@dataclass(frozen=True)
class Grippo(_Backtracking):
    """C is the largest of the last ``memory`` values (Grippo, Lampariello and Lucidi, 1986)."""

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.count_setting(self, "memory")

    @override
    def _reference(self) -> Reference:
        recent: deque[float] = deque(maxlen=self.memory)

        def reference(fun: float) -> float:
            recent.append(fun)
            return max(recent)

        return reference


@dataclass(frozen=True)
class NoLineSearch:
    """Take every step as the policy gives it. A non-finite value ends the run."""

    def start(self) -> LineSearchRun:
        """Return the search itself, which has nothing to remember."""
        return self

    def search(self, arc: Arc, step: float) -> Trial:
        """Return the point at ``step``."""
        return arc(step)
