"""The words in which a result describes itself."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from spgm.core.linalg import hermitian
from spgm.core.tolerances import EPS
from spgm.protocols import Array

Rows = list[tuple[str, str]]

SUMMARY_WIDTH = 88
"""The column at which the headline and the notes wrap."""
SUGGESTED_MIN_EIGENVALUE = 1e-8
"""Relative to the least variance, this is well above rounding and barely changes the matrix."""


def laid_out(headline: str, rows: Rows, notes: Sequence[str]) -> str:
    """Return a headline, a table of two columns, and notes."""
    wrap = textwrap.TextWrapper(SUMMARY_WIDTH, subsequent_indent="  ", break_on_hyphens=False).wrap
    width = max(len(name) for name, _ in rows)
    table = [f"  {name:<{width}}  {text}" for name, text in rows]
    return "\n".join([*wrap(headline), *table, *(line for note in notes for line in wrap(note))])


def brief(x: Array) -> str:
    """Show a few numbers, or else the shape."""
    if x.ndim > 1 or x.size > 5:
        kind = "complex numbers" if x.dtype.kind == "c" else "numbers"
        return f"{' x '.join(map(str, x.shape))} {kind}"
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
    width = max(map(len, names), default=0)
    lines = [f"{name:<{width}} {_old_and_new(x)}" for name, x in zip(names, changes, strict=True)]
    rows = [("" if i else "largest changes", line) for i, line in enumerate(lines or ["none"])]
    if unknown := int(np.triu(np.isnan(G) & np.isnan(G.T), 1).sum()):
        rows.append(("filled", f"{unknown} missing pair{'s' if unknown > 1 else ''}"))
    return rows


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
    least = variances.min(where=variances > 0, initial=variances.max() or 1.0)
    floor = SUGGESTED_MIN_EIGENVALUE * (least if floor_has_units else 1)
    return [f"X is singular. With min_eigenvalue={floor:.0e}, Cholesky succeeds."]


def _old_and_new(change: Any) -> str:
    """Show both values with four digits, or with as many as show the difference."""
    old, new = change.old, change.new
    digits = int(np.clip(2 - np.log10(abs(new - old) / max(abs(old), abs(new))), 4, 16))
    return f"{old:.{digits}g} -> {new:.{digits}g}"
