"""From the files and flags of a command to a call of the library."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import numpy as np

import spgm
from spgm.cli import report
from spgm.core.labels import Labelled, check_same_order
from spgm.files import memory, writing
from spgm.files.entries import DECIMAL_COMMAS
from spgm.files.matrix import Dialect, FileError, Labels, Matrix, Role
from spgm.files.reading import read_matrix, require_finite
from spgm.result import Result

FILES = ("A", "B", "G", "weights", "fixed", "x0", "lower", "upper")
_SOLVER_KEYWORDS = (
    *("symmetric", "structure", "min_eigenvalue", "ridge", "method"),
    *("missing", "factors", "rank"),
    *("tol", "xtol", "max_iter", "time_limit", "progress"),
)
_BY_POSITION = "name the range of cells without the labels, as in table.csv:B2:F6"
WORK_MATRICES = 40
"""The n×n matrices of a solve: mostly Anderson acceleration's history, and LAPACK's workspace."""
DATA_COPIES = 6
"""The n×m matrices of a solve: A and B as read, scaled and factored."""


def given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named arguments that the user gave."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def psdp(args: Namespace) -> tuple[Result, Matrix]:
    """Solve PSDP. The rows of X are labelled like those of B, and its columns like those of A."""

    def advice(n: int, m: int) -> str:
        if n <= 2 * m or n < 5:
            return ""
        if args.rows_are_samples:
            return "if each column is a sample, leave out --rows-are-samples"
        return "if each row is a sample, pass --rows-are-samples"

    def check_shape(shape: tuple[int, ...]) -> None:
        if len(shape) == 2:
            n, m = shape[::-1] if args.rows_are_samples else shape
            mapped = all(name.lower().endswith(".npy") for name in (args.A, args.B))
            _check_memory(n, 0 if mapped else m, advice(n, m))

    A = _read(args, "A", Role(check_shape=check_shape))
    B = _read(args, "B", Role(check_shape=check_shape, allow_missing=args.weights is not None))
    if A.values.shape != B.values.shape:
        raise FileError(
            f"A and B must have the same shape, but {A.name} is {A.dimensions} "
            f"and {B.name} is {B.dimensions}"
        )
    W = None
    if args.weights is not None:
        W = _read(args, "weights", Role(auxiliary=True))
        W = W if W.values.shape == A.values.shape else _as_vector(W)
        B = _check_weights(B, W, args.rows_are_samples)
    if args.rows_are_samples:
        A, B = A.transposed(), B.transposed()
        W = W.transposed() if W and W.values.ndim == 2 else W
    n, m = A.values.shape
    _check_outputs(args, n, A.rows, B.rows)
    if hint := advice(n, m):
        report.say(f"note: A has {n} variables and only {m} samples; {hint}")
    options = given(args, _SOLVER_KEYWORDS)
    variables = [(A.name, A.rows), (B.name, B.rows)]
    samples = [(A.name, A.columns), (B.name, B.columns)]
    if W is not None:
        variables.append((W.name, W.rows))
        samples.append((W.name, W.columns))
        options["weights"] = W.values
    if args.x0 is not None:
        x0 = _read(args, "x0", Role(auxiliary=True))
        variables += _axes(x0)
        options["x0"] = x0.values
    options |= _box(args, n, variables)
    check_same_order(variables, _BY_POSITION)
    check_same_order(samples, _BY_POSITION)
    result = spgm.solve_psdp(A.values, B.values, **options)
    assert isinstance(result, Result)
    return result, Matrix("X", result.x, B.rows or A.rows, A.rows or B.rows)


def nearest(args: Namespace) -> tuple[Result, Matrix]:
    """Find the nearest correlation, covariance or positive semidefinite matrix."""
    correlation = args.command == "nearest-correlation"

    def check_shape(shape: tuple[int, ...]) -> None:
        _check_memory(min(shape, default=0), 0)

    role = Role(symmetric=True, unit_diagonal=correlation, allow_missing=True)
    G = _read(args, "G", replace(role, check_shape=check_shape))
    n = len(G.values)
    _check_outputs(args, n, G.rows, G.columns)
    options = given(args, _SOLVER_KEYWORDS)
    axes = _axes(G)
    for key in given(args, ("weights", "fixed")):
        mask_size = n if key == "fixed" else 0
        M = _read(args, key, Role(symmetric=True, auxiliary=True, mask_size=mask_size))
        if M.values.shape != G.values.shape and key == "weights":
            M = _as_vector(M)
        options[key] = M.values
        axes += _axes(M)
    options |= _box(args, n, axes)
    check_same_order(axes, _BY_POSITION)
    G = _check_missing(G, options)
    solve = getattr(spgm, args.command.replace("-", "_"))
    result = solve(Labelled(G.values, (G.rows, G.columns)), **options)
    return result, Matrix("X", result.x, G.rows or G.columns, G.columns or G.rows)


def extra_output(key: str, result: Any, X: Matrix) -> Matrix:
    """Return the changes or the loadings of a repair."""
    if key == "changes":
        return replace(X, values=result.x - result.given)
    names = [f"factor {k + 1}" for k in range(result.loadings.shape[1])]
    return replace(X, values=result.loadings, columns=names if X.rows else None)


def _check_missing(G: Matrix, options: dict[str, Any]) -> Matrix:
    """Refuse entries that G lacks, unless they are to be filled or have no weight."""
    missing = np.isnan(G.values)
    require_finite(G, ~missing)
    if "weights" in options and options["weights"].shape == missing.shape:
        missing &= options["weights"] != 0
    try:
        return require_finite(G, False if options.get("missing") == "fill" else missing)
    except FileError as error:
        raise FileError(f"{error}; if the entry is unknown, pass --missing fill") from None


def _box(args: Namespace, n: int, axes: list[tuple[str, Labels]]) -> dict[str, spgm.Box]:
    """Return the keyword for any bounds, and add the labels of their files to ``axes``."""
    if not (named := given(args, ("lower", "upper"))):
        return {}
    bounds = {"lower": np.full((n, n), -np.inf), "upper": np.full((n, n), np.inf)}
    for key, bound in named.items():
        if isinstance(bound, float):  # The diagonal of a correlation matrix is no correlation.
            spared = np.eye(n, dtype=bool) & (args.command == "nearest-correlation")
            bounds[key][~spared] = bound
            continue
        role = Role(symmetric=args.command != "psdp", allow_missing=True, auxiliary=True)
        M = _read(args, key, role)
        if M.values.shape != (n, n):
            raise FileError(
                f"--{key} must be a number or {n} x {n} like X, but {M.name} holds {M.dimensions}"
            )
        bounds[key] = require_finite(M, ~np.isinf(M.values)).values
        axes += _axes(M)
    return {"subject_to": spgm.Box(**bounds)}


def _read(args: Namespace, key: str, role: Role) -> Matrix:
    dialect = Dialect(**given(args, tuple(field.name for field in fields(Dialect))))
    matrix = read_matrix(getattr(args, key), dialect, replace(role, progress=args.progress))
    shown = "C" if key == "G" and args.command == "nearest-covariance" else key
    report.say(report.as_read(shown, matrix))
    asked = args.output_decimal or args.output_delimiter or args.json
    as_text = writing.suffix(args.output or "") in writing.TEXT
    if key in ("A", "G") and DECIMAL_COMMAS in matrix.notes and as_text and not asked:
        report.say("  to write X with decimal commas too, pass --output-decimal comma")
    return matrix


def _check_outputs(args: Namespace, n: int, *labels: Labels) -> None:
    for name in given(args, ("output", "changes")).values():
        writing.check_size(name, n, *labels)


def _check_memory(n: int, m: int, advice: str = "") -> None:
    entries = int(n) * (WORK_MATRICES * int(n) + DATA_COPIES * int(m))
    memory.require(8 * entries, f"solving for a {n} x {n} matrix", advice)


def _as_vector(M: Matrix) -> Matrix:
    """Return a single row or column as a vector, with its labels in ``columns``."""
    if M.values.ndim != 2 or 1 not in M.values.shape:
        return M
    row = M if len(M.values) == 1 else M.transposed()
    return replace(row, values=np.ravel(row.values), rows=None)


def _check_weights(B: Matrix, W: Matrix, rows_are_samples: bool) -> Matrix:
    """Refuse weights that do not fit B, and entries that B lacks though they have weight."""
    samples = B.values.shape[0 if rows_are_samples else 1]
    if W.values.shape not in (B.values.shape, (samples,)):
        raise FileError(
            f"the weights must be {samples} numbers, one for each sample, or "
            f"{B.dimensions} like B, but {W.name} holds {W.dimensions}"
        )
    if isinstance(B.values, np.memmap):
        return B
    weights = W.values.reshape(len(W.values), -1) if rows_are_samples else W.values
    return require_finite(B, weights != 0)


def _axes(M: Matrix) -> list[tuple[str, Labels]]:
    return [(f"the rows of {M.name}", M.rows), (f"the columns of {M.name}", M.columns)]
