"""Arrays that are read a slice at a time, and the checks on what comes out of them."""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spgm.core import containers, labels, validation
from spgm.core.containers import is_dask, is_sparse, is_stored, lazy
from spgm.problems.streaming.tsqr import leaf_width
from spgm.protocols import Array

READ_ENTRIES = 2**21
"""Entries of [A; B] in one read: 16 MB, so that each row of a file comes in a long run."""
MAX_READ_ENTRIES = 2**24
"""How far a read may grow to match the chunks in which the data is stored."""


def is_streamed(value: object) -> bool:
    """Tell whether ``value`` is mapped, stored in HDF5 or Zarr, sparse, or held by Dask."""
    if value is None or (type(value) is np.ndarray and value.base is None):
        return False
    on_disk = _mapping(value) is not None or is_stored(value)
    return on_disk or is_sparse(value) or is_dask(lazy(value))


def _mapping(value: object) -> Any:
    """Return the `numpy.memmap` that ``value`` is a view of, or None."""
    while isinstance(value, np.ndarray):
        if isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap):
            return value
        value = value.base
    return None


def as_source(name: str, value: Any, ndim: int) -> Any:
    """Return ``value`` in a form that can be sliced by sample, without reading it."""
    value = lazy(value)
    if not (is_streamed(value) or (isinstance(value, np.ndarray) and value.dtype != object)):
        value = validation.array(name, value, finite=False)
    if len(value.shape or ()) != ndim:
        kind = "a two-dimensional matrix" if ndim == 2 else "a vector, with one entry per sample"
        raise ValueError(f"{name} must be {kind}, but its shape is {value.shape}")
    containers.check_shape_known(name, value)
    if value.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not values of type {value.dtype}")
    if is_sparse(value):
        # Any other format would be searched from end to end for each slice.
        return value.tocsc() if ndim == 2 else value.toarray()
    return containers.in_chunks(name, value) if is_dask(value) else value


def as_source_pair(A: Any, B: Any) -> tuple[Any, Any]:
    """Return A and B as sources of one shape."""
    labels.agreed({"A": A, "B": B})
    A, B = as_source("A", A, 2), as_source("B", B, 2)
    validation.same_shape(A.shape, B.shape)
    return A, B


class BlockLabels:
    """Checks the labels of each block against those of earlier blocks, and of the weights."""

    def __init__(self, weights: object) -> None:
        self.rows: list[Any] = [None, None]
        """The variables of A and of B, from the first block that names them."""
        self._weights = labels.along(weights, 0)
        self._samples: list[Any] = []

    def add(self, A: object, B: object, count: int) -> None:
        """Take in the next block, which has ``count`` samples."""
        found = [labels.along(A, 0), labels.along(B, 0)]
        named = zip(("A", "B", "earlier A", "earlier B"), found + self.rows, strict=True)
        labels.check_same_order((f"the rows of {name}", rows) for name, rows in named)
        self.rows = list(map(labels.first, self.rows, found))
        if self._weights is not None:
            samples = labels.first(labels.along(A, 1), labels.along(B, 1))
            # A later block that counts from 0 again says nothing of its place.
            if samples is None or (self._samples and labels.count_from(samples) == 0):
                samples = [None] * count
            self._samples.extend(samples)

    def check_weights(self) -> None:
        """Refuse weights that do not line up with the samples of all blocks."""
        labels.check_same_order([("the samples", self._samples), ("weights", self._weights)])


def checked_pairs(
    pairs: Iterable[Any], weights: Any, names: BlockLabels
) -> Iterator[tuple[Any, Any, Any, int]]:
    """Yield each pair that has samples, with its weights and the position of its first sample."""
    start = 0
    n = None
    for number, pair in enumerate(pairs):
        try:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"expected a pair (A_block, B_block), not {pair!r:.60}")
            if np.isscalar(pair[0]):
                raise TypeError("B is missing: give A and B, or pairs of blocks, not one matrix")
            A, B = as_source_pair(*pair)
            n = A.shape[0] if n is None else n
            stop = start + A.shape[1]
            if A.shape[0] != n:
                raise ValueError(f"A and B have {A.shape[0]} rows, but earlier blocks have {n}")
            names.add(pair[0], pair[1], A.shape[1])
            if weights is not None and stop > len(weights):
                raise ValueError(f"weights has only {len(weights)} entries, for {stop} samples")
        except (TypeError, ValueError) as error:
            where = f"in block {number}, which starts at sample {start}"
            raise type(error)(f"{where}: {error}") from None
        if 0 not in A.shape:
            yield A, B, None if weights is None else weights[start:stop], start
        start = stop
    if not (n and start):
        raise ValueError("the blocks hold no samples; an iterator can be read only once")
    if weights is not None and start != len(weights):
        raise ValueError(f"weights has {len(weights)} entries, but there are {start} samples")
    names.check_weights()


def weighted_blocks(
    A: Any, B: Any, weights: Any, start: int, unused_rows: Sequence[int]
) -> Iterator[Array]:
    """Yield the weighted [A; B] in new arrays of bounded size. Errors count from ``start``.

    B counts as zero in its ``unused_rows``, and in the samples that have no weight.
    """
    n, m = A.shape
    width = max(READ_ENTRIES // (2 * n), leaf_width(2 * n))
    for value in (A, B):
        # A whole chunk is unpacked for each read that touches it.
        if is_stored(value) and value.chunks and 2 * n * value.chunks[1] <= MAX_READ_ENTRIES:
            width = max(width // value.chunks[1], 1) * value.chunks[1]
    dtype = complex if "c" in (A.dtype.kind, B.dtype.kind) else float
    for first in range(0, m, width):
        part = slice(first, min(first + width, m))
        place = start + first
        M: Array = np.empty((2 * n, part.stop - first), dtype)
        _read("A", A, part, M[:n])
        _read("B", B, part, M[n:])
        M[[n + row for row in unused_rows if row < n]] = 0
        if weights is not None:
            w = _read_weights(weights, part, place)
            M[n:, w == 0] = 0
        _all_finite("A", M[:n], place)
        _all_finite("B", M[n:], place)
        if weights is not None:
            with np.errstate(over="ignore", invalid="ignore"):  # It shows in the result.
                M *= w
        yield M


def columns(value: Any, part: slice) -> Any:
    """Return some of the samples: columns of a matrix, or entries of the weights."""
    return value[:, part] if len(value.shape) == 2 else value[part]


def _read(name: str, value: Any, part: slice, out: Array) -> None:
    piece = containers.unmasked(columns(value, part), name)
    out[...] = piece.toarray() if is_sparse(piece) else piece
    # Pages of a map count as this process's memory until it lets go of them. A copy-on-write
    # map must keep them: the caller's changes exist nowhere else.
    mapping = _mapping(value)
    if mapping is not None and mapping.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        with suppress(OSError):  # Locked pages stay.
            mapping.base.madvise(mmap.MADV_DONTNEED)


def _read_weights(weights: Any, part: slice, place: int) -> Array:
    w = np.empty(part.stop - part.start)
    _read("weights", weights, part, w)
    _all_finite("weights", w, place)
    if w.min() < 0:
        i = int(np.argmax(w < 0))
        raise ValueError(f"weights must not be negative, but weights[{place + i}] is {w[i]:g}")
    return w


def _all_finite(name: str, x: Array, place: int) -> None:
    """Refuse NaN and infinity in a slice whose first sample is number ``place``."""
    finite = np.isfinite(x)
    if not finite.all():
        sample, *row = (int(i) for i in np.argwhere(~finite.T)[0])
        raise validation.not_finite(name, [*row, place + sample], x[*row, sample])
