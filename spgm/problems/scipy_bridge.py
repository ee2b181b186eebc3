"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spgm.core import validation
from spgm.core.driver import Callback
from spgm.core.linear_map import is_dense
from spgm.objectives.function import TwiceDifferentiable
from spgm.problems.minimize import Method, SolverOptions, minimize
from spgm.problems.scipy_constraints import SciPyConstraints
from spgm.protocols import Array
from spgm.result import Status

STATUS_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITER: 1,
    Status.TIME_LIMIT: 1,
    Status.STALLED: 2,
    Status.NON_FINITE: 3,
    Status.CALLBACK: 99,
}
"""The numbers of SciPy's BFGS, and its 99 for a callback that stops the run."""
COPIED_FIELDS = ("x", "fun", "success", "message", "nit", "nfev", "njev", "nproj", "optimality")


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    method: Method = "auto",
    maxiter: float | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Solve for ``scipy.optimize.minimize(..., method=spgm.scipy_method)``.

    It honours ``args``, ``jac``, ``hess``, ``hessp``, ``bounds``, ``tol``, ``callback``, and any
    number of constraints that are a `LinearConstraint` or a dictionary with an affine function.
    The ``options`` are ``maxiter``, ``disp`` (a progress bar), and ``method`` and the other
    keywords of `minimize`. Anything else raises an error.

    Examples
    --------
    >>> from scipy import optimize
    >>> bounds = [(None, 0.5), (0, None)]
    >>> optimize.minimize(optimize.rosen, [0, 0], bounds=bounds, method=scipy_method).x.round(4)
    array([0.5 , 0.25])
    """
    from scipy.optimize import OptimizeResult

    # SciPy passes every parameter of its own, given or not, and may gain new ones.
    options = {name: value for name, value in options.items() if value is not None}
    if unknown := sorted(options.keys() - SolverOptions.__annotations__.keys()):
        known = ["method", "maxiter", "disp", *SolverOptions.__annotations__]
        raise ValueError(f"scipy_method cannot honour {unknown}; its options are {known}")
    if maxiter is not None:
        if "max_iter" in options:
            raise ValueError("give maxiter or max_iter, not both")
        whole = isinstance(maxiter, float | np.floating) and maxiter.is_integer()
        options["max_iter"] = validation.count("maxiter", int(maxiter) if whole else maxiter)

    start = validation.array("x0", x0)
    feasible = SciPyConstraints(bounds, constraints, start, differences=jac is None)

    # SciPy's own methods hand out copies, so functions written for them may change x.
    def value(x: Array) -> Any:
        return fun(x.copy(), *args)

    gradient = None if jac is None else lambda x: np.atleast_1d(jac(x.copy(), *args))
    objective: Any = value
    if hess is not None or hessp is not None:
        chooses_steps = method != "auto" or options.keys() & {"step_size", "line_search", "memory"}
        if gradient is None or chooses_steps:
            raise ValueError(
                "scipy_method cannot honour hess or hessp without jac and method='auto'"
            )
        objective = TwiceDifferentiable(value, gradient, _hessian_product(hess, hessp, args))
        gradient = None
    result = minimize(
        objective,
        start,
        feasible.set,
        jac=gradient,
        method=method,
        callback=None if callback is None else _adapt_callback(callback),
        progress=bool(disp),
        **options,
    )
    feasible.check(result.x)
    fields = {name: getattr(result, name) for name in COPIED_FIELDS}
    return OptimizeResult(fields, status=STATUS_CODES[result.status])


def _hessian_product(
    hess: Any, hessp: Any, args: tuple[Any, ...]
) -> Callable[[Array, Array], Array]:
    """Return the product with the Hessian. As in SciPy, ``hess`` comes before ``hessp``."""
    given = hessp if hess is None else hess
    if not callable(given):
        raise ValueError(f"scipy_method cannot honour hess={given!r}; give a function, or none")
    if hess is None:
        return lambda x, v: np.atleast_1d(hessp(x.copy(), v, *args))
    known: dict[bytes, Any] = {}

    def product(x: Array, v: Array) -> Array:
        if (key := x.tobytes()) not in known:
            known.clear()
            H = hess(x.copy(), *args)
            known[key] = np.array(H, ndmin=2) if is_dense(H) else H
        return np.asarray(known[key] @ v)

    return product


def _adapt_callback(callback: Callable[..., object]) -> Callback:
    """Follow SciPy's rule: the name of the only parameter chooses what the callback receives."""
    from scipy.optimize import OptimizeResult

    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in callables have no signature.
        names = set()
    if names != {"intermediate_result"}:
        return lambda state: callback(state.x)
    return lambda state: callback(
        intermediate_result=OptimizeResult(x=state.x, fun=state.fun, nit=state.nit)
    )
