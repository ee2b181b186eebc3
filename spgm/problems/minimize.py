"""`minimize`: builds an objective and a solver from its arguments, and runs them."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import fields
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from spgm.core import validation
from spgm.core.driver import Callback
from spgm.core.progress import Progress
from spgm.objectives.autodiff import with_jax, with_torch
from spgm.objectives.function import Function, JointFunction
from spgm.protocols import Array, ConvexSet, LineSearch, Objective, StepSizePolicy
from spgm.result import Result
from spgm.sets.base import bounds
from spgm.solvers.auto import AutomaticSolver
from spgm.solvers.base import FirstOrderSolver, solve_with
from spgm.solvers.finite_differences import DifferenceOracle
from spgm.solvers.oracle import Oracle
from spgm.solvers.projected_gradient import ProjectedGradientSolver
from spgm.solvers.quasi_newton import QuasiNewtonSolver

Jacobian = Callable[[Array], Any] | bool | Literal["jax", "torch"] | None
Method = Literal["auto", "spg", "quasi-newton"]

SOLVERS: dict[str, type[FirstOrderSolver]] = {
    "auto": AutomaticSolver,
    "spg": ProjectedGradientSolver,
    "quasi-newton": QuasiNewtonSolver,
}
AUTODIFF = {"jax": with_jax, "torch": with_torch}
DEFAULT_TOL_WITH_DIFFERENCES = 1e-6
"""Central differences keep ten digits or so, of which the problem's condition takes a few."""


class SolverOptions(TypedDict, total=False):
    """The keywords of the solvers."""

    step_size: StepSizePolicy
    line_search: LineSearch
    memory: int
    tol: float
    xtol: float | None
    max_iter: int
    time_limit: float | None


def minimize(
    fun: Objective | Callable[[Array], Any],
    x0: ArrayLike,
    over: ConvexSet | None = None,
    *,
    jac: Jacobian = None,
    method: Method = "auto",
    callback: Callback | None = None,
    progress: Progress = False,
    **options: Unpack[SolverOptions],
) -> Result:
    """Minimise a smooth function over a set.

    Parameters
    ----------
    fun
        An `Objective`, or a callable that takes an array shaped like ``x0``.
    x0
        The start, a real or complex array of any shape. It need not be feasible.
    over
        Any object with ``project(x)``, or None for no constraint.
    jac
        For a callable ``fun``: its gradient; True if it returns (value, gradient); "jax" or
        "torch" if it is written in that library; or None for finite differences, which cost two
        values per unknown and make the default ``tol`` 1e-6.
    method
        "spg" is `ProjectedGradientSolver`, and "quasi-newton" is `QuasiNewtonSolver`. "auto" takes
        cheap steps while they are fast, and quasi-Newton steps where those pay. It means "spg" if
        ``step_size`` or ``line_search`` is given, and otherwise "quasi-newton" if ``memory`` is.
    callback, progress
        As in `ProjectedGradientSolver.solve`.
    **options
        The keywords of that solver, such as ``tol`` and ``max_iter``.

    Examples
    --------
    >>> result = minimize(lambda x: sum((x - 3) ** 2), [0, 0], jac=lambda x: 2 * (x - 3))
    >>> result.success, result.x.round(6)
    (True, array([3., 3.]))
    """
    start = validation.array("x0", x0)
    plain = fun if callable(fun) and not isinstance(fun, Objective) else None
    with ExitStack() as stack:
        if plain is not None and (jac is None or jac is False):
            options.setdefault("tol", DEFAULT_TOL_WITH_DIFFERENCES)
            oracle: Oracle = DifferenceOracle(plain, over, bounds(over, start))
        elif plain is not None and isinstance(jac, str) and jac in AUTODIFF:
            oracle = Oracle(stack.enter_context(AUTODIFF[jac](plain, start)), over)
        else:
            oracle = Oracle(_objective(fun, jac), over)
        return solve_with(_solver(method, options), oracle, x0, callback, progress)


def _solver(method: str, options: Mapping[str, Any]) -> FirstOrderSolver:
    if method not in SOLVERS:
        raise ValueError(f"method must be one of {list(SOLVERS)}, not {method!r}")
    if unknown := sorted(options.keys() - SolverOptions.__annotations__.keys()):
        known = list(SolverOptions.__annotations__)
        raise TypeError(f"minimize has no option {unknown[0]!r}; its solvers take {known}")
    if method == "auto" and options.keys() & {"step_size", "line_search"}:
        method = "spg"
    elif method == "auto" and "memory" in options:
        method = "quasi-newton"
    if refused := options.keys() - {field.name for field in fields(SOLVERS[method])}:
        name = min(refused)
        other = "spg" if name == "step_size" else "quasi-newton"
        raise ValueError(f"method={method!r} cannot honour {name}; that needs method={other!r}")
    return SOLVERS[method](**options)


def _objective(fun: Objective | Callable[[Array], Any], jac: Jacobian) -> Objective:
    if isinstance(fun, Objective):
        if jac is not None:
            raise ValueError(f"jac={jac!r} cannot be used: fun is an Objective with a gradient")
        return fun
    if not callable(fun):
        raise TypeError(f"fun must be callable, or have value() and gradient(), not {fun!r}")
    if jac is True:
        return JointFunction(fun)
    if callable(jac):
        return Function(fun, jac)
    raise TypeError(f"jac must be a callable, True, None, 'jax' or 'torch', not {jac!r}")
