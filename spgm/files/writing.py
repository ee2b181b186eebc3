"""Write a matrix by the file's extension, so that a failure leaves the old file whole."""

import csv
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spgm.core.progress import Progress
from spgm.files import workbook
from spgm.files.cells import is_number
from spgm.files.matrix import FileError, Labels, Matrix

TEXT = {"": ",", ".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
"""The extensions of text files, each with its usual delimiter."""
SUFFIXES = (*TEXT, ".mtx", ".mm", ".xlsx", ".npy", ".npz", ".mat")
EXCEL_MAX_COLUMNS = 16_384
"""Excel cannot open a wider sheet."""
EXCEL_MAX_TEXT = 32_767
"""Excel cuts off the text of a cell after this number of characters."""


class TextFormat(NamedTuple):
    """How text is written. Without a delimiter of its own, a decimal comma takes semicolons."""

    delimiter: str | None = None
    decimal: str = "."


def write_text(stream: IO[str], X: Matrix, style: TextFormat, usual: str = ",") -> None:
    """Write X with every digit kept."""
    delimiter = style.delimiter or (";" if usual == style.decimal else usual)
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for row in _rows(X):
        writer.writerow(
            _escape_formula(x)
            if isinstance(x, str)
            else repr(x).strip("()").replace(".", style.decimal)
            for x in row
        )


def named_labels(X: Matrix) -> dict[str, Any]:
    """Return the labels that X has, under the names that files and JSON give them."""
    labels = {"row_labels": X.rows, "column_labels": X.columns}
    return {key: value for key, value in labels.items() if value}


def _escape_formula(label: str) -> str:
    """Mark a label as text where a spreadsheet would run it as a formula."""
    return f"'{label}" if re.match(r"'*[-=+@]", label) and not is_number(label) else label


def _rows(X: Matrix) -> Iterator[list[Any]]:
    if X.columns:
        yield ["", *X.columns] if X.rows else X.columns
    for i, row in enumerate(X.values):
        yield [X.rows[i], *row.tolist()] if X.rows else row.tolist()


def _write_delimited(stream: IO[bytes], X: Matrix, style: TextFormat, usual: str) -> None:
    # Excel takes a file without a byte-order mark for the local code page.
    plain = "".join((X.rows or []) + (X.columns or [])).isascii()
    text = io.TextIOWrapper(stream, "utf-8" if plain else "utf-8-sig", newline="")
    write_text(text, X, style, usual)
    text.detach()


def _write_with_scipy(stream: IO[bytes], X: Matrix, kind: str) -> None:
    """Write a MATLAB file, with the labels as cell arrays, or Matrix Market, with a comment."""
    import scipy.io

    if kind == ".mat":
        cells = {key: np.array(labels, object) for key, labels in named_labels(X).items()}
        scipy.io.savemat(stream, {"X": X.values, **cells})
    else:
        comment = "\n".join(f" {key}: {labels!a}" for key, labels in named_labels(X).items())
        scipy.io.mmwrite(stream, X.values, comment, precision=17, symmetry="general")


def suffix(name: str) -> str:
    """Return the extension that selects the format."""
    return Path(name).suffix.lower()


def check_size(name: str, columns: int, *labels: Labels) -> None:
    """Refuse a matrix with this width and these labels, if the format cannot hold it."""
    if suffix(name) != ".xlsx":
        return
    names = [label for axis in labels for label in axis or ()]
    width = columns + 1 if names else columns
    if width > EXCEL_MAX_COLUMNS:
        limit = f"a sheet has at most {EXCEL_MAX_COLUMNS:,} columns, and this needs {width:,}"
    elif max(map(len, names), default=0) > EXCEL_MAX_TEXT:
        limit = f"a cell holds at most {EXCEL_MAX_TEXT:,} characters, and a label has more"
    else:
        return
    raise FileError(f"cannot write {name}: {limit}; write .csv or .npz")


def write_matrix(
    name: str, X: Matrix, progress: Progress = False, style: TextFormat | None = None
) -> None:
    """Write X in the format of the file's extension."""
    check_size(name, X.values.shape[1], X.rows, X.columns)
    kind = suffix(name)
    with replacing(name) as stream:
        if kind in TEXT:
            _write_delimited(stream, X, style or TextFormat(), TEXT[kind])
        elif kind == ".xlsx":
            workbook.write(stream, _rows(X), len(X.values) + bool(X.columns), progress)
        elif kind == ".npy":
            np.save(stream, X.values, allow_pickle=False)
        elif kind == ".npz":
            np.savez(stream, X=X.values, **named_labels(X))
        else:
            _write_with_scipy(stream, X, kind)


@contextmanager
def replacing(name: str) -> Iterator[IO[bytes]]:
    """Yield a draft that takes the file's place in one step, once it is safely on the disk."""
    with naming_errors(name):
        if is_device(name):
            with open(name, "wb") as stream:
                yield stream
            return
        path = Path(os.path.realpath(name))
        with tempfile.TemporaryDirectory(prefix=".spgm-", dir=path.parent) as folder:
            draft = Path(folder, path.name)
            with draft.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if path.exists():
                shutil.copymode(path, draft)
            os.replace(draft, path)


def is_device(name: str) -> bool:
    """Tell whether this is a pipe or a device, which is written to and not replaced."""
    return os.path.exists(name) and not os.path.isfile(name)


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    """Turn each OSError within into a FileError that names the file."""
    try:
        yield
    except FileNotFoundError:
        raise FileError(f"cannot write {name}: its folder does not exist") from None
    except OSError as error:
        raise FileError(f"cannot write {name}: {error.strerror or error}") from None
