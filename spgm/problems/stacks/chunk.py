"""One chunk of a stack: all problems together where that works, and the rest one by one."""

import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spgm.core import validation
from spgm.core.driver import held_warnings, out_of_time
from spgm.numerics.douglas_rachford import Fields
from spgm.problems.stacks.operands import Tile, shape_of
from spgm.protocols import Array
from spgm.result import ConvergenceWarning, Result, Status, scalars

# A problem that is not done after so many steps together is better off alone.
MOST_STEPS = 60

Alarms = dict[type[Warning], str]
"""The first warning of each kind."""


class Batch(NamedTuple):
    """What was found together. The ``fields`` of the problems that are not ``fit`` are void."""

    fields: Fields
    fit: Array
    proven: Array
    proof: str


@dataclass(frozen=True)
class Job:
    """How to solve the problems of a stack. Both functions take its arrays as keywords.

    ``one`` is the function for a single problem. ``together`` takes arrays with one leading axis,
    of the length 1 or the chunk's, and ``is_last`` for `iterate_together`. A problem makes it
    hold about ``entries`` numbers in each of its arrays.
    """

    one: Callable[..., Any]
    together: Callable[..., Batch] | None
    entries: int


class Limits(NamedTuple):
    """The iterations of each problem, and the time of the call, which ends at ``deadline``."""

    max_iter: int
    time_limit: float | None
    deadline: float

    def is_last(self, nit: int) -> bool:
        return nit >= min(self.max_iter, MOST_STEPS) or time.time() >= self.deadline


def solve_chunk(
    job: Job,
    limits: Limits,
    parts: dict[str, Any],
    cores: dict[str, int],
    tile: Tile,
    advance: Callable[[int], object],
) -> tuple[Fields, Alarms]:
    """Solve the problems of a tile, whose arrays are ``parts``, in the order of their indices."""
    shape = shape_of(tile)
    arrays = {name: _flat(name, part, cores[name], shape) for name, part in parts.items()}
    count, fields, alarms = math.prod(shape), Fields(), Alarms()
    alone = np.arange(count)
    if job.together is not None:
        with np.errstate(all="ignore"):
            batch = job.together(**arrays, is_last=limits.is_last)
        fields, alone = _settled(batch, limits)
        advance(count - len(alone))
    for i in alone.tolist():
        index = [
            int(j) + part.start for j, part in zip(np.unravel_index(i, shape), tile, strict=True)
        ]
        own = {name: array[min(i, len(array) - 1)] for name, array in arrays.items()}
        try:
            with held_warnings() as held:
                result = job.one(**own, max_iter=limits.max_iter, time_limit=_left(limits))
        except ValueError as error:
            leading = {name: parts[name].ndim - cores[name] for name in parts}
            error.args = (f"in problem {index}: {_with_index(str(error), index, leading)}",)
            raise
        for kind, message in held:
            if kind is not ConvergenceWarning:
                alarms.setdefault(kind, f"In problem {index}, and perhaps others: {message}")
        _enter(fields, i, count, result, limits)
        advance(1)
    return fields, alarms


def _flat(name: str, part: Any, core: int, shape: tuple[int, ...]) -> Array:
    """Return an array with one leading axis, of the length 1 if all problems share it."""
    array = validation.array(name, part, finite=False)
    own = array.shape[array.ndim - core :]
    shared = array.size == math.prod(own)
    return (array if shared else np.broadcast_to(array, shape + own)).reshape(-1, *own)


def _settled(batch: Batch, limits: Limits) -> tuple[Fields, Array]:
    """Return the fields with their statuses, and the problems that are still to be solved."""
    proven, fields = batch.proven & batch.fit, batch.fields
    late = out_of_time(limits.time_limit or 0.0)
    fields["status"] = np.array([late.status, Status.CONVERGED])[proven.astype(int)]
    fields["message"] = np.array([late.message, batch.proof], object)[proven.astype(int)]
    fields |= {name: fields["nit"].copy() for name in ("nfev", "njev", "nproj")}
    return fields, np.flatnonzero(~(batch.fit if _left(limits) == 0 else proven))


def _left(limits: Limits) -> float | None:
    return None if limits.time_limit is None else max(limits.deadline - time.time(), 0.0)


def _enter(fields: Fields, i: int, count: int, result: Result, limits: Limits) -> None:
    found = scalars(result) | {"x": result.x}
    if (loadings := getattr(result, "loadings", None)) is not None:
        found["loadings"] = loadings
    if result.status is Status.TIME_LIMIT:
        found["message"] = out_of_time(limits.time_limit or 0.0).message
    for name, value in found.items():
        value = math.nan if value is None else value
        if name not in fields:
            dtype = object if isinstance(value, str | Status) else np.asarray(value).dtype
            whole = name in ("nit", "nfev", "njev", "nproj", "rank")
            dtype = dtype if whole or dtype is object else np.result_type(dtype, float)
            fields[name] = np.empty((count, *np.shape(value)), dtype)
        fields[name][i] = value


def _with_index(text: str, index: list[int], leading: dict[str, int]) -> str:
    """Turn each mention of an entry, such as B[0, 2], into its place in the stack."""

    def entry(match: re.Match[str]) -> str:
        own = index[len(index) - leading[match[1]] :]
        return f"{match[1]}[{''.join(f'{i}, ' for i in own)}"

    return re.sub(rf"\b({'|'.join(leading)})\[(?=\d)", entry, text)
