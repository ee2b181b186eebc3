"""The labels of a user's data: to check that things line up, to name entries, and to hand back."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import numpy as np

from spgm.core import containers

Axes = tuple[Any, ...]
"""For each axis a sequence of labels, or None."""

BY_POSITION = "pass arrays without labels"
"""How to pair things by position on purpose, as for a lag."""


class NamedAxes(tuple[Any, ...]):
    """`Axes` that also have xarray's names for their dimensions, or None. A slice keeps them."""

    dims: tuple[Hashable, ...]

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _with_dims(found, self.dims[key]) if isinstance(key, slice) else found


class DefaultName(str):
    """The name dim_k that xarray gives axis k of an array without names. It is only a position."""


def _with_dims(axes: Iterable[Any], dims: Sequence[Hashable]) -> Axes:
    if all(name is None for name in dims):
        return tuple(axes)
    result = NamedAxes(axes)
    result.dims = tuple(dims)
    return result


def _dims(axes: Axes) -> tuple[Hashable, ...]:
    return axes.dims if isinstance(axes, NamedAxes) else (None,) * len(axes)


class HasLabels:
    """Something of spgm's own that knows labels. An objective or a set knows those of x."""

    axes: Axes = ()


@dataclass(frozen=True, eq=False)
class Labelled(HasLabels):
    """An array with labels, for callers that have no data frame."""

    values: Any
    axes: Axes = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self.values, dtype, copy=copy)


def of(value: Any) -> Axes:
    """Return the labels of a frame, an xarray, a table, a `HasLabels` or a list of them, if any."""
    if value is None or type(value) is np.ndarray:
        return ()
    if isinstance(value, HasLabels):
        return value.axes
    if isinstance(value, list | tuple):
        return _of_list(value)
    if containers.is_pandas(value):
        return tuple(value.axes)
    if hasattr(type(value), "dims") and hasattr(type(value), "indexes"):
        dims = tuple(value.dims)
        numbered = tuple(DefaultName(f"dim_{k}") for k in range(len(dims)))
        return _with_dims(map(value.indexes.get, dims), numbered if dims == numbered else dims)
    columns = containers.column_names(value)
    return () if columns is None else (None, columns)


def _of_list(items: Sequence[Any]) -> Axes:
    """Return the labels that the items share, and refuse items that do not line up."""
    # A list of lists may be one of pairs of blocks, which is no array.
    if not items or isinstance(items[0], list | tuple) or not of(items[0]):
        return ()
    found = list(map(of, items))
    for i, axes in enumerate(found):
        if not same_axes(found[0], axes):
            agreed({"item 0 of a list": items[0], f"item {i}": items[i]})
    return stacked(shared(found), 1)


def stacked(axes: Axes, count: int) -> Axes:
    """Return the labels, if there are any, behind ``count`` leading axes that have none."""
    blank = (None,) * count
    return _with_dims(blank + axes, blank + _dims(axes)) if axes else ()


def shared(found: Sequence[Axes]) -> Axes:
    """Return the first of several labellings, with None for each axis on which another differs."""
    kept = [
        labels if all(i < len(axes) and same(labels, axes[i]) for axes in found) else None
        for i, labels in enumerate(found[0])
    ]
    return _with_dims(kept, _dims(found[0]))


def along(value: Any, axis: int) -> Any:
    """Return the labels of one axis, or None."""
    axes = of(value)
    return axes[axis] if 0 <= axis < len(axes) else None


def first(*candidates: Any) -> Any:
    """Return the first labels that are there."""
    for labels in candidates:
        if labels is not None:
            return labels
    return None


def completed(rows: Any, columns: Any) -> Axes:
    """Return the labels of a square matrix, where an axis without any takes the other's."""
    return first(rows, columns), first(columns, rows)


def of_square(value: Any) -> Axes:
    """Return the labels of a matrix whose two axes stand for the same variables."""
    return completed(along(value, 0), along(value, 1))


def label(axes: Axes, axis: int, index: int) -> Any:
    """Return a label as a plain Python object, or the index if there is none."""
    found = index if axis >= len(axes) or axes[axis] is None else axes[axis][index]
    return found.item() if isinstance(found, np.generic) else found


def named(text: str, axes: Axes, *names: str, called: str | None = None) -> str:
    """Put labels for the indices in each mention of an entry, such as G[0, 1]."""

    def entry(match: re.Match[str]) -> str:
        found = (label(axes, axis, int(i)) for axis, i in enumerate(match[2].split(", ")))
        shown = (repr(name) if isinstance(name, str) else str(name) for name in found)
        return f"{called or match[1]}[{', '.join(shown)}]"

    return re.sub(rf"\b({'|'.join(names)})\[(\d+(?:, \d+)?)\]", entry, text)


def in_errors(axes: Axes, *names: str, called: str | None = None) -> AbstractContextManager[None]:
    """Make the errors within name the entries of these arrays by their labels."""
    return _naming(axes, names, called) if axes or called else nullcontext()


@contextmanager
def _naming(axes: Axes, names: tuple[str, ...], called: str | None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.args = (named(str(error), axes, *names, called=called),)
        raise


def check_same_order(axes: Iterable[tuple[str, Any]], by_position: str = BY_POSITION) -> None:
    """Refuse any two of the named axes that share a label, but have it at different positions."""
    known = [(name, labels) for name, labels in axes if labels is not None]
    for (name_a, a), (name_b, b) in combinations(known, 2):
        if places := _find_misplaced(a, b):
            i, j = places
            raise ValueError(
                f"{name_a} and {name_b} carry the same labels in different orders: "
                f"{label((a,), 0, i)!r} stands at position {i + 1} in the one and {j + 1} in the "
                "other. To align them, keep the labels that both have, and reorder one (in pandas "
                f"and xarray, with align or reindex). To pair them by position, {by_position}"
            )


def same(a: Any, b: Any) -> bool:
    """Tell quickly whether two axes are sure to have the same labels."""
    if a is b or type(a) is not type(b):
        return a is b
    return bool(a.equals(b) if hasattr(a, "equals") else isinstance(a, list) and a == b)


def same_axes(a: Axes, b: Axes) -> bool:
    """Tell quickly whether two arrays are sure to have the same labels and dimensions."""
    return _dims(a) == _dims(b) and all(map(same, a, b))


def _find_misplaced(a: Any, b: Any) -> tuple[int, int] | None:
    """Return the two positions of a label that is out of line, if there is one."""
    # Lengths that differ are an error of their own.
    if len(a) != len(b) or same(a, b):
        return None
    starts = count_from(a), count_from(b)
    if 0 in starts and None not in starts:
        return None  # One side only numbers its positions, and the other counts along with it.
    for key in (_exact, _spelling):
        ours, theirs = list(map(key, a)), list(map(key, b))
        differ = [i for i, (x, y) in enumerate(zip(ours, theirs, strict=True)) if x != y]
        places = {theirs[i]: i for i in differ if theirs[i] is not None}
        if found := next(((i, places[ours[i]]) for i in differ if ours[i] in places), None):
            return found
    return None


def _exact(name: Hashable) -> Hashable:
    """Return the label, or None if it is missing."""
    return None if str(name) in ("", "nan", "NaT", "<NA>") else name


def _spelling(name: Hashable) -> Hashable:
    """Return a label as a file might spell it: a year or a date is text in a header."""
    return None if _exact(name) is None else str(name).strip().casefold().removesuffix(" 00:00:00")


def count_from(labels: Any) -> int | None:
    """Return the first of some labels if they are consecutive integers."""
    start = str(next(iter(labels), ""))
    if start.isdecimal() and all(str(x) == str(i) for i, x in enumerate(labels, int(start))):
        return int(start)
    return None


def check_aligned(*axes: tuple[str, object, int]) -> None:
    """Check axes that must line up, each given by a name, an object and the number of the axis."""
    known = [(name, value, own, axis) for name, value, axis in axes if (own := of(value))]
    if len(known) < 2:
        return
    if any(isinstance(own, NamedAxes) for _, _, own, _ in known):
        _check_dims([(name, _dims(own), axis) for name, _, own, axis in known])
    check_same_order(
        (_axis_name(name, value, axis), own[axis])
        for name, value, own, axis in known
        if 0 <= axis < len(own)
    )


def _check_dims(axes: list[tuple[str, tuple[Hashable, ...], int]]) -> None:
    """Refuse the dimension of one of these axes if another array has it somewhere else."""
    lined_up = {(name, axis) for name, _, axis in axes}
    for (name_a, a, i), (name_b, b, j) in permutations(axes, 2):
        if not 0 <= i < len(a) or a[i] is None or a[i] not in b:
            continue
        places = [k for k, dim in enumerate(b) if dim == a[i]]
        if isinstance(a[i], DefaultName) and isinstance(b[places[0]], DefaultName):
            continue
        # Both axes of a square matrix line up with both of another, but a transpose does not.
        transposed = i == j and len(a) == len(b) and j not in places
        if transposed or not any((name_b, k) in lined_up for k in places):
            raise ValueError(
                f"{name_a} and {name_b} hold dimensions in different orders, {a} and {b}, but axes "
                f"are paired by position, which misplaces {a[i]!r}; transpose one, or add the "
                "dimensions that it lacks with expand_dims"
            )


def _axis_name(name: str, value: object, axis: int) -> str:
    if containers.is_pandas(value):
        return f"{name}.{('index', 'columns')[axis]}"
    return f"axis {axis} of {name}" if len(of(value)) > 1 else name


def agreed(things: Mapping[str, object], cores: Mapping[str, int] | None = None) -> Axes:
    """Return the labels of things that broadcast to one shape, and refuse any that disagree.

    ``cores`` tells how many last axes of each thing take no part in that.
    """
    labelled = [
        (name, value, len(own) - (cores[name] if cores else 0))
        for name, value in things.items()
        if (own := of(value))
    ]
    if not labelled:
        return ()
    axes, dims = [], []
    for back in range(max(ndim for *_, ndim in labelled), 0, -1):
        # A thing with too few axes gets a negative one, and must not have this dimension at all.
        lined_up = [(name, value, ndim - back) for name, value, ndim in labelled]
        check_aligned(*lined_up)
        present = [(of(value), axis) for _, value, axis in lined_up if axis >= 0]
        axes.append(first(*(own[axis] for own, axis in present)))
        dims.append(first(*(_dims(own)[axis] for own, axis in present)))
    return _with_dims(axes, dims)


def of_system(A: object, b: object, ndim: int = 1) -> Axes:
    """Return the labels of x in Ax = b, and refuse rows that do not line up."""
    check_aligned(("A", A, 0), ("b", b, 0))
    return (along(A, 1), along(b, 1))[:ndim]
