"""Correlation tables as papers print them: the variables are numbered, and so are the columns."""

import re
from typing import NamedTuple

from spgm.files.cells import is_text
from spgm.files.matrix import Grid, Row
from spgm.files.titles_and_footnotes import SAMPLED_CELLS

_ORDINAL = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]]|[.,]0+)?")
_NUMBERED_NAME = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]]\s*|\s+)[^\W\d].*", re.DOTALL)


class Numbered(NamedTuple):
    """The header, the rows of the variables, and the columns of their labels and numbers."""

    header: Row
    body: list[Row]
    label_columns: list[int]
    columns: slice


def find(grid: Grid) -> Numbered | None:
    """Return the table, if the grid holds one and only one."""
    if grid.delimiter == " ":  # Names with spaces, and empty cells, have left their columns.
        return None
    for at, header in enumerate(grid.rows[:SAMPLED_CELLS]):
        numbers = [_ordinal(cell) for cell in header.cells]
        counted = [j for j, number in enumerate(numbers) if number is not None]
        if len(counted) < 2 or counted[0] == 0:
            continue
        left, right = counted[0], counted[0] + len(counted)
        first = 2 if numbers[left] == 2 else 1
        if numbers[left:right] != list(range(first, first + len(counted))):
            continue
        named = [(row, found) for row in grid.rows[at + 1 :] if (found := _name(row, left))]
        order = [number for _, (number, _) in named]
        # A triangle can do without its first or its last column.
        if order == list(range(1, len(order) + 1)) and len(order) - len(counted) in (first - 1, 1):
            return Numbered(header, [row for row, _ in named], named[0][1][1], slice(left, right))
    return None


def _ordinal(cell: str) -> int | None:
    match = _ORDINAL.fullmatch(cell)
    return int(match[1]) if match else None


def _name(row: Row, left: int) -> tuple[int, list[int]] | None:
    """Return the number of a row's variable, and the columns of its label."""
    filled = [(j, cell) for j, cell in enumerate(row.cells[:left]) if cell]
    if filled and (match := _NUMBERED_NAME.fullmatch(filled[0][1])):
        return int(match[1]), [filled[0][0]]
    if len(filled) > 1 and is_text(filled[1][1]) and (number := _ordinal(filled[0][1])):
        return number, [filled[1][0]]
    return None
