"""The words in which a result describes itself."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from spgm.core.linalg import hermitian
from spgm.core.tolerances import EPS
from spgm.protocols import Array

Rows = list[tuple[str, str]]

WIDTH = 88
# A floor of this share of the variances survives rounding, and changes nothing that matters.
FLOOR = 1e-8


def laid_out(headline: str, rows: Rows, notes: Sequence[str]) -> str:
    """Return a headline, a table of two columns, and notes."""

    def wrapped(text: str) -> list[str]:
        return textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)

    width = max(len(name) for name, _ in rows)
    table = [f"  {name:<{width}}  {text}" for name, text in rows]
    return "\n".join(
        [*wrapped(headline), *table, *(line for note in notes for line in wrapped(note))]
    )


def brief(x: Array) -> str:
    """Show a few numbers, or else the shape."""
    if x.ndim > 1 or x.size > 5:
        return " x ".join(map(str, x.shape)) + " complex" * (x.dtype.kind == "c") + " numbers"
    return ", ".join(f"{entry:.8g}" for entry in x.flat)


def least_eigenvalues(G: Array, X: Array) -> str:
    """Compare the least eigenvalue before and after."""

    def least(M: Array) -> str:
        values = np.linalg.eigvalsh(hermitian(M))
        noise = 4 * len(M) * EPS * np.abs(M.diagonal()).min()
        return f"{values[0]:.3g}" if abs(values[0]) > noise else "0"

    return f"{least(X)} after" if np.isnan(G).any() else f"{least(G)} before, {least(X)} after"


def changed(changes: Sequence[Any], G: Array) -> Rows:
    """List some changes, and count the pairs that were unknown."""
    names = [f"{change.row}, {change.column}:" for change in changes]
    lines = [
        f"{name:<{max(map(len, names))}} {change.old:.{digits}g} -> {change.new:.{digits}g}"
        for name, change in zip(names, changes, strict=True)
        for digits in [_digits(change.old, change.new)]
    ]
    rows = [("" if i else "largest changes", line) for i, line in enumerate(lines or ["none"])]
    unknown = int(np.triu(np.isnan(G) & np.isnan(G.T), 1).sum())
    return rows + [("filled", f"{unknown} missing pair{'s' * (unknown > 1)}")] * bool(unknown)


def singular(X: Array, floor_has_units: bool, low_rank: bool) -> list[str]:
    """Say so if X is singular, and what to do about it."""
    variances = X.diagonal().real
    if variances.min() > 0:
        roots = np.sqrt(variances)
        if np.linalg.eigvalsh(X / roots / roots[:, None])[0] > 10 * len(X) * EPS:
            return []
    elif not floor_has_units:
        return ["X is singular, since a variable has no variance."]
    if low_rank:
        return ["X is singular."]
    size = (
        variances.min(where=variances > 0, initial=variances.max() or 1.0) if floor_has_units else 1
    )
    return [f"X is singular. With min_eigenvalue={FLOOR * size:.0e}, Cholesky succeeds."]


def _digits(old: complex, new: complex) -> int:
    """Return four digits, or as many as show the difference."""
    return int(np.clip(2 - np.log10(abs(new - old) / max(abs(old), abs(new))), 4, 16))
