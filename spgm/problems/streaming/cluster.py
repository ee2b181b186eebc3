"""The tall-and-skinny QR as a Dask graph, for whatever scheduler the caller has set."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from spgm.core.containers import is_dask, is_stored
from spgm.core.extras import require
from spgm.core.progress import persisted
from spgm.problems.streaming.sources import MAX_READ_ENTRIES, columns, weighted_blocks
from spgm.problems.streaming.tsqr import SETTINGS, gram_factor, leaf_width
from spgm.protocols import Array


def gram_factor_with_dask(
    A: Any,
    B: Any,
    weights: Any,
    start: int,
    unused_rows: Sequence[int],
    advance: Callable[[int], object],
) -> Array:
    """Return what `gram_factor` does, and call ``advance`` with the samples of each chunk done."""
    da = require("dask.array", "dask")
    rows = 2 * A.shape[0]
    sources = [A, B] if weights is None else [A, B, weights]
    edges = _chunk_edges([value.chunks[-1] for value in sources if is_dask(value)], rows)
    widths = tuple(last - first for first, last in pairwise(edges))
    # Each chunk is factorised where it is read, since tsqr would also form its Q.
    factors = da.map_blocks(
        partial(_factor_chunk, unused_rows),
        da.from_array(start + np.array(edges[:-1]), chunks=1),
        *(_as_dask_array(da, value, edges, widths) for value in sources),
        chunks=((rows,), tuple(min(width, rows) for width in widths)),
        meta=np.empty((0, 0), complex if "c" in (A.dtype.kind, B.dtype.kind) else float),
    )
    L = factors
    if A.shape[1] > rows:
        L = da.linalg.tsqr(factors.T.rechunk((SETTINGS.fan_in * rows, rows), method="tasks"))[1].T
    # Each small chunk of these markers is ready when its samples have been read.
    markers = factors[:1].map_blocks(np.copy)

    def done(key: Any) -> None:
        if isinstance(key, tuple) and key[0] == markers.name:
            advance(widths[key[-1]])

    return np.asarray(persisted([L], [markers], done)[0].compute())


def _chunk_edges(chunkings: list[tuple[int, ...]], rows: int) -> list[int]:
    """Cut the samples where the chunks end, but into pieces neither tiny nor huge."""
    ends = sorted({int(end) for chunks in chunkings for end in np.cumsum(chunks)})
    least = leaf_width(rows)
    most = max(MAX_READ_ENTRIES // rows, least)
    edges = [0]
    for end in ends:
        start = edges[-1]
        if end - start >= least or end == ends[-1]:
            parts = math.ceil((end - start) / most)
            edges += [start + (end - start) * (part + 1) // parts for part in range(parts)]
    return edges


def _as_dask_array(da: Any, value: Any, edges: list[int], widths: tuple[int, ...]) -> Any:
    """Return ``value`` as a Dask array with whole samples in each chunk."""
    chunks = (*((size,) for size in value.shape[:-1]), widths)
    if is_dask(value):
        return value.rechunk(chunks, method="tasks")
    if is_stored(value):
        return da.from_array(value, chunks, name=False)
    # Views, because from_array would copy the whole of it, even of a memory map.
    name = f"samples-{uuid4().hex}"
    key = (name, 0) if value.ndim == 2 else (name,)
    parts = [slice(start, stop) for start, stop in pairwise(edges)]
    graph = {(*key, i): columns(value, part) for i, part in enumerate(parts)}
    return da.Array(graph, name, chunks, dtype=value.dtype)


def _factor_chunk(
    unused_rows: Sequence[int], start: Array, A: Any, B: Any, weights: Any = None
) -> Array:
    return gram_factor(weighted_blocks(A, B, weights, int(start[0]), unused_rows))
