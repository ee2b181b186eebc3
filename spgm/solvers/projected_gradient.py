"""The projected-gradient iteration, x ← π(x − τ∇f(x)).

With a spectral step size τ and a nonmonotone line search, this is the spectral projected gradient
method of Birgin, Martínez and Raydan (2000), in the variant SPG1 that searches the projection arc.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from typing_extensions import override

from spgm.core import validation
from spgm.core.driver import Iterate
from spgm.protocols import LineSearch, StepSizePolicy
from spgm.searches import ZhangHager
from spgm.solvers.base import FirstOrderSolver
from spgm.solvers.oracle import Evaluation
from spgm.solvers.search_paths import ProjectionArc, natural_step
from spgm.solvers.termination.estimate import Estimator
from spgm.solvers.termination.rule import StopRule
from spgm.steps import AdaptiveBB


@dataclass(frozen=True)
class ProjectedGradientSolver(FirstOrderSolver):
    """Minimise a smooth function over a set that one can project onto.

    Parameters
    ----------
    step_size
        Proposes the step size of each iteration.
    line_search
        Shortens it until the objective falls enough.
    tol
        The estimated relative error of x at which to stop.
    xtol
        Also stop at a step this short, in the units of x. That proves nothing, so it is off
        by default.
    max_iter, time_limit
        The limits on the iterations and on the seconds of a run.

    Examples
    --------
    >>> import numpy as np, spgm
    >>> solver = spgm.ProjectedGradientSolver(spgm.AlternatingBB(), spgm.Grippo(memory=5))
    >>> objective = spgm.ProcrustesObjective(np.eye(2), [[1, 2], [2, 1]])
    >>> solver.solve(objective, spgm.PSDCone(), np.eye(2)).x.round(6)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    step_size: StepSizePolicy = field(default_factory=AdaptiveBB)
    line_search: LineSearch = field(default_factory=ZhangHager)

    def __post_init__(self) -> None:
        super().__post_init__()
        validation.has_methods("step_size", self.step_size, "start")
        validation.has_methods("line_search", self.line_search, "start")

    @override
    def _iterates(self, start: Evaluation, rule: StopRule) -> Iterator[Iterate[Evaluation]]:
        steps, search = self.step_size.start(), self.line_search.start()
        point, step = start, steps.first(natural_step(start))
        estimate = Estimator(start, self.tol)
        while True:
            if not step > 0:
                raise ValueError(f"step_size proposed the step {step!r}, which is not positive")
            arc = ProjectionArc(point, estimate.lipschitz)
            trial = arc.accept(search.search(arc, step))
            yield rule.assess(trial, estimate(trial), rejections=arc.trials - 1)
            point, step = trial, steps.after(trial.move)
