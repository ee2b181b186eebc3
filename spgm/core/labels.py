"""The labels of a user's data: to check that things line up, to name entries, and to hand back."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

Axes = tuple[Any, ...]
"""For each axis a sequence of labels, or None."""

BY_POSITION = "pass arrays without labels"
"""How to pair things by position on purpose, as for a lag."""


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
    """Return the labels of a pandas, xarray or polars object, or of a `HasLabels`; or none."""
    if value is None or type(value) is np.ndarray:
        return ()
    if isinstance(value, HasLabels) or (hasattr(value, "iloc") and hasattr(value, "axes")):
        return tuple(value.axes)
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return tuple(value.indexes.get(dimension) for dimension in value.dims)
    if hasattr(value, "get_column"):
        return None, value.columns
    return ()


def along(value: Any, axis: int) -> Any:
    """Return the labels of one axis, or None."""
    axes = of(value)
    return axes[axis] if axis < len(axes) else None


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
    axes = tuple([axis for axis in axes if of(axis[1])])
    if len(axes) < 2:
        return
    for (name_a, a, i), (name_b, b, j) in combinations(axes, 2):
        dims_a, dims_b = getattr(a, "dims", ()), getattr(b, "dims", ())
        if i == j < len(dims_a) == len(dims_b) and dims_a[i] != dims_b[i] and dims_a[i] in dims_b:
            raise ValueError(
                f"{name_a} and {name_b} hold dimensions in different orders, {dims_a} and "
                f"{dims_b}; transpose one"
            )
    check_same_order(
        (_axis_name(name, value, axis), along(value, axis)) for name, value, axis in axes
    )


def _axis_name(name: str, value: object, axis: int) -> str:
    if hasattr(value, "iloc") and axis < 2:
        return f"{name}.{('index', 'columns')[axis]}"
    return f"axis {axis} of {name}" if len(of(value)) > 1 else name


def agreed(things: Mapping[str, object]) -> Axes:
    """Return the labels of things that broadcast to one shape, and refuse any that disagree."""
    labelled = [(name, value, len(own)) for name, value in things.items() if (own := of(value))]
    if not labelled:
        return ()
    axes: list[Any] = []
    for back in range(max(ndim for *_, ndim in labelled), 0, -1):
        lined_up = [(name, value, ndim - back) for name, value, ndim in labelled if ndim >= back]
        check_aligned(*lined_up)
        axes.append(first(*(along(value, axis) for _, value, axis in lined_up)))
    return tuple(axes)


def of_system(A: object, b: object, ndim: int = 1) -> Axes:
    """Return the labels of x in Ax = b, and refuse rows that do not line up."""
    check_aligned(("A", A, 0), ("b", b, 0))
    return (along(A, 1), along(b, 1))[:ndim]
