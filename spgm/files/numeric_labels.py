"""Signs that the numbers along the edge of a table are labels rather than data."""

import re
from itertools import pairwise

import numpy as np

from spgm.files.cells import INTEGER, fractional, parse
from spgm.protocols import Array

_TIME = re.compile(
    r"t( (s|ms|us|ns|sec|min|h))?|sec(ond)?s?"
    r"|(.* )?((date)?time(stamp|step)?|date|elapsed|zeit|tiempo)( .*)?"
)


def names_time(name: str) -> bool:
    """Whether a name says time, in any of the spellings time_s, Time (s) and elapsedTime."""
    words = re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+(?![a-z])\d*", name)
    return bool(re.match(r"[tT]\b", name) or _TIME.fullmatch(" ".join(words).lower()))


def may_hide_labels(values: Array) -> bool:
    """Whether the first row or column of plain numbers needs the scrutiny of `read_table`."""
    return any(
        len(edge) > 1 and bool(np.all(edge % 1 == 0) and np.all(edge[1:] > edge[:-1]))
        for edge in (values[0], values[:, 0], values[0, 1:], values[1:, 0])
    )


def increasing(cells: list[str]) -> bool:
    """Whether the cells are two or more increasing numbers."""
    numbers = [parse(cell, "." if "." in cell else ",") for cell in cells]
    return len(cells) > 1 and all(
        isinstance(a, float) and isinstance(b, float) and a < b for a, b in pairwise(numbers)
    )


def consecutive(cells: list[str], *, from_zero: bool = False) -> bool:
    """Whether the cells are two or more consecutive integers."""
    if len(cells) < 2 or not INTEGER.fullmatch(cells[0]):
        return False
    return all(cell == str(i) for i, cell in enumerate(cells, 0 if from_zero else int(cells[0])))


def resembles_labels(cells: list[str], data: list[str]) -> bool:
    """Whether numbers look like labels, where an empty corner already suggests that they are."""
    if all(map(INTEGER.fullmatch, cells)) and len(set(cells)) == len(cells) and fractional(data):
        return True
    rounder = _decimals(cells) < min(_decimals(data), 3)
    ordered = consecutive(cells) or (increasing(cells) and (rounder or len(cells) > 4))
    return len(cells) > 2 and ordered


def _decimals(cells: list[str]) -> int:
    return max(map(len, re.findall(r"[.,](\d+)", " ".join(cells))), default=0)


def is_index(
    cells: list[str], following: list[str], data: list[str], *, both_axes: bool = False
) -> bool | None:
    """Whether numbers are labels, with no corner to say so. None means undecided.

    ``both_axes`` says that the other axis has labels, which makes labels on this one likelier.
    """
    if not data or not all(map(INTEGER.fullmatch, cells)) or not increasing(cells):
        likely = both_axes and len(cells) > 2 and fractional(data) and resembles_labels(cells, data)
        return None if likely else False
    if consecutive(cells + following):  # The sequence goes on into the data.
        return False
    many = len(cells) > 2
    from_zero = consecutive(cells, from_zero=True)
    if from_zero and many and not any(map(INTEGER.fullmatch, data)):  # As pandas writes floats.
        return True
    years = consecutive(cells) and 1900 < int(cells[0]) < 2100
    ambiguous = years or (from_zero and many) or (fractional(data) and (from_zero or many))
    return None if ambiguous else False
