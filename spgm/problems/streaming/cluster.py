"""The same reduction as a Dask graph, for whatever scheduler the caller has set."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from spgm.core.containers import is_dask, is_stored
from spgm.core.extras import require
from spgm.core.progress import persisted
from spgm.problems.streaming.sources import MOST_ENTRIES, slabs
from spgm.problems.streaming.triangles import FAN_IN, condense, leaf_width
from spgm.protocols import Array


def condense_with_dask(
    A: Any, B: Any, weights: Any, start: int, advance: Callable[[int], object]
) -> Array:
    """Return what `condense` does, and call ``advance`` with the samples of each chunk done."""
    da = require("dask.array", "dask")
    rows = 2 * A.shape[0]
    sources = [A, B] if weights is None else [A, B, weights]
    edges = _edges([value.chunks[-1] for value in sources if is_dask(value)], rows)
    widths = tuple(last - first for first, last in pairwise(edges))
    # Each chunk is condensed where it is read, since tsqr would also form its Q.
    condensed = da.map_blocks(
        _condense_chunk,
        da.from_array(start + np.array(edges[:-1]), chunks=1),
        *(_chunked(da, value, edges, widths) for value in sources),
        chunks=((rows,), tuple(min(width, rows) for width in widths)),
        meta=np.empty((0, 0), complex if "c" in (A.dtype.kind, B.dtype.kind) else float),
    )
    if A.shape[1] > rows:
        L = da.linalg.tsqr(condensed.T.rechunk((FAN_IN * rows, rows), method="tasks"))[1].T
    else:
        L = condensed
    return _compute(L, condensed[:1].map_blocks(np.copy), widths, advance)


def _edges(chunkings: list[tuple[int, ...]], rows: int) -> list[int]:
    """Cut the samples where the chunks end, but into pieces neither tiny nor huge."""
    ends = sorted({int(end) for chunks in chunkings for end in np.cumsum(chunks)})
    least = leaf_width(rows)
    most = max(MOST_ENTRIES // rows, least)
    edges = [0]
    for end in ends:
        start = edges[-1]
        if end - start >= least or end == ends[-1]:
            parts = -((start - end) // most)
            edges += [start + (end - start) * (part + 1) // parts for part in range(parts)]
    return edges


def _chunked(da: Any, value: Any, edges: list[int], widths: tuple[int, ...]) -> Any:
    """Return ``value`` as a Dask array with whole samples in each chunk."""
    chunks = (*((size,) for size in value.shape[:-1]), widths)
    if is_dask(value):
        return value.rechunk(chunks, method="tasks")
    if is_stored(value):
        return da.from_array(value, chunks, name=False)
    # Views, because from_array would copy the whole of it, even of a memory map.
    name, rows = f"samples-{uuid4().hex}", len(value.shape) - 1
    graph = {
        (name, *(0,) * rows, i): value[*(slice(None),) * rows, start:stop]
        for i, (start, stop) in enumerate(pairwise(edges))
    }
    return da.Array(graph, name, chunks, dtype=value.dtype)


def _condense_chunk(start: Array, A: Any, B: Any, weights: Any = None) -> Array:
    return condense(slabs(A, B, weights, int(start[0])))


def _compute(
    L: Any, ticks: Any, widths: tuple[int, ...], advance: Callable[[int], object]
) -> Array:
    """Compute L. Each small chunk of ``ticks`` is ready when its samples have been read."""

    def done(key: Any) -> None:
        if isinstance(key, tuple) and key[0] == ticks.name:
            advance(widths[key[-1]])

    return np.asarray(persisted([L], [ticks], done)[0].compute())
