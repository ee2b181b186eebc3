"""Checks at the public boundary. Each error names the argument and shows the value."""

import math
import numbers
from typing import Any

import numpy as np

from spgm.core import containers
from spgm.core.linalg import inner, norm
from spgm.protocols import Array


def array(name: str, value: object, *, finite: bool = True) -> Array:
    """Return ``value`` as a non-empty float64 or complex128 array, without a needless copy."""
    if type(value) is not np.ndarray:
        value = containers.plain(name, value)
    elif value.dtype == np.float64 and value.size and not finite:
        return value
    try:
        x = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if x.dtype == object:
        for entry in x.flat:
            if not _is_number(entry, numbers.Number | np.bool_):
                raise TypeError(f"{name} must be a dense array of numbers, but holds {entry!r}")
        is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in x.flat)
        x = x.astype(complex if is_complex else float)
    if x.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not values of type {x.dtype}")
    if x.size == 0:
        raise ValueError(f"{name} is empty: its shape is {x.shape}")
    x = x.astype(np.complex128 if x.dtype.kind == "c" else np.float64, copy=False)
    if finite:
        all_finite(name, x)
    return x


def all_finite(name: str, x: Array) -> None:
    """Refuse an array that holds NaN or infinity, and say where."""
    if x.flags.forc:  # A finite ‖x‖² shows in one pass, without a copy, that all entries are.
        flat = x.ravel("K")
        if math.isfinite(inner(flat, flat)):
            return
    bad = ~np.isfinite(x)
    if bad.any():
        index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), x.shape))
        raise not_finite(name, list(index), x[index])


def not_finite(name: str, index: list[int], value: complex) -> ValueError:
    """Return the error for an entry that is NaN or infinite."""
    kind = "NaN" if np.isnan(value) else "infinite"
    return ValueError(f"{name} must be finite, but {name}{index or ''} is {kind}")


def finite_norm(name: str, x: Array) -> float:
    """Return ‖x‖, and refuse NaN and infinity in the same pass."""
    size = norm(x)
    if not math.isfinite(size):
        all_finite(name, x)
        raise ValueError(f"the norm of {name} overflows; change its units")
    return size


def weights(value: object, *shapes: tuple[int, ...]) -> Array:
    """Return non-negative weights of one of the given shapes, not all zero."""
    w = array("weights", value)
    if w.dtype.kind == "c":
        raise TypeError("weights must be real, but they are complex")
    if w.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"weights must have the shape {allowed}, not {w.shape}")
    if w.min() < 0:
        raise ValueError(f"weights must not be negative, but the least is {w.min():g}")
    if not w.any():
        raise ValueError("weights are all zero, which leaves nothing to fit")
    return w


def matrix(name: str, value: object, *, square: bool = False, finite: bool = True) -> Array:
    """Return ``value`` as a two-dimensional `array`."""
    M = array(name, value, finite=finite)
    if M.ndim != 2 or (square and M.shape[0] != M.shape[1]):
        kind = "square" if square else "two-dimensional"
        raise ValueError(f"{name} must be a {kind} matrix, but its shape is {M.shape}")
    return M


def point(name: str, value: object, shape: tuple[int, ...], data: str) -> Array:
    """Return an argument as an `array` of the shape that the named data call for, finite or not."""
    x = array(name, value, finite=False)
    if x.shape != shape:
        raise ValueError(f"{name} must have the shape {shape} to fit {data}, not {x.shape}")
    return x


def start(x0: object, n: int, dtype: np.dtype, data: str) -> Array:
    """Return the n×n matrix to start from, in the type that the named data call for."""
    X = point("x0", matrix("x0", x0), (n, n), data)
    if not np.can_cast(X.dtype, dtype):
        raise ValueError(f"x0 is complex, but {data} are real")
    return X.astype(dtype)


def same_shape(A_shape: tuple[int, ...], B_shape: tuple[int, ...]) -> None:
    """Refuse Procrustes data whose shapes differ."""
    if A_shape != B_shape:
        raise ValueError(f"A and B must have the same shape, but A is {A_shape} and B is {B_shape}")


def number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> float:
    """Return ``value`` as a finite float within the given limits."""
    value = _scalar(name, value)
    if isinstance(value, bool) or not _is_number(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    x = float(value)
    if not (above < x < below and at_least <= x <= at_most):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        terms = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
        raise ValueError(f"{name} must be {' and '.join(['finite', *terms])}, not {x!r}")
    return x


def setting(owner: object, name: str, **limits: float) -> None:
    """Check a `number` that is a field of a frozen dataclass, and keep it as a plain number."""
    value = getattr(owner, name)
    checked = number(name, value, **limits)
    object.__setattr__(owner, name, value if type(value) is int else checked)


def count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Return ``value`` as an integer that is not too small."""
    if isinstance(value, bool) or not _is_number(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, not {value}")
    return int(value)


def count_setting(owner: object, name: str, at_least: int = 1) -> None:
    """Check a `count` that is a field of a frozen dataclass, and keep it as a Python integer."""
    object.__setattr__(owner, name, count(name, getattr(owner, name), at_least=at_least))


def _is_number(value: object, kind: Any) -> bool:
    """Test for a kind of number. NumPy counts a duration as an integer, whatever its unit."""
    return isinstance(value, kind) and not isinstance(value, np.timedelta64)


def _scalar(name: str, value: object) -> object:
    """Return the number in an array without axes, as reductions in JAX, PyTorch or xarray give."""
    if getattr(value, "shape", None) != () or isinstance(value, numbers.Number):
        return value
    entry = np.asarray(containers.plain(name, value))
    return value if entry.dtype.kind in "mM" else entry.item()


def flag(name: str, value: object) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def has_methods(name: str, value: object, *methods: str) -> None:
    """Refuse an object that does not follow its protocol."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance, not the class: write {value.__name__}(...)")
    for method in methods:
        if not containers.has_method(value, method):
            raise TypeError(f"{name} needs a method {method}(), which {value!r} lacks")
