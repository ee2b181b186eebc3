import os
import signal

# The tests' matrices are small, where BLAS threads only cost time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Each test runs in a folder of its own, where a relative path would lead nowhere.
if os.environ.get("SPGM_REFERENCE_DATA"):
    os.environ["SPGM_REFERENCE_DATA"] = os.path.abspath(os.environ["SPGM_REFERENCE_DATA"])

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _with_default_signals():
    """Undo the inheritance of ignored signals, here and so in every child process.

    A background job starts with SIGINT ignored, and nohup ignores SIGHUP. spgm respects that, so a
    test that sends such a signal would see nothing happen.
    """
    defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    if hasattr(signal, "SIGHUP"):
        defaults[signal.SIGHUP] = signal.SIG_DFL
    ignored = [number for number in defaults if signal.getsignal(number) is signal.SIG_IGN]
    for number in ignored:
        signal.signal(number, defaults[number])
    yield
    for number in ignored:
        signal.signal(number, signal.SIG_IGN)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
