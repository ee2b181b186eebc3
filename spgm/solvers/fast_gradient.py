"""Nesterov's (2004) fast gradient method: projected-gradient steps from extrapolated points.

With the step τ ≤ 1/L, and q the ratio of the least curvature to L, the iteration is

    x⁺ = π(z − τ∇f(z)),    α⁺² = (1 − α⁺)α² + qα⁺,    z⁺ = x⁺ + α(1 − α)/(α² + α⁺)·(x⁺ − x).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from spgm.core import validation
from spgm.core.driver import Iterate
from spgm.core.linalg import inner, norm
from spgm.solvers.base import FirstOrderSolver
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import ProjectionArc, TrialPoint, natural_step
from spgm.solvers.termination.estimate import Estimator
from spgm.solvers.termination.rule import StopRule
from spgm.steps import FLAT_STEP_GROWTH

FIRST_ALPHA = 0.1
"""The first α of the scheme, as in Gillis and Sharma (2018)."""
STEP_RECOVERY = 1.1
"""A step that was found by backtracking grows by this factor in each iteration."""


@dataclass(frozen=True)
class FastGradientSolver(FirstOrderSolver):
    """Minimise a smooth convex function over a convex set by Nesterov's (2004) scheme.

    The objective is also evaluated at extrapolated points, which may lie outside the set.

    Parameters
    ----------
    lipschitz
        A Lipschitz constant L of the gradient, for the fixed step 1/L. With None the step is
        found by backtracking.
    convexity
        A lower bound on the curvature of the objective. It needs ``lipschitz``.
    restart
        Drop the momentum whenever it points uphill (O'Donoghue and Candès, 2015).
    tol, xtol, max_iter, time_limit
        As for `ProjectedGradientSolver`.

    Examples
    --------
    >>> import numpy as np, spgm
    >>> objective = spgm.ProcrustesObjective(np.eye(2), [[1, 2], [2, 1]])
    >>> FastGradientSolver().solve(objective, spgm.PSDCone(), np.eye(2)).x.round(6)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    lipschitz: float | None = None
    convexity: float = 0.0
    restart: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.flag("restart", self.restart)
        if self.lipschitz is not None:
            validation.setting(self, "lipschitz", above=0)
            validation.setting(self, "convexity", at_least=0, at_most=self.lipschitz)
        elif self.convexity != 0:
            raise ValueError(f"convexity={self.convexity!r} needs lipschitz too")

    @override
    def _iterates(self, start: Evaluation, rule: StopRule) -> Iterator[Iterate[Evaluation]]:
        q = self.convexity / self.lipschitz if self.lipschitz else 0.0
        step = 1 / self.lipschitz if self.lipschitz else natural_step(start)
        point = extrapolated = start
        alpha, estimate = FIRST_ALPHA, Estimator(start, self.tol)
        while True:
            arc = ProjectionArc(extrapolated, estimate.lipschitz)
            trial = arc.accept(arc(step) if self.lipschitz else _backtrack(arc, step))
            advance = trial.x - point.x
            yield rule.assess(trial, estimate(trial), arc.trials - 1, move=norm(advance))
            if not self.lipschitz:
                step = trial.step * (STEP_RECOVERY if trial.move.curvature else FLAT_STEP_GROWTH)

            point = extrapolated = trial
            if self.restart and inner(trial.move.s, advance) <= 0:
                alpha = 1.0
            alpha, beta = _momentum(alpha, q)
            if beta > 0:
                extrapolated = Evaluation(trial.oracle, np.asarray(trial.x + beta * advance))
                if not extrapolated.finite:  # The momentum has left the objective's domain.
                    extrapolated, alpha = trial, 1.0


def _momentum(alpha: float, q: float) -> tuple[float, float]:
    """Return the root α⁺ of α⁺² = (1 − α⁺)α² + qα⁺, and the weight of x⁺ − x."""
    half = (q - alpha**2) / 2
    following = half + math.hypot(half, alpha)
    return following, alpha * (1 - alpha) / (alpha**2 + following)


def _backtrack(arc: ProjectionArc, step: float) -> TrialPoint:
    """Halve τ until f(x + s) ≤ f(x) + ⟨∇f(x), s⟩ + ‖s‖²/2τ, as it would be for τ ≤ 1/L."""
    while True:
        trial = arc(step)
        # The decrease test itself adds the other half of the slope.
        rest = (inner(arc.origin.gradient, trial.s) + inner(trial.s, trial.s / step)) / 2
        if trial.descends(arc.fun + rest, 0.5) and step * trial.move.curvature <= 1:
            return trial
        step /= 2
