"""NumPy's and MATLAB's files. They declare their shapes, which are checked before loading."""

import faulthandler
import math
import os
import signal
import zipfile
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import IO, Any

import numpy as np

from spgm.files import memory
from spgm.files.address import choose_array
from spgm.files.matrix import FileError, Matrix, Role
from spgm.protocols import Array

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def read_npy(path: str, pick: str | None, role: Role) -> Matrix:
    """Map the file into memory without reading it."""
    with open(path, "rb") as stream:
        shape, dtype = _npy_header(stream)
        stored = os.path.getsize(path) - stream.tell()
    _check_numeric(path, dtype)
    if (needed := math.prod(shape) * dtype.itemsize) > stored:
        raise FileError(
            f"{path} is cut short: its shape {shape} needs {needed:,} bytes, "
            f"and it holds {stored:,}"
        )
    return Matrix(path, np.load(path, mmap_mode="r", allow_pickle=False))


def read_npz(path: str, pick: str | None, role: Role) -> Matrix:
    """Read one array of an archive, or the sparse matrix that SciPy has spread over it."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            with archive.open(member) as stream:
                headers[member.removesuffix(".npy")] = _npy_header(stream)
    with np.load(path, allow_pickle=False) as arrays:
        if pick is None and headers.keys() >= {"format", "shape", "data"}:
            unpacked = sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
            memory.require(2 * unpacked, f"{path}: unpacking this matrix")
            memory.check_shape(path, tuple(arrays["shape"].tolist()), role)
            return Matrix(path, load_in_subprocess(_load_sparse, path))
        shapes = {key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
        key = choose_array(path, pick, shapes, role)
        return Matrix(f"{path}:{key}", arrays[key])


def read_mat(path: str, pick: str | None, role: Role) -> Matrix:
    """Read one variable of a MATLAB file."""
    variables = matlab_variables(path)
    shapes = {key: shape for key, shape in variables.items() if shape is not None}
    if variables and not shapes:
        raise FileError(
            f"{path} holds no array of numbers, only text, cells, structures or objects; save the "
            "matrix as a variable of its own, for a table with table2array"
        )
    key = choose_array(path, pick, shapes, role)
    return Matrix(f"{path}:{key}", load_in_subprocess(_load_variable, path, key))


def matlab_variables(path: str) -> dict[str, tuple[int, ...] | None]:
    """Return the shape of each variable, or None where it is not an array of numbers."""
    from scipy.io import matlab

    found: dict[str, tuple[int, ...] | None] = {}
    with open(path, "rb") as stream:
        if (version := matlab.matfile_version(stream)[0]) == 2:
            raise FileError(f"{path} has MATLAB's format 7.3; save it with save(..., '-v7')")
        try:
            listed = matlab.whosmat(stream)
        except TypeError:  # An object, such as a string or a table, has no shape to list.
            listed = []
            parts = matlab.varmats_from_mat(stream) if version else []
            for key, part in parts:
                try:
                    listed += matlab.whosmat(part)
                except TypeError:
                    found[key] = None
    for key, shape, kind in listed:
        if key != "__function_workspace__":  # The bytes behind objects and function handles.
            found[key] = shape if kind.startswith(_MATLAB_NUMBERS) else None
    return found


def load_in_subprocess(load: Callable[..., Array], path: str, *args: str) -> Array:
    """Load in a child process, because damaged files can crash SciPy's compiled readers."""
    with ProcessPoolExecutor(1, initializer=_silence_signals) as pool:
        try:
            return pool.submit(load, path, *args).result()
        except BrokenExecutor:
            raise FileError(f"{path} is damaged: SciPy's reader crashed on it") from None


def _silence_signals() -> None:
    """Let a signal or a crash end this process without a traceback. The parent reports it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    faulthandler.disable()


def to_dense(name: str, values: Any) -> Array:
    """Return what SciPy has read as an array."""
    if hasattr(values, "check_format"):  # An index out of range would write outside the matrix.
        values.check_format(full_check=True)
    array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    _check_numeric(name, array.dtype)
    return array


def _check_numeric(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufc":
        kind = "Python objects, which spgm never unpickles" if dtype.hasobject else dtype
        raise FileError(f"{name} must hold plain numbers, but holds {kind}")


def _load_variable(path: str, key: str) -> Array:
    import scipy.io

    return to_dense(f"{path}:{key}", scipy.io.loadmat(path, variable_names=[key])[key])


def _load_sparse(path: str) -> Array:
    import scipy.sparse

    return to_dense(path, scipy.sparse.load_npz(path))


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy: Any = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    return shape, dtype
