"""A stack in chunks of bounded size: in this process, or block by block under Dask."""

import math
import time
from collections.abc import Callable, Iterable
from itertools import pairwise, product
from typing import Any

import numpy as np

from spgm.core.containers import is_dask
from spgm.core.driver import Controls, warn
from spgm.core.extras import require
from spgm.core.labels import Axes
from spgm.core.progress import counter, persisted
from spgm.numerics.douglas_rachford import Fields
from spgm.problems.stacks.chunk import Alarms, Job, Limits, solve_chunk
from spgm.problems.stacks.operands import Operands, Tile, cut, shape_of, tiles
from spgm.result import ConvergenceWarning, Status
from spgm.stack_result import StackResult

# The entries of one array of a chunk. The few dozen arrays of a step then stay in the cache.
CHUNK = 2**16

Solved = tuple[Tile, Fields, Alarms]


def solve_stack(job: Job, operands: Operands, controls: Controls, axes: Axes) -> StackResult:
    """Solve every problem, and warn once. ``axes`` are the labels of one x."""
    limit = controls.time_limit
    limits = Limits(controls.max_iter, limit, math.inf if limit is None else time.time() + limit)
    whole = tuple(slice(0, n) for n in operands.shape)
    with counter(controls.progress, math.prod(operands.shape), " problems") as advance:
        if any(map(is_dask, operands.values.values())):
            _, fields, alarms = _joined(whole, _with_dask(job, limits, operands, advance))
        else:
            _, fields, alarms = _block(job, limits, operands.values, operands.cores, whole, advance)
    result = StackResult(**fields, labels=(*operands.axes, *(None, None, *axes)[-2:]))
    for kind, message in alarms.items():
        warn(message, kind)
    if (result.status[~result.converged] != Status.CALLBACK).any():
        warn(result.failures(), ConvergenceWarning)
    return result


def _block(
    job: Job,
    limits: Limits,
    values: dict[str, Any],
    cores: dict[str, int],
    block: Tile,
    advance: Callable[[int], object] = int,
) -> Solved:
    """Solve a block of the stack, whose arrays are ``values``."""

    def solved(local: Tile) -> Solved:
        parts = {k: cut(v, v.shape[: v.ndim - cores[k]], local) for k, v in values.items()}
        tile = _moved(local, block, 1)
        return tile, *solve_chunk(job, limits, parts, cores, tile, advance)

    return _joined(block, map(solved, tiles(shape_of(block), max(CHUNK // job.entries, 1))))


def _joined(block: Tile, parts: Iterable[Solved]) -> Solved:
    """Put the fields of each tile in their place, as they come."""
    fields, alarms = Fields(), Alarms()
    for tile, found, new in parts:
        leading = found["fun"].ndim
        for name, values in found.items():
            own = values.shape[leading:]
            if name not in fields:
                fields[name] = np.empty(shape_of(block) + own, values.dtype)
            fields[name][_moved(tile, block, -1)] = values.reshape(shape_of(tile) + own)
        alarms = new | alarms
    return block, fields, alarms


def _with_dask(
    job: Job, limits: Limits, operands: Operands, advance: Callable[[int], object]
) -> Iterable[Solved]:
    """Cut the stack wherever a chunk of any Dask array ends, and make each block a task."""
    dask, shape = require("dask", "dask"), operands.shape
    spread = {name: value for name, value in operands.values.items() if is_dask(value)}
    edges = [{0, n} for n in shape]
    for name, value in spread.items():
        first = len(shape) - len(operands.leading(name))
        for axis, n in enumerate(operands.leading(name)):
            edges[first + axis].update(np.cumsum(value.chunks[axis]).tolist() if n > 1 else ())
    cuts = [[slice(*pair) for pair in pairwise(sorted(ends))] for ends in edges]
    for name, value in spread.items():
        own = zip(operands.leading(name), cuts[-len(operands.leading(name)) :], strict=True)
        chunks = [shape_of(tuple(parts)) if n > 1 else -1 for n, parts in own]
        blocks = value.rechunk((*chunks, *[-1] * operands.cores[name])).to_delayed()
        spread[name] = np.broadcast_to(blocks[..., *[0] * operands.cores[name]], [*map(len, cuts)])

    tasks, sizes = [], {}
    shared = dask.delayed((job, limits), traverse=False)
    for place, block in zip(np.ndindex(*map(len, cuts)), product(*cuts), strict=True):
        values = [
            spread[name][place] if name in spread else cut(value, operands.leading(name), block)
            for name, value in operands.values.items()
        ]
        tasks.append(dask.delayed(_task)(shared, operands.cores, block, *values))
        sizes[tasks[-1].key] = math.prod(shape_of(block))
    done = persisted([], tasks, lambda key: advance(sizes.get(key, 0)))
    return list(dask.compute(*done))


def _task(shared: tuple[Job, Limits], cores: dict[str, int], block: Tile, *values: Any) -> Solved:
    return _block(*shared, dict(zip(cores, values, strict=True)), cores, block)


def _moved(tile: Tile, by: Tile, sign: int) -> Tile:
    shifts = (sign * part.start for part in by)
    return tuple(slice(p.start + k, p.stop + k) for p, k in zip(tile, shifts, strict=True))
