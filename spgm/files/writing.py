"""Write a matrix by the file's extension, so that a failure leaves the old file whole."""

import csv
import io
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spgm.core.progress import Progress
from spgm.files import workbook
from spgm.files.cells import is_number
from spgm.files.matrix import FileError, Labels, Matrix


class Spelling(NamedTuple):
    """How text is written. Without a delimiter of its own, a decimal comma takes semicolons."""

    delimiter: str | None = None
    decimal: str = "."


def write_text(stream: IO[str], X: Matrix, spelling: Spelling, usual: str = ",") -> None:
    """Write X with every digit kept."""
    delimiter = spelling.delimiter or (";" if usual == spelling.decimal else usual)
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for row in _rows(X):
        writer.writerow(
            _inert(x) if isinstance(x, str) else repr(x).strip("()").replace(".", spelling.decimal)
            for x in row
        )


def named_labels(X: Matrix) -> dict[str, list[str]]:
    """Return the labels that X has, under the names that files and JSON give them."""
    labels = {"row_labels": X.rows, "column_labels": X.columns}
    return {key: value for key, value in labels.items() if value}


def _inert(label: str) -> str:
    """Mark a label as text where a spreadsheet would run it as a formula."""
    return f"'{label}" if re.match(r"'*[-=+@]", label) and not is_number(label) else label


def _rows(X: Matrix) -> Iterator[list[Any]]:
    if X.columns:
        yield [""] * bool(X.rows) + X.columns
    for i, row in enumerate(X.values):
        yield (X.rows or [])[i : i + 1] + row.tolist()


def _write_workbook(stream: IO[bytes], X: Matrix, progress: Progress = False) -> None:
    workbook.write(stream, _rows(X), len(X.values) + bool(X.columns), progress)


def _write_delimited(
    stream: IO[bytes], X: Matrix, usual: str, spelling: Spelling | None = None
) -> None:
    # Excel takes a file without a byte-order mark for the local code page.
    plain = "".join((X.rows or []) + (X.columns or [])).isascii()
    text = io.TextIOWrapper(stream, "utf-8" if plain else "utf-8-sig", newline="")
    write_text(text, X, spelling or Spelling(), usual)
    text.detach()


def _write_npz(stream: IO[bytes], X: Matrix) -> None:
    arrays: dict[str, Any] = {"X": X.values, **named_labels(X)}
    np.savez(stream, **arrays)


def _write_mat(stream: IO[bytes], X: Matrix) -> None:
    import scipy.io

    cells = {key: np.array(labels, object) for key, labels in named_labels(X).items()}
    scipy.io.savemat(stream, {"X": X.values, **cells})


def _write_matrix_market(stream: IO[bytes], X: Matrix) -> None:
    import scipy.io

    comment = "\n".join(f" {key}: {labels!a}" for key, labels in named_labels(X).items())
    scipy.io.mmwrite(stream, X.values, comment, precision=17, symmetry="general")


TEXT = {"": ",", ".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
WRITERS: dict[str, Callable[..., None]] = {
    **{kind: partial(_write_delimited, usual=mark) for kind, mark in TEXT.items()},
    **dict.fromkeys([".mtx", ".mm"], _write_matrix_market),
    ".xlsx": _write_workbook,
    ".npy": lambda stream, X: np.save(stream, X.values, allow_pickle=False),
    ".npz": _write_npz,
    ".mat": _write_mat,
}


def suffix(name: str) -> str:
    """Return the extension that selects the format."""
    return Path(name).suffix.lower()


def check_size(name: str, columns: int, *labels: Labels) -> None:
    """Refuse a matrix of so many columns, with these labels, if the format cannot hold it."""
    if suffix(name) == ".xlsx":
        names = [label for axis in labels for label in axis or ()]
        workbook.check_size(name, columns + bool(names), names)


def write_matrix(
    name: str, X: Matrix, progress: Progress = False, spelling: Spelling | None = None
) -> None:
    """Write X in the format of the file's extension."""
    check_size(name, X.values.shape[1], X.rows, X.columns)
    kind = suffix(name)
    options: dict[str, Any] = {"progress": progress} if kind == ".xlsx" else {}
    if spelling and kind in TEXT:
        options["spelling"] = spelling
    with replacing(name) as stream:
        WRITERS[kind](stream, X, **options)


@contextmanager
def replacing(name: str) -> Iterator[IO[bytes]]:
    """Yield a draft that takes the file's place in one step, once it is safely on the disk."""
    with blaming(name):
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
def blaming(name: str) -> Iterator[None]:
    """Turn the system's errors within into ours, which name the file."""
    try:
        yield
    except FileNotFoundError:
        raise FileError(f"cannot write {name}: its folder does not exist") from None
    except OSError as error:
        raise FileError(f"cannot write {name}: {error.strerror or error}") from None
