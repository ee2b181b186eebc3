"""A dense, sparse or matrix-free matrix that is multiplied where it lies, without a copy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spgm.core import validation
from spgm.core.containers import has_method
from spgm.protocols import Array

CONVERSION_BLOCK_ENTRIES = 2**16
"""The size of the blocks in which a matrix is multiplied if BLAS cannot take its type or layout.

NumPy would otherwise convert the whole matrix at once.
"""


def is_dense(M: object) -> bool:
    """Tell whether M is neither a SciPy sparse matrix nor a LinearOperator."""
    return not (has_method(M, "tocsr") or has_method(M, "matvec"))


class LinearMap:
    """An array, a SciPy sparse matrix or a LinearOperator, as a map on vectors or columns."""

    def __init__(self, name: str, M: Any) -> None:
        self.name = name
        self._matrix_free = has_method(M, "matvec")
        if has_method(M, "tocsr"):
            # The formats for building a matrix would convert themselves in every product.
            M = M if M.format in ("csr", "csc", "coo") else M.tocsr()
        elif not self._matrix_free:
            numeric = isinstance(M, np.ndarray) and M.dtype.kind in "biufc"
            M = np.asarray(M) if numeric and not np.ma.is_masked(M) else validation.array(name, M)
        if len(M.shape) != 2 or 0 in M.shape:
            raise ValueError(f"{name} must be a non-empty matrix, but its shape is {M.shape}")
        self.M = M
        self.shape: tuple[int, int] = M.shape
        if not self._matrix_free:
            refuse_non_finite(name, M)

    def times(self, x: Array) -> Array:
        """Return Mx."""
        return self._apply("matvec", x) if self._matrix_free else product(self.M, x)

    def adjoint_times(self, y: Array) -> Array:
        """Return Mᴴy."""
        return self._apply("rmatvec", y) if self._matrix_free else adjoint_product(self.M, y)

    def _apply(self, method: str, x: Array) -> Array:
        if x.ndim == 2:
            return np.column_stack([self._apply(method, column) for column in x.T])
        try:
            return np.array(getattr(self.M, method)(x))  # It may reuse its buffer.
        except NotImplementedError as error:
            raise TypeError(f"the operator {self.name} needs a method {method}()") from error


def product(M: Any, x: Array) -> Array:
    """Return Mx for a dense or sparse M."""
    if np.iscomplexobj(x) and M.dtype.kind != "c":
        return product(M, x.real.copy()) + 1j * product(M, x.imag.copy())
    if not isinstance(M, np.ndarray) or (M.flags.forc and M.dtype in (np.float64, np.complex128)):
        # A COO array of one row returns a number for a vector.
        return np.asarray(M @ x).reshape(M.shape[0], *x.shape[1:])
    if M.strides[0] >= M.strides[1]:
        return np.concatenate([M[rows] @ x for rows in _blocks(M)])
    return np.asarray(sum(M[:, columns] @ x[columns] for columns in _blocks(M.T)))


def adjoint_product(M: Any, y: Array) -> Array:
    """Return Mᴴy for a dense or sparse M, conjugating the vectors and not the matrix."""
    return product(M.T, y.conj()).conj()


def refuse_non_finite(name: str, M: Any, first_row: int = 0) -> None:
    """Refuse a dense or sparse M that holds NaN or infinity, and say where."""
    if isinstance(M, np.ndarray):
        for rows in _blocks(M):
            if not np.isfinite(M[rows]).all():
                i, *j = np.argwhere(~np.isfinite(M[rows]))[0].tolist()
                raise validation.not_finite(name, [first_row + rows.start + i, *j], M[rows][i, *j])
    elif not np.isfinite(M.data).all():
        entries = M.tocoo()
        k = np.argmin(np.isfinite(entries.data))
        place = [first_row + int(entries.row[k]), int(entries.col[k])]
        raise validation.not_finite(name, place, entries.data[k])


def _blocks(M: Array) -> Iterator[slice]:
    height = max(CONVERSION_BLOCK_ENTRIES * len(M) // max(M.size, 1), 1)
    return (slice(start, start + height) for start in range(0, len(M), height))
