"""The numbers in a rectangle of cells, and what to say of a cell that holds none."""

from dataclasses import dataclass

import numpy as np

from spgm.files import cells
from spgm.files.matrix import Dialect, FileError, Grid, Role, Row, quote
from spgm.files.titles_and_footnotes import extent
from spgm.protocols import Array

DECIMAL_COMMAS = "decimal commas"


@dataclass(frozen=True)
class Entries:
    """The ``columns`` of the rows in ``body``. Messages ask about edges that have no labels."""

    grid: Grid
    body: list[Row]
    columns: slice
    has_header: bool
    has_labels: bool

    def values(self, dialect: Dialect, role: Role, notes: list[str]) -> Array:
        """Return the matrix, with NaN for what is missing, and add to the notes."""
        shape = len(self.body), self.columns.stop - self.columns.start
        role.check_shape(shape)
        given = cells.DECIMAL_MARKS.get(dialect.decimal or "")
        decimal = given or cells.decimal_mark(self.grid, self.body, self.columns)
        values: Array = np.full(shape, np.nan)
        stars = False
        for i, row in enumerate(self.body):
            texts = row.cells[self.columns]
            numbers = _floats(texts, decimal)
            if numbers is None:
                numbers = [
                    self._number(row, j, decimal) for j in range(len(row.cells))[self.columns]
                ]
                stars = stars or any(map(cells.has_stars, texts))
                if values.dtype == float and any(isinstance(x, complex) for x in numbers):
                    values = values.astype(complex)
            if len(numbers) < shape[1] and not role.symmetric:
                raise FileError(self.fault(i, len(numbers)))
            values[i, : len(numbers)] = numbers
        if decimal == ",":
            notes.append(DECIMAL_COMMAS)
        if stars:
            notes.append("significance stars ignored")
        return values

    def _number(self, row: Row, j: int, decimal: str) -> complex:
        cell = row.cells[j]
        if (value := cells.parse(cell, decimal)) is not None or cells.is_missing(cell):
            return cells.missing_value(cell) if value is None else value
        advice = ""
        if cells.is_number(cell):
            advice = f" with the decimal {'point' if decimal == '.' else 'comma'} of this file"
        elif row is self.body[0] and not self.has_header:
            advice = f"; if the line is not data, pass --header or --skip-rows {row.line}"
        elif j == self.columns.start and not self.has_labels:
            advice = "; if the column holds labels, pass --labels"
        raise FileError(f"{self.grid.place(row, j)}: {quote([cell])} is not a number{advice}")

    def fault(self, i: int, j: int) -> str:
        """Say where an entry stands in the file, and why it is not a finite number."""
        row, j = self.body[i], self.columns.start + j
        if j < len(row.cells):
            cell = row.cells[j]
            cause = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        else:
            longer = next((other for other in self.body if extent(other) > j), None)
            more = f"line {longer.line} has {extent(longer)}" if longer else "the header has more"
            cause = f"the line ends after {len(row.cells)} cells, but {more}"
            if i == 0 and not self.has_header:
                cause += f"; if it is not data, pass --header or --skip-rows {row.line}"
        return f"{self.grid.place(row, j)}: {cause}"


def _floats(texts: list[str], decimal: str) -> list[complex] | None:
    """Convert a row quickly, if it has only numbers that Python reads as we do."""
    joined = "".join(texts)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    try:
        return list(map(float, texts if decimal == "." else (c.replace(",", ".") for c in texts)))
    except ValueError:
        return None
