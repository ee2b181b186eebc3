"""No command destroys what a user has, however it is spelt and however it ends."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io

import spgm
from spgm.files import writing
from spgm.files.matrix import FileError, Matrix

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
COMMAND = [sys.executable, "-m", "spgm", "nearest-correlation"]


@pytest.fixture(autouse=True)
def _files():
    Path("G.csv").write_text(",a,b\na,1,.5\nb,.5,1\n")


def edit(change):
    book = openpyxl.load_workbook("X.xlsx")
    change(book)
    book.save("X.xlsx")


@pytest.mark.parametrize(
    "change",
    [
        lambda book: book.create_sheet("Model").append([1]),
        lambda book: setattr(book["X"], "title", "Mine"),
        lambda book: book["X"].append(["sum", "=SUM(B2:B3)"]),
        lambda book: book["X"].append([7, 8, 9]),
        lambda book: book["X"].cell(2, 2, "checked"),
        lambda book: setattr(book["X"]["B2"], "comment", openpyxl.comments.Comment("Why?", "")),
    ],
)
def test_a_workbook_is_replaced_only_while_it_holds_just_a_result(run, change):
    for _ in range(2):
        run("nearest-correlation G.csv -o X.xlsx --factors 1 --loadings L.xlsx")
    edit(change)
    before = Path("X.xlsx").read_bytes()
    for flag in ("-o", "--changes"):
        assert "would be lost" in run(f"nearest-correlation G.csv {flag} X.xlsx", 2)
    assert Path("X.xlsx").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("X.npz", lambda name: np.savez(name, X=1, K=2)),
        ("X.mat", lambda name: scipy.io.savemat(name, {"X": 1, "K": "text"})),
        ("X.mat", lambda name: Path(name).write_text("# name: K\n# type: scalar\n3\n")),
    ],
)
def test_an_archive_with_other_variables_is_not_replaced(run, name, save):
    for _ in range(2):
        run(f"nearest-correlation G.csv -o {name}")
    save(name)
    assert "the variable 'K'" in run(f"nearest-correlation G.csv -o {name}", 2)


@pytest.mark.parametrize(
    "flags", ["-o g.csv", "-o X.csv --changes x.CSV", "--changes ./sub/../G.CSV"]
)
def test_other_spellings_on_a_simulated_file_system_that_ignores_case(run, monkeypatch, flags):
    def stat(path, *args, real=os.stat, **options):
        folder, name = os.path.split(path) if not isinstance(path, int) else ("", "")
        names = os.listdir(folder or ".") if name and folder in ("", os.getcwd()) else []
        twin = next((other for other in names if other.lower() == name.lower()), None)
        return real(os.path.join(folder, twin) if twin else path, *args, **options)

    os.mkdir("sub")
    monkeypatch.setattr(os, "stat", stat)
    assert "would replace" in run(f"nearest-correlation G.csv {flags}", 2)


def test_an_input_is_recognised_behind_a_link_a_range_or_standard_input(run, monkeypatch):
    os.link("G.csv", "hard.csv")
    assert "would replace" in run("nearest-correlation G.csv:B2:C3 -o hard.csv", 2)
    with open("G.csv") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert "would replace" in run("nearest-correlation - -o G.csv", 2)


def test_a_matrix_too_wide_for_a_sheet_is_refused_before_the_solve(run, monkeypatch):
    with pytest.raises(FileError, match="16,384 columns"):
        writing.write_matrix("X.xlsx", Matrix("X", np.ones((1, 16_384)), ["a"]))
    monkeypatch.setattr(writing, "EXCEL_MAX_COLUMNS", 2)
    monkeypatch.setattr(spgm, "nearest_correlation", lambda *a, **k: pytest.fail("solved"))
    assert "at most 2 columns" in run("nearest-correlation G.csv -o X.xlsx", 2)
    assert os.listdir() == ["G.csv"]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_while_writing_leaves_no_file_behind(name, tmp_path):
    code = f"""
import signal
from spgm.cli.main import main
from spgm.files import writing
def rows(X, real=writing._rows):
    yield from real(X)
    signal.raise_signal(signal.{name})
writing._rows = rows
raise SystemExit(main())
"""
    Path("X.xlsx").write_text("old")
    command = [sys.executable, "-c", code, "nearest-correlation", "G.csv", "-o", "X.xlsx"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert done.returncode == 128 + getattr(signal, name)
    assert done.stderr.endswith(b"spgm: terminated\n")
    assert (sorted(os.listdir()), Path("X.xlsx").read_text()) == (["G.csv", "X.xlsx"], "old")


@pytest.mark.parametrize(
    "command", [COMMAND[:3], [shutil.which("spgm", path=os.path.dirname(sys.executable))]]
)
def test_ctrl_c_during_start_up_gives_no_traceback(command, tmp_path):
    Path("numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [*command, "nearest-psd", "G.csv"],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    assert (done.returncode, done.stderr) == (130, b"spgm: interrupted\n")


def test_a_program_that_imports_spgm_keeps_its_handler():
    Path("program.py").write_text(
        "import signal; old = signal.getsignal(2); import spgm; assert signal.getsignal(2) is old"
    )
    subprocess.run([sys.executable, "-m", "program", "spgm"], check=True)


@pytest.mark.parametrize(
    ("closed", "words", "status", "output"),
    [
        (0, ["-"], 2, "standard input is closed"),
        (1, ["G.csv"], 2, "standard output is closed"),
        (1, ["G.csv", "-o", "X.csv"], 0, "X written"),
        (2, ["G.csv"], 0, ",a,b\na,1.0,0.5\nb,0.5,1.0\n"),
    ],
)
def test_a_closed_stream_gives_no_traceback(closed, words, status, output):
    done = subprocess.run(
        [*COMMAND, *words], capture_output=True, text=True, preexec_fn=lambda: os.close(closed)
    )
    assert done.returncode == status
    assert output in done.stderr or output == done.stdout
    assert "Traceback" not in done.stderr
