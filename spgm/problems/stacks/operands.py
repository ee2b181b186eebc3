"""The arrays of a stack: their leading axes broadcast, and they are read a tile at a time."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from spgm.core import containers, labels, validation

Tile = tuple[slice, ...]
"""A box in the leading axes."""


def depth(value: object) -> int:
    """Count the axes of an array or of nested lists, without converting them."""
    if isinstance(value, (list, tuple)):
        return 1 + (depth(value[0]) if value else 0)
    return len(getattr(value, "shape", None) or ())


class Operands:
    """Named arrays. ``cores`` tells how many last axes of each belong to one problem.

    They are the core dimensions of a generalised ufunc in NumPy. The leading axes count problems.
    """

    def __init__(self, given: Mapping[str, Any], cores: Mapping[str, int]) -> None:
        self.values: dict[str, Any] = {}
        self.cores: dict[str, int] = {}
        self.labelled: dict[str, Any] = {}
        for name, value in given.items():
            if value is not None:
                self.cores[name] = min(cores[name], depth(value))
                self.labelled[name] = _common_labels(name, value)
                self.values[name] = _sliceable(name, value, depth(value) > cores[name])
        shapes = {name: self.leading(name) for name in self.values}
        try:
            self.shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"the leading axes must broadcast, but they are {shapes}") from None
        own = {name: labels.of(self.labelled[name])[: len(shapes[name])] for name in shapes}
        self.axes = labels.agreed({name: labels.Labelled(None, own[name]) for name in own})
        self.axes = (None,) * (len(self.shape) - len(self.axes)) + self.axes

    def leading(self, name: str) -> tuple[int, ...]:
        """Return the axes of an array that count problems."""
        shape = self.values[name].shape
        return tuple(shape[: len(shape) - self.cores[name]])

    def core(self, name: str) -> tuple[int, ...]:
        """Return the shape that one problem sees, which is empty if the array was not given."""
        given = name in self.values
        return tuple(self.values[name].shape[len(self.leading(name)) :]) if given else ()

    def is_real(self, name: str) -> bool:
        """Tell whether an array is of a real type, or was not given."""
        return name not in self.values or self.values[name].dtype.kind in "biuf"

    def core_labels(self, name: str) -> labels.Labelled:
        """Return the labels that one problem sees."""
        axes = labels.of(self.labelled.get(name))
        return labels.Labelled(None, axes[len(self.leading(name)) :] if axes else ())


def shape_of(tile: Tile) -> tuple[int, ...]:
    """Return the lengths of a tile."""
    return tuple(part.stop - part.start for part in tile)


def cut(value: Any, leading: tuple[int, ...], tile: Tile) -> Any:
    """Return a tile of an array with these leading axes, which broadcast."""
    parts = zip(leading, tile[len(tile) - len(leading) :], strict=True)
    return value[tuple(part if n > 1 else slice(None) for n, part in parts)] if leading else value


def tiles(shape: tuple[int, ...], most: int) -> Iterator[Tile]:
    """Cover a shape with tiles of at most ``most`` problems."""
    steps = [max(most // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
    cuts = (
        [slice(i, min(i + k, n)) for i in range(0, n, k)] for n, k in zip(shape, steps, strict=True)
    )
    return product(*cuts)


def _sliceable(name: str, value: Any, stacked: bool) -> Any:
    """Return an array that can be cut into tiles. A stack on disk or in Dask is not read yet."""
    value = containers.lazy(value)
    numeric = isinstance(value, np.ndarray) and value.dtype != object
    if stacked and containers.is_dask(value):
        containers.check_shape_known(name, value)
        value = containers.in_chunks(name, value)
    elif not (stacked and (numeric or containers.is_stored(value))):
        dense = value.toarray() if containers.is_sparse(value) else value
        value = validation.array(name, dense, finite=False)
    if 0 in value.shape:
        raise ValueError(f"{name} is empty: its shape is {value.shape}")
    return value


def _common_labels(name: str, value: Any) -> Any:
    """Return ``value``, or the labels that a list of frames has in common."""
    if not isinstance(value, list | tuple) or not value or not (axes := labels.of(value[0])):
        return value
    for i, member in enumerate(value):
        others = labels.of(member)
        if len(others) != len(axes) or not all(map(labels.same, axes, others)):
            labels.agreed({f"{name}[0]": value[0], f"{name}[{i}]": member})
            return None
    return labels.Labelled(None, (None, *axes))
