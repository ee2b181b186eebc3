"""Refuse what cannot fit, before it is allocated."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from spgm.files.matrix import FileError, Role

ROOT = Path("/")
CELL_BYTES = 100
"""The size of a cell as a Python string, with its place in a list and in the matrix."""


class TooLarge(FileError):
    """An input needs more memory than there is."""


@cache
def limit() -> float:
    """Return the bytes this process may use: the machine's, its control group's or its ulimit."""
    limits = [math.inf]
    with suppress(AttributeError, ImportError, ValueError, OSError):  # Windows has neither.
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in _control_files():
        with suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return min(size for size in limits if size > 0)


def _control_files() -> Iterator[Path]:
    """Yield the limits of this process's control group and of all above it, in both versions."""
    groups = ["/"]
    with suppress(OSError):
        lines = (ROOT / "proc/self/cgroup").read_text()
        groups += re.findall(r"^\d+:(?:|.*\bmemory\b[^:]*):(/.*)", lines, re.MULTILINE)
    for group in groups:
        for folder in (inner := Path(group.lstrip("/")), *inner.parents):
            yield ROOT / "sys/fs/cgroup" / folder / "memory.max"
            yield ROOT / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def require(size: float, what: str, advice: str = "") -> None:
    """Refuse a need of ``size`` bytes that exceeds the limit."""
    if size > limit():
        need, available = _format_bytes(size), _format_bytes(limit())
        cause = f"{what} needs about {need} of memory, and there is {available}"
        raise TooLarge(f"{cause}; {advice}" if advice else cause)


def check_shape(name: str, shape: tuple[int, ...], role: Role) -> None:
    """Refuse the shape that a file declares, if it is too large to hold or to solve."""
    require(8 * math.prod(map(int, shape)), f"{name}: its {' x '.join(map(str, shape))} matrix")
    role.check_shape(shape)


def _format_bytes(size: float) -> str:
    power = min(int(math.log10(size)) // 3, 5)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
