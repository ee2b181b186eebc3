"""Octave's own text format, in which comments give each variable's name, type and shape."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spgm.files import memory
from spgm.files.address import choose_array
from spgm.files.matrix import FileError, Matrix, Role
from spgm.protocols import Array

_START = r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n"
_NUMBERS = re.compile(r".*\b(matrix|scalar)|bool|(double_)?range")


class Variable(NamedTuple):
    name: str
    kind: str
    fields: dict[str, str]
    body: str

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.fields:
            return tuple(map(int, self.body.split(None, 64)[: int(self.fields["ndims"])]))
        if self.kind.endswith("range"):
            base, limit, step = map(float, self.body.split()[:3])
            return 1, max(math.floor((limit - base) / step * (1 + 1e-15)) + 1, 0)
        size = self.fields.get("size", "1")
        return int(self.fields.get("rows", size)), int(self.fields.get("columns", size))


def is_octave(data: bytes) -> bool:
    """Tell whether text starts as Octave's ``save`` writes it."""
    return re.search(_START, _text(data[:4096]), re.MULTILINE) is not None


def read(path: str, data: bytes, pick: str | None, role: Role) -> Matrix:
    """Read the variable that was picked, or the only matrix."""
    memory.require(6 * len(data), f"{path}: reading this text")
    try:
        found = {x.name: x for x in variables(data) if _NUMBERS.fullmatch(x.kind)}
        key = choose_array(path, pick, {x.name: x.shape for x in found.values()}, role)
        return Matrix(f"{path}:{key}", _values(found[key]))
    except FileError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise FileError(f"{path} is Octave's text, but is damaged or cut short: {error}") from None


def _text(data: bytes) -> str:
    return data.decode("utf-8-sig", "replace").replace("\r\n", "\n")


def variables(data: bytes) -> Iterator[Variable]:
    """Yield the variables, but not the members that follow a cell, a structure or a function."""
    parts = re.split(_START, _text(data), flags=re.MULTILINE)[1:]
    members = 0  # The number of entries to come that belong to an earlier variable.
    for name, kind, rest in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        fields = dict(re.findall(r"^[#%] (\w+): (.*)", rest, re.MULTILINE))
        body = re.sub(r"^[#%].*", "", rest, flags=re.MULTILINE)
        variable = Variable(name, kind.strip(), fields, body)
        if members:
            members -= 1
        else:
            yield variable
        if kind == "cell":
            members += math.prod(variable.shape)
        elif not kind.endswith("string"):
            members += int(fields.get("length", 0))


def _values(variable: Variable) -> Array:
    shape, kind, fields = variable.shape, variable.kind, variable.fields
    text = re.sub(r"\bNA\b", "nan", variable.body).translate(str.maketrans("(,)", "   "))
    numbers = np.fromiter((float(word[0]) for word in re.finditer(r"\S+", text)), float)
    numbers = numbers[int(fields.get("ndims", 0)) :]
    if kind.endswith("range"):
        return np.asarray(numbers[0] + numbers[2] * np.arange(shape[1]))[None]

    # A sparse matrix lists i, j and the value. A diagonal or permutation matrix lists one vector.
    sparse = kind.startswith("sparse")
    vector = "diagonal" in kind or "permutation" in kind
    count = int(fields.get("nnz", -1)) if sparse else min(shape) if vector else math.prod(shape)
    width = (2 if sparse else 0) + (2 if "complex" in kind else 1)
    if len(numbers) != count * width:
        raise ValueError(f"{variable.name} needs {count * width} numbers, and has {len(numbers)}")
    table = numbers.reshape(count, width)
    values = table[:, -2:].copy().view(complex)[:, 0] if "complex" in kind else table[:, -1]
    if not sparse and not vector:
        return values.reshape(shape, order="F" if "ndims" in fields else "C")

    places = table[:, :2] - 1 if sparse else np.tile(np.arange(count)[:, None], 2)
    if "permutation" in kind:
        places[:, 1 if fields.get("orient") == "r" else 0] = values - 1
        values = np.ones(count)
    if not ((places >= 0) & (places < shape) & (places % 1 == 0)).all():
        raise ValueError(f"{variable.name} has an index outside its shape {shape}")
    M = np.zeros(shape, values.dtype)
    M[*places.astype(int).T] = values
    return M
