"""Hints for a table that cannot be read: what its layout is, and which range holds the matrix."""

import re
from collections.abc import Callable, Iterator
from itertools import groupby, islice, pairwise

import numpy as np

from spgm.files.address import range_name
from spgm.files.cells import is_number, is_text
from spgm.files.matrix import Area, FileError, Grid, Matrix, Row
from spgm.files.titles_and_footnotes import SAMPLED_CELLS
from spgm.protocols import Array

MAX_DIAGNOSED_CELLS = 10**6
"""A larger grid gets no hint, because the search for one would delay the error too long."""
MAX_TABLES = 20
"""The search for tables within a grid stops at this number, since each is read in full."""
_P_VALUES = re.compile(r"\bsig(\.|nif|\b)|\bp[- .]?val|^p$|\bprob\b", re.IGNORECASE)
RANGE_SYNTAX = "a range of cells is named as in 'table.csv:B2:F6' or 'book.xlsx:Sheet!H1:M6'"
PART_OF_TABLE = f"If it is only a part of this table, {RANGE_SYNTAX}"
ENTRY_LIST = (
    "It looks like a list of entries, as in 'i j value': pivot it into a table, or give it a "
    f"Matrix Market header and the extension .mtx. If it is the matrix, {RANGE_SYNTAX}"
)


def diagnose(grid: Grid, read: Callable[[Grid], Matrix]) -> str | None:
    """Name the layout, if it is a known one. ``read`` raises FileError for a bad grid."""
    if sum(len(row.cells) for row in grid.rows) > MAX_DIAGNOSED_CELLS:
        return None
    if _has_p_values(grid.rows[:SAMPLED_CELLS]):
        return (
            "Rows of p-values or counts seem to stand between the rows of the matrix: delete "
            f"them. If they form a table of their own, {RANGE_SYNTAX}"
        )
    width = max((len(row.cells) for row in grid.rows), default=0)
    tables = list(islice(_tables(grid.rows, range(width)), MAX_TABLES))
    scores = {area: _score(grid.cropped(area), read) for area in tables}
    best = [area for area in tables if 0 < scores[area] == max(scores.values())]
    if not best or (len(tables) < 2 and not _has_numbers_outside(grid, best[0])):
        return None
    stacked = all(area.lines.start >= tables[0].lines.stop for area in tables[1:])
    layout = "stacked one above another" if stacked and tables[1:] else "side by side"
    prefix = grid.name + (":" if grid.delimiter else "!")
    names = [repr(prefix + range_name(area)) for area in best[:3]]
    return (
        f"There seem to be several tables, {layout}: name the range of cells that holds the "
        f"matrix, as in {' or '.join(names)}"
    )


def lists_entries(M: Array) -> bool:
    """Tell whether the rows are distinct pairs of indices, each with a value."""
    if M.ndim != 2 or M.shape[1] != 3 or len(M) < 3 or np.iscomplexobj(M):
        return False
    pairs = M[:, :2]
    if not np.isin(pairs, np.arange(len(M) + 1)).all() or len(np.unique(pairs, axis=0)) < len(M):
        return False
    if len(M) > 3:
        return True
    # Three entries make a square. Only a whole triangle beside fractions is evidence enough.
    found = sorted(np.sort(pairs - pairs.min()).tolist())
    triangles = [[0, 1], [0, 2], [1, 2]], [[0, 0], [0, 1], [1, 1]]
    return found in triangles and bool((M[:, 2] % 1 > 0).any()) and not np.allclose(M, M.T)


def _has_p_values(rows: list[Row]) -> bool:
    """Look for rows that are named so, or that have no label between rows that have."""
    unlabelled = 0
    for above, row in pairwise(rows):
        filled = _first_cells(row, range(len(row.cells)))
        if any(map(is_number, filled)) and any(map(_P_VALUES.search, filled[:2])):
            return True
        if is_text(above.cells[0]) and is_number(above.cell(1)) and not row.cells[0]:
            unlabelled += is_number(row.cell(1)) and row.line == above.line + 1
    return unlabelled > 1


def _tables(rows: list[Row], columns: range) -> Iterator[Area]:
    """Cut along empty columns, empty lines and headers until only blocks of numbers are left."""
    rows = [row for row in rows if any(row.cells[columns.start : columns.stop])]
    if sum(_count_numbers(row, columns) > 0 for row in rows) < 2:
        return
    used = [j for j in columns if any(row.cell(j) for row in rows)]
    # Consecutive columns have the same difference between their position and their index.
    runs = [[j for _, j in run] for _, run in groupby(enumerate(used), lambda x: x[1] - x[0])]
    strips = [range(run[0], run[-1] + 1) for run in runs]
    bands = _bands(rows, columns)
    if len(strips) > 1:
        for strip in strips:
            yield from _tables(rows, strip)
    elif len(bands) > 1:
        for band in bands[: 2 * MAX_TABLES]:
            yield from _tables(band, strips[0])
    elif len(strips[0]) > 1:
        yield Area(range(rows[0].line, rows[-1].line + 1), strips[0])


def _bands(rows: list[Row], columns: range) -> list[list[Row]]:
    """Start a band after each gap, and at words that follow numbers."""
    bands = [[rows[0]]]
    for row in rows[1:]:
        last = bands[-1][-1]
        words = not _count_numbers(row, columns) and any(map(is_text, _first_cells(row, columns)))
        if row.line > last.line + 1 or (words and _count_numbers(last, columns)):
            bands.append([])
        bands[-1].append(row)
    return bands


def _first_cells(row: Row, columns: range) -> list[str]:
    return list(islice(filter(None, row.cells[columns.start : columns.stop]), SAMPLED_CELLS))


def _count_numbers(row: Row, columns: range) -> int:
    return sum(map(is_number, _first_cells(row, columns)))


def _has_numbers_outside(grid: Grid, area: Area) -> bool:
    return any(
        is_number(cell)
        for row in grid.rows
        for j, cell in enumerate(row.cells)
        if row.line not in area.lines or j not in area.columns
    )


def _score(grid: Grid, read: Callable[[Grid], Matrix]) -> int:
    """Return 0 if a table is unreadable, 1 if it needs a flag, 2 if it reads, 3 if symmetric."""
    try:
        M = read(grid).values
    except FileError as error:
        return 1 if "; pass --" in str(error) else 0
    return 3 if M.shape == M.T.shape and np.allclose(M, M.conj().T, rtol=0.01, atol=0) else 2
