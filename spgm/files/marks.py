"""A mask in which most cells are blank, so that only their places give its shape."""

import numpy as np

from spgm.files.cells import is_missing, parse
from spgm.files.matrix import Grid, Matrix, Row
from spgm.files.titles_and_footnotes import extent, indent

_TICKS = {"x", "y", "yes", "*", "✓", "✔", "×"}


def read_mask(grid: Grid, n: int) -> Matrix | None:
    """Return the n×n mask, if labels or the bounds of the grid show where it stands."""
    if len(grid.rows) > n and extent(grid.rows[-n - 1]) > n:
        header, *body = grid.rows[-n - 1 :]
        left = extent(header) - n
        rows, columns = [row.cell(left - 1) for row in body], header.cells[left : left + n]
        if all(rows) and all(columns):
            return _mask(grid, list(enumerate(body)), left, n, rows, columns)
    if grid.area is not None:
        top, left = grid.area.lines.start, grid.area.columns.start
        placed = len(grid.area.lines) == len(grid.area.columns) == n
    else:  # A sheet has no bounds, but a mark in its first row or column shows the corner.
        top, left = 1, 0
        fits = grid.delimiter is None and grid.rows and grid.rows[-1].line <= n
        placed = bool(fits) and any(row.line == 1 or not indent(row) for row in grid.rows)
    return _mask(grid, [(row.line - top, row) for row in grid.rows], left, n) if placed else None


def _mask(
    grid: Grid, body: list[tuple[int, Row]], left: int, n: int, *labels: list[str]
) -> Matrix | None:
    M = np.zeros((n, n))
    for i, row in body:
        values = np.array([_mark(cell) for cell in row.cells[left : extent(row)]])
        if len(values) > n or not np.isin(values, (0, 1)).all():
            return None
        M[i, : len(values)] = values
    rows, columns = labels or (None, None)
    return Matrix(grid.name, M, rows, columns, [*grid.notes, "blank cells read as 0"])


def _mark(cell: str) -> float:
    """Return 1 for a tick or a one, 0 for a blank or a zero, and otherwise NaN."""
    value = 1 if cell.lower() in _TICKS else 0 if is_missing(cell) else parse(cell, ".")
    return float(value == 1) if value in (0, 1) else np.nan
