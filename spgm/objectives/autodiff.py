"""Objectives whose gradients come from JAX or PyTorch, in double precision."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np

from spgm.core import validation
from spgm.core.extras import require
from spgm.objectives.function import JointFunction
from spgm.protocols import Array

_LOW_PRECISION_TYPE = re.compile(r"\b(b?f(loat)?16|f(loat)?32|c(omplex)?64)\[")
_LOW_PRECISION_WARNING = (
    "fun holds single-precision numbers, so the answer is that of rounded data. Keep the data in "
    "float64 NumPy arrays, or call jax.config.update('jax_enable_x64', True) before making any"
)


@contextmanager
def with_jax(fun: Callable[[Any], Any], x0: Array) -> Iterator[JointFunction]:
    """Differentiate a function of a JAX array. It is compiled only if the caller has done so.

    JAX converts a function's NumPy data once, to the precision of the first call, and uses that
    copy for as long as any trace of it lives. So traces must not pass into or out of this context.
    """
    jax = require("jax", "jax")
    # Older versions keep this context manager in jax.experimental.
    double = (jax if hasattr(jax, "enable_x64") else require("jax.experimental", "jax")).enable_x64

    def real_part(x: Any) -> tuple[Any, Any]:
        value = jax.numpy.asarray(fun(x))
        return value.real.sum().astype(float), value

    differentiate = jax.grad(real_part, has_aux=True)
    latest = x0

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        nonlocal latest
        with double(True):
            gradient, value = map(np.asarray, differentiate(jax.numpy.array(x)))
        if np.isfinite(value).all():
            _check_precision("jax", value.dtype)
            latest = x
        # JAX returns ∂f/∂Re x − i·∂f/∂Im x, the conjugate of the direction of ascent.
        return value, gradient.conj()

    with double(True):
        trace = _trace(jax, real_part, x0)
        stale = trace is None or _LOW_PRECISION_TYPE.search(trace)
        if stale:
            jax.clear_caches()
            trace = _trace(jax, real_part, x0)
    try:
        _warn_of_low_precision(trace or "")
        yield JointFunction(value_and_gradient)
        if trace is None:  # The branch that matters is the one at the end of the run.
            with double(True):
                _warn_of_low_precision(_trace_one_branch(jax, real_part, latest))
    finally:
        if not jax.config.jax_enable_x64:
            if stale:
                jax.clear_caches()
            elif hasattr(fun, "clear_cache"):
                fun.clear_cache()


def _warn_of_low_precision(trace: str) -> None:
    if _LOW_PRECISION_TYPE.search(trace):
        warnings.warn(_LOW_PRECISION_WARNING, stacklevel=6)


def _trace(jax: Any, fun: Callable[[Any], Any], x: Array) -> str | None:
    try:
        return str(jax.make_jaxpr(lambda x: fun(x))(x))
    except Exception:  # It branches on x, or mixes the precisions. A real fault shows later.
        return None


def _trace_one_branch(jax: Any, fun: Callable[[Any], Any], x: Array) -> str:
    """Evaluate ``fun`` at x, and list the argument types and the parameters of its operations."""
    lines = []

    def process_primitive(self: Any, primitive: Any, args: Any, params: Any) -> Any:
        lines.append(f"{[jax.typeof(arg) for arg in args]} {params.get('jaxpr', '')}")
        return evaluator.process_primitive(primitive, args, params)

    # JAX may change how its interpreters work. That must cost the warning only, not the result.
    with suppress(Exception):
        core = require("jax.extend.core", "jax")
        core = core if hasattr(core, "take_current_trace") else jax.core
        with core.take_current_trace() as evaluator:
            recorder = type(
                "Recorder", (type(evaluator),), {"process_primitive": process_primitive}
            )
        with core.set_current_trace(recorder()):
            fun(jax.numpy.array(x))
    return "\n".join(lines)


@contextmanager
def with_torch(fun: Callable[[Any], Any], x0: Array) -> Iterator[JointFunction]:
    """Differentiate a function of a PyTorch tensor."""
    torch = require("torch", "torch")

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.tensor(x, requires_grad=True)
            value = fun(point)
            gradient = None
            if torch.is_tensor(value) and value.requires_grad:
                _check_precision("torch", value.dtype)
                [gradient] = torch.autograd.grad(value.real.sum(), point, allow_unused=True)
        if gradient is None:
            if isinstance(value, Real) or torch.is_tensor(value):
                constant = validation.array("the objective's value", value, finite=False)
                if not np.isfinite(constant).any():  # x is outside the domain.
                    return constant, np.full_like(x, np.nan)
            raise TypeError(
                "with jac='torch', fun must compute a tensor from its argument by PyTorch "
                f"operations, without .item(), .detach() or NumPy; it returned {value!r}"
            )
        return value.numpy(force=True), gradient.numpy(force=True)

    yield JointFunction(value_and_gradient)


def _check_precision(library: str, dtype: object) -> None:
    if not str(dtype).endswith(("float64", "complex128")):
        raise TypeError(f"with jac={library!r}, fun must compute in float64, but returned {dtype}")
