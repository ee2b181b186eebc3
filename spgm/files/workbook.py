"""Excel workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache
from typing import IO, Any
from xml.etree import ElementTree

from spgm.core.progress import Progress, progress_bar
from spgm.files import memory
from spgm.files.address import Address, choose
from spgm.files.cells import StoredNumber, is_number
from spgm.files.matrix import Area, FileError, Grid, Row

_BAR: dict[str, Any] = {"unit": " rows", "leave": False}
# The parts of a workbook that hold more than cells.
_EXTRAS = re.compile(r"xl/(drawings|charts|media|comments|threaded|tables|pivot|vba|embed)")


def read_grid(where: Address, skip_rows: int, progress: Progress) -> Grid:
    """Read the sheet that was picked, or the only one with numbers."""
    import openpyxl

    path, pick, area = where
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        memory.require(3 * unpacked, f"{path}: unpacking this workbook")
        stale = _awaits_calculation(archive)
    with open(path, "rb") as stream, closing(openpyxl.load_workbook(stream, True)) as book:
        # openpyxl gives either the formulas or their stored results.
        results = cache(lambda: openpyxl.load_workbook(stream, True, data_only=True))
        names = [sheet.title for sheet in book.worksheets]
        choices = names
        if pick is None and len(names) > 1:
            choices = [name for name in names if _has_numbers(book[name])] or names
        title = choose(path, pick, choices, "sheet")
        notes = [f"sheet {title!r}, the only one with numbers"] if choices != names else []
        grid = Grid(f"{path}:{title}", [], None, notes)
        width = 0
        evaluated = None  # The rows of stored results, opened at the first formula.
        rows = progress_bar(progress, f"reading {title}", iterable=_rows(book[title]), **_BAR)
        for line, cells in enumerate(rows, 1):
            if area and line >= area.lines.stop:
                break
            if line <= skip_rows:
                continue
            if any(cell.data_type == "f" for cell in cells):
                evaluated = evaluated or enumerate(_rows(results()[title]), 1)
                formulas, cells = cells, next(row for i, row in evaluated if i == line)
                for column, (formula, result) in enumerate(zip(formulas, cells, strict=True)):
                    if formula.data_type == "f" and _reaches(formula.value, line, column, area):
                        _check_evaluated(grid.place(Row(line, []), column), formula, result, stale)
            cells = cells[: area.columns.stop] if area else cells
            row = Row(line, [_text(cell.value) for cell in cells])
            if any(row.cells) and not (area and line < area.lines.start):
                while not row.cells[-1]:
                    row.cells.pop()
                grid.rows.append(row)
                width = max(width, len(row.cells))
                size = memory.CELL_BYTES * width * len(grid.rows)
                memory.require(size, f"{grid.name}: the sheet")
    for row in grid.rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return grid.cropped(area) if area else grid


def other_content(path: str, square: bool) -> str | None:
    """Describe what a workbook holds beyond a matrix as `write` leaves it."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if any(map(_EXTRAS.match, archive.namelist())):
            return "charts, comments or other objects"
    with open(path, "rb") as stream, closing(openpyxl.load_workbook(stream, True)) as book:
        for sheet in book.worksheets:
            filled = (cell.value is not None for row in _rows(sheet) for cell in row)
            if sheet.title != "X" and any(filled):
                return f"the sheet {sheet.title!r}"
        rows = _rows(book["X"]) if "X" in book.sheetnames else iter(())
        widths = []
        for line, cells in enumerate(rows):
            widths.append(len(cells))
            for column, cell in enumerate(cells):
                text = cell.value is not None and cell.data_type != "n"
                remark = line and column and text and not is_number(_text(cell.value))
                if cell.data_type == "f" or remark:
                    return f"more than a result, in cell {cell.coordinate}"
    odd = square and len(widths) != max(widths, default=0)
    return "more than a result: its sheet is not square" if odd else None


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs declare too few cells, and others far too many.
    yield from sheet.iter_rows()


def _has_numbers(sheet: Any) -> bool:
    cells = (cell for row in _rows(sheet) for cell in row)
    return any(cell.data_type == "f" or is_number(_text(cell.value)) for cell in cells)


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Tell whether the writer left the formulas to Excel. openpyxl would always say so."""
    books = (name for name in archive.namelist() if name.lower().endswith("/workbook.xml"))
    parts = (part for name in books for part in ElementTree.fromstring(archive.read(name)))
    return any(part.get("fullCalcOnLoad") in ("1", "true") for part in parts)


def _reaches(formula: object, line: int, column: int, area: Area | None) -> bool:
    """Tell whether a formula fills a cell of the range. That of an array fills many."""
    from openpyxl.utils import range_boundaries

    if area is None:
        return True
    span = getattr(formula, "ref", None)
    *_, right, bottom = range_boundaries(span) if span else (column + 1, line)
    in_columns = area.columns.start < right and column < area.columns.stop
    return bool(in_columns and bottom >= area.lines.start)


def _check_evaluated(place: str, formula: Any, result: Any, stale: bool) -> None:
    """XlsxWriter, which pandas prefers, stores 0 for each formula."""
    if result.data_type == "n" and (result.value is None or (stale and result.value == 0)):
        raise FileError(
            f"{place}: the formula {getattr(formula.value, 'text', formula.value)!r} was never "
            "calculated, and has no stored result; open the workbook in a spreadsheet program, "
            "recalculate it and save it"
        )


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def write(stream: IO[bytes], rows: Iterator[list[Any]], count: int, progress: Progress) -> None:
    """Write one sheet, in which strings are text and floats keep every digit."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("X")

    def cell(value: object) -> Any:
        # Left to itself, openpyxl rounds to 16 digits and takes "=..." for a formula.
        if value != value:  # A cell has no NaN.
            return None
        text = value if isinstance(value, str) else repr(value).strip("()")
        made = openpyxl.cell.WriteOnlyCell(sheet, re.sub(r"[\0-\x08\x0b-\x1f]", "", text) or None)
        made.data_type = "n" if isinstance(value, float) else "s"
        return made

    # Whatever openpyxl has open when the disk fills would fail again, noisily, once collected.
    archive = io.BytesIO()
    try:
        for row in progress_bar(progress, "writing", iterable=rows, total=count, **_BAR):
            sheet.append([cell(value) for value in row])
        book.save(archive)
    except BaseException:
        with suppress(Exception):
            sheet.close()
        raise
    stream.write(archive.getbuffer())
