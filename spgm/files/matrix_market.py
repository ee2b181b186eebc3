"""Matrix Market files. SciPy reads them, but only after checks that it leaves out."""

import io
import re
from pathlib import Path

import numpy as np

from spgm.files import memory
from spgm.files.binary import load_in_subprocess, to_dense
from spgm.files.matrix import FileError, Matrix, Role, quote
from spgm.protocols import Array

_INTEGER = r"[+-]?\d+"
_REAL = r"[+-]?(?i:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)"
_FIELDS = {"real": [_REAL], "double": [_REAL], "complex": [_REAL, _REAL], "pattern": []}


def read_matrix_market(path: str, pick: str | None, role: Role) -> Matrix:
    """Read a dense or a sparse matrix."""
    import scipy.io

    rows, columns, entries, *_ = scipy.io.mminfo(path)
    memory.check_shape(path, (rows, columns), role)
    memory.require(16 * entries, f"{path}: its list of {entries} entries")
    return Matrix(path, load_in_subprocess(_load, path))


def _load(path: str) -> Array:
    import scipy.io

    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(path)
    text = Path(path).read_text("latin-1") + "\n"
    start = next(re.finditer(r"^[ \t]*\d.*\n", text, re.MULTILINE)).end()  # After the shape.
    indices = [_INTEGER, _INTEGER] if layout == "coordinate" else []
    _check_lines(path, text, start, r"[ \t]+".join(indices + _FIELDS.get(field, [_INTEGER])))
    body = text[start:].translate(str.maketrans("dD", "ee", "+"))

    if symmetry != "general" and rows != columns:
        raise FileError(f"{path} is declared {symmetry}, but its shape is {rows} x {columns}")
    if symmetry != "general" and layout == "array":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if (count := sum(1 for _ in re.finditer(r"\S.*", body))) != entries:
        trouble = "is cut short" if count < entries else "is too long"
        raise FileError(
            f"{path} {trouble}: its header ({layout} {symmetry}) calls for {entries} entries, "
            f"and it holds {count}"
        )
    if symmetry != "general" and layout == "coordinate" and entries:
        _check_one_triangle(path, body, rows, symmetry)
    stream = io.BytesIO((text[:start] + body).encode("latin-1"))
    return to_dense(path, scipy.io.mmread(stream))


def _check_lines(path: str, text: str, start: int, entry: str) -> None:
    """SciPy ignores what follows a number, and reads 1,5 as 1."""
    if bad := re.compile(rf"^(?![ \t]*({entry})?[ \t]*$).+", re.MULTILINE).search(text, start):
        line = text.count("\n", 0, bad.start()) + 1
        raise FileError(f"{path}, line {line}: {quote([bad[0]])} is not an entry of this matrix")


def _check_one_triangle(path: str, body: str, n: int, symmetry: str) -> None:
    """SciPy would add an entry to its mirror image."""
    i, j = np.loadtxt(io.StringIO(body), np.int64, usecols=(0, 1), ndmin=2, unpack=True)
    if (twice := (i != j) & np.isin(i * (n + 1) + j, j * (n + 1) + i)).any():
        a, b = i[twice][0], j[twice][0]
        raise FileError(
            f"{path} is declared {symmetry}, but lists both triangles, as with ({a}, {b}) and "
            f"({b}, {a}); write 'general' in its first line, or leave one triangle out"
        )
