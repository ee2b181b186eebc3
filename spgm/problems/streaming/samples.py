"""`compress_samples`, from arrays or from an iterable of blocks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from spgm.core.containers import is_dask
from spgm.core.labels import check_aligned
from spgm.core.progress import Progress, check_progress, counter
from spgm.problems.streaming import sources
from spgm.problems.streaming.cluster import gram_factor_with_dask
from spgm.problems.streaming.sources import BlockLabels
from spgm.problems.streaming.tsqr import gram_factor
from spgm.protocols import Array


def compress_samples(
    A: Any, B: Any = None, *, weights: Any = None, progress: Progress = False
) -> tuple[Array, Array]:
    """Return A2 and B2 with at most 2n columns, such that ‖X·A2 − B2‖ = ‖XA − B‖ for every X.

    They come from the R factor of a QR decomposition of the samples, built in one pass. Unlike
    AAᴴ and BAᴴ, they keep the condition number of A.

    Parameters
    ----------
    A, B
        n×m arrays, memory maps, HDF5 or Zarr arrays, sparse matrices or Dask arrays, in any
        mixture. Or leave B out, and give an iterable of pairs ``(A_block, B_block)`` of n rows.
    weights
        m non-negative numbers that multiply the columns of A and B. Where one is zero, that
        column of B may hold NaN.
    progress
        True shows a bar over the samples. "auto" shows it on a terminal, after a second.

    Examples
    --------
    >>> A2, B2 = compress_samples((np.eye(2), 3 * np.eye(2)) for _ in range(50))
    >>> A2.shape, round(float(np.linalg.norm(A2 - B2)), 12)
    ((2, 4), 20.0)
    """
    return compress(A, B, weights, progress, BlockLabels(weights))


def compress(
    A: Any,
    B: Any,
    weights: Any,
    progress: Progress,
    names: BlockLabels,
    unused_rows: Sequence[int] = (),
) -> tuple[Array, Array]:
    """Compress the samples, and leave the labels of their variables in ``names``.

    The ``unused_rows`` of B become zero, whatever they hold.
    """
    check_progress(progress)
    check_aligned(("A", A, 1), ("B", B, 1), ("weights", weights, 0))
    if weights is not None:
        weights = sources.as_source("weights", weights, 1)
        if weights.dtype.kind == "c":
            raise TypeError(f"weights must be real, not of type {weights.dtype}")
    if B is None:
        L = _from_pairs(A, weights, unused_rows, progress, names)
    else:
        L = _from_arrays(A, B, weights, unused_rows, progress)
    if not np.isfinite(L).all():
        raise ValueError("the norm of the weighted samples overflows; scale A and B, or weights")
    n = len(L) // 2
    return np.ascontiguousarray(L[:n]), np.ascontiguousarray(L[n:])


def _from_arrays(
    A: Any, B: Any, weights: Any, unused_rows: Sequence[int], progress: Progress
) -> Array:
    A, B = sources.as_source_pair(A, B)
    m = A.shape[1]
    if 0 in A.shape:
        raise ValueError(f"A is empty: its shape is {A.shape}")
    if weights is not None and len(weights) != m:
        raise ValueError(f"weights has {len(weights)} entries, but there are {m} samples")
    with counter(progress, m, " samples") as advance:
        return gram_factor(_blocks(A, B, weights, 0, unused_rows, advance))


def _from_pairs(
    pairs: Any, weights: Any, unused_rows: Sequence[int], progress: Progress, names: BlockLabels
) -> Array:
    if hasattr(pairs, "shape") or isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise TypeError(
            "B is missing: give A and B, or an iterable of pairs (A_block, B_block), "
            f"not one {type(pairs).__name__}"
        )
    with counter(progress, None if weights is None else len(weights), " samples") as advance:
        checked = sources.checked_pairs(pairs, weights, names)
        return gram_factor(M for pair in checked for M in _blocks(*pair, unused_rows, advance))


def _blocks(
    A: Any,
    B: Any,
    weights: Any,
    start: int,
    unused_rows: Sequence[int],
    advance: Callable[[int], object],
) -> Iterator[Array]:
    """Yield blocks that together stand for the weighted [A; B]."""
    if any(map(is_dask, (A, B, weights))):
        yield gram_factor_with_dask(A, B, weights, start, unused_rows, advance)
        return
    for M in sources.weighted_blocks(A, B, weights, start, unused_rows):
        yield M
        advance(M.shape[1])
