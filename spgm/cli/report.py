"""What the command line says of its input and of a result."""

import json
import math
import re
import shutil
import sys
import unicodedata

import numpy as np

from spgm.files.matrix import Labels, Matrix, quote
from spgm.files.writing import named_labels
from spgm.result import Result, scalars

MAX_PRINTED_ROWS = 20
"""A table on a terminal leaves out its middle beyond this, so that it fits on one screen."""
MAX_PRINTED_LABEL = 16
"""Longer labels are cut, so that they do not widen every column."""
_KEYWORDS = "min_eigenvalue|missing|max_iter|time_limit"


def say(text: object) -> None:
    """Tell the user, apart from the output."""
    print(text, file=sys.stderr)


def as_read(key: str, M: Matrix) -> str:
    """Say what was taken from a file, and what was set aside."""
    kind = " complex" if np.iscomplexobj(M.values) else ""
    labels = {"header": M.columns, "row labels": M.rows}
    details = [f"{name}: {quote(cells)}" for name, cells in labels.items() if cells]
    return "\n  ".join([f"{key}: {M.dimensions}{kind} from {M.name}", *details, *M.notes])


def with_flags(text: str) -> str:
    """Spell the library's keywords and functions as flags and commands."""
    text = re.sub(rf'\b({_KEYWORDS})="?([\w.+-]*\w)"?', r"--\1 \2", text)
    return re.sub(r"(--|\bnearest_(?=c|psd))\w+", lambda word: word[0].replace("_", "-"), text)


def as_table(X: Matrix) -> str:
    """Return X for a person to read: aligned, rounded, and without its middle if it is large."""
    n = len(X.values)
    width = shutil.get_terminal_size().columns
    rows = _ends(n, MAX_PRINTED_ROWS)
    sizes = np.abs(X.values)
    plain = 0.1 <= sizes.max() < 1e4 and sizes.diagonal().min() >= 0.01

    def cell(i: int | None, j: int | None) -> str:
        if i is None or j is None:
            return "..."
        return format(X.values[i, j], "z.4f" if plain else "z.4g")

    def name(labels: Labels, i: int | None) -> str:
        text = "..." if i is None else labels[i] if labels else str(i)
        text = "".join(letter if letter.isprintable() else "?" for letter in text)
        return text if len(text) <= MAX_PRINTED_LABEL else text[: MAX_PRINTED_LABEL - 1] + "~"

    for count in range(min(n, width // 4), 0, -1):
        table = [["", *(name(X.rows, i) for i in rows)]]
        table += [[name(X.columns, j), *(cell(i, j) for i in rows)] for j in _ends(n, count)]
        widths = [max(map(_width, column)) for column in table]
        if sum(widths) + 2 * len(widths) - 2 <= width:
            break
    padded = [[_pad(text, widths[k], left=k == 0) for text in table[k]] for k in range(len(table))]
    lines = map("  ".join, zip(*padded, strict=True))
    cut = " and shortened" if max(n - count, n - MAX_PRINTED_ROWS) > 0 else ""
    return "\n".join([*lines, f"(Rounded{cut}. A file or a pipe gets every digit.)"])


def _ends(n: int, most: int) -> list[int | None]:
    """Return all indices, or the first and the last ones with None between."""
    return [*range(n)] if n <= most else [*range((most + 1) // 2), None, *range(n - most // 2, n)]


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _pad(text: str, width: int, *, left: bool) -> str:
    space = " " * (width - _width(text))
    return text + space if left else space + text


def as_json(result: Result, X: Matrix, *, with_x: bool) -> str:
    """Return one JSON object. Complex entries become strings such as "1+2j"."""
    values = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in scalars(result).items()
    }
    values |= {"status": result.status.name, "success": result.success, **named_labels(X)}
    if with_x:
        x = np.char.strip(X.values.astype(str), "()") if np.iscomplexobj(X.values) else X.values
        values["x"] = x.tolist()
    return json.dumps(values)
