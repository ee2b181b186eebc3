"""What the readers are told, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from spgm.core.progress import Progress
from spgm.protocols import Array

Labels = list[str] | None


class FileError(ValueError):
    """A file cannot be read or written as it stands. The message names the file and the cause."""


@dataclass(frozen=True)
class Dialect:
    """What the user has said about the files. None leaves a question to the reader."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    labels: bool | None = None
    totals: bool | None = None
    triangle: str | None = None


@dataclass(frozen=True)
class Role:
    """What the command knows of the matrix that it asks for.

    A ``symmetric`` matrix is square and may be given as one triangle. One with ``holes`` may lack
    entries. An ``auxiliary`` one need not be laid out like the data, so that flags about the layout
    only settle its doubts. A ``mask`` has so many rows and columns, and 0 in its blank cells.
    ``admit`` refuses a shape before the matrix is allocated.
    """

    symmetric: bool = False
    unit_diagonal: bool = False
    holes: bool = False
    auxiliary: bool = False
    mask: int = 0
    admit: Callable[[tuple[int, ...]], None] = lambda shape: None
    progress: Progress = False


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numbers with their labels, and notes on how they were read.

    ``fault(i, j)`` says where an entry stands in the file, and why it is not a finite number.
    """

    name: str
    values: Array
    rows: Labels = None
    columns: Labels = None
    notes: list[str] = field(default_factory=list)
    fault: Callable[[int, int], str] | None = None
    plain: bool = False
    """Whether it is a text file's every cell, read without a grid."""

    def transposed(self) -> "Matrix":
        """Return the transpose, as a view."""
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows)


class Row(NamedTuple):
    """The cells of one line of text or one row of a sheet."""

    line: int
    cells: list[str]

    def cell(self, j: int) -> str:
        """Return a cell, which is empty beyond the end of the line."""
        return self.cells[j] if j < len(self.cells) else ""


class Area(NamedTuple):
    """A range of cells: lines that count from 1, and columns that count from 0."""

    lines: range
    columns: range


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty. A worksheet has no delimiter, and without a range no area."""

    name: str
    rows: list[Row]
    delimiter: str | None
    notes: list[str]
    area: Area | None = None

    def cropped(self, area: Area) -> "Grid":
        """Return the cells of a range, each still in its own line and column."""
        left, right = area.columns.start, area.columns.stop
        rows = [
            Row(line, [""] * left + cells[left:right])
            for line, cells in self.rows
            if line in area.lines and any(cells[left:right])
        ]
        return replace(self, rows=rows, area=area)

    def place(self, row: Row, column: int) -> str:
        """Name a cell as the user's editor or spreadsheet does."""
        if self.delimiter is not None:
            return f"{self.name}, line {row.line}, column {column + 1}"
        cell = f"{column_letters(column)}{row.line}"
        return f"{self.name}, row {row.line}, column {column + 1} (cell {cell})"


def column_letters(j: int) -> str:
    """Name a column as a spreadsheet does, with A for 0."""
    return (column_letters(j // 26 - 1) if j >= 26 else "") + chr(ord("A") + j % 26)


def quote(cells: list[str]) -> str:
    """Show the first and the last of some cells, in a way that is safe on a terminal."""
    shown = [
        repr(cell if len(cell) <= 50 else cell[:47] + "...") for cell in cells[:3] + cells[-1:]
    ]
    if len(cells) > 4:
        return ", ".join([*shown[:2], "...", shown[-1]])
    return ", ".join(shown[: len(cells)])
