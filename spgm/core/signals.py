"""How the ``spgm`` command ends on a signal: with a word, no traceback and no files left over."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn


class Terminated(BaseException):
    """The process was asked to end, by the signal in ``args[0]``."""


def _terminate(number: int, frame: object) -> NoReturn:
    raise Terminated(number)


def _exit_now(number: int, frame: object) -> NoReturn:
    """Handle Ctrl-C during the imports, when there is nothing to clean up yet."""
    with suppress(OSError):
        os.write(2, b"spgm: interrupted\n")
    os._exit(128 + number)


@contextmanager
def as_exceptions() -> Iterator[None]:
    """Raise KeyboardInterrupt or Terminated within, unless the caller has dealt with the signal."""
    handlers = {"SIGINT": signal.default_int_handler, "SIGTERM": _terminate, "SIGHUP": _terminate}
    before = {}
    for name, handler in handlers.items():
        number = getattr(signal, name, None)  # Windows has no SIGHUP.
        if number and _in_main_thread() and signal.getsignal(number) in (signal.SIG_DFL, _exit_now):
            before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv) :][:1] in (["spgm"], ["-mspgm"])
    return os.path.basename("".join(sys.argv[:1])).removesuffix(".exe") == "spgm"


# Importing NumPy and SciPy takes most of a short run, and comes before any code of the command.
# The package imports this module first. A program that imports spgm keeps its own handler.
_untouched = signal.getsignal(signal.SIGINT) is signal.default_int_handler
if _is_the_command() and _in_main_thread() and _untouched:
    signal.signal(signal.SIGINT, _exit_now)
