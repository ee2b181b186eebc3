"""Each format is read as its own definition says, from files that its own programs wrote."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xlsxwriter

from spgm.files import memory
from spgm.files.matrix import FileError, Role
from tests.files.reading import read

OCTAVE = Path(__file__).parent / "octave"
MATLAB = Path(scipy.io.matlab.__file__).parent / "tests/data"  # Written by MATLAB itself.
KINDS = {
    "A": [[1.5, 2, -1e-300], [3, 4, 0.1]],
    "Z": [[1 + 2j, 3], [4, -1.2j]],
    "single_": [[1.5, 2], [3, 4]],
    "integers": [[1, 2, 3], [4, 5, 6]],
    "logical_": [[0, 0], [1, 1]],
    "diagonal": [[2, 0, 0], [0, 2, 0]],
    "complex_diagonal": [[1j, 0], [0, 1j]],
    "by_columns": np.eye(3)[:, [1, 2, 0]],
    "by_rows": np.eye(3)[[1, 2, 0]],
    "S": [[0, 5, 0], [7, 0, 0]],
    "sparse_logical": [[0, 1, 0], [1, 0, 0]],
    "sparse_complex": [[0, 5j], [7, 0]],
    "holes": [[1, np.nan], [np.inf, np.nan]],
    "range_": [[1, 3, 5]],
    "number": [[3]],
    "shared": [[1, 2], [3, 4]],
}


@pytest.mark.parametrize("name", KINDS)
def test_octaves_text_is_read_by_its_header(name):
    matrix = read(None, Role(allow_missing=True), f"{OCTAVE}/kinds.txt:{name}")
    np.testing.assert_array_equal(matrix.values, KINDS[name])


@pytest.mark.parametrize("name", ["among_others.mat", "among_others_v7.mat"])
def test_members_of_cells_structures_and_functions_are_not_variables(name):
    assert read(None, name=str(OCTAVE / name)).values.tolist() == [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("kinds.txt", "more than one array of numbers; choose from 'A', "),
        ("kinds.txt:cube", r"shape is \(2, 2, 2\)"),
        ("binary.mat", "save -v7"),
    ],
)
def test_what_octave_wrote_is_refused_with_its_cause(name, cause):
    with pytest.raises(FileError, match=cause):
        read(None, name=f"{OCTAVE}/{name}")


@pytest.mark.parametrize("name", ["A", "Z", "S", "integers", "diagonal"])
def test_octaves_text_that_lacks_a_line_is_refused(name):
    variable = re.search(rf"# name: {name}\n.*?\n(?=\n)", (OCTAVE / "kinds.txt").read_text(), re.S)
    assert read(variable[0].replace("\n", "\r\n")).values.tolist() == KINDS[name]
    with pytest.raises(FileError, match="cut short"):
        read("".join(variable[0].splitlines(True)[:-1]))


def test_a_sparse_octave_matrix_is_checked_before_it_is_allocated():
    head = "# name: S\n# type: sparse matrix\n# nnz: 1\n# rows: {0}\n# columns: {0}\n"
    with pytest.raises(FileError, match="800 TB"):
        read(head.format(10**7) + "1 1 1\n")
    with pytest.raises(FileError, match="outside its shape"):
        read(head.format(2) + "0 1 1\n")


@pytest.mark.parametrize("other", ["parabola.mat", "testmatlabstring_7_WIN64.mat", "sqr.mat"])
def test_a_matrix_is_found_beside_matlabs_objects(other):
    if not (MATLAB / other).exists():
        pytest.skip("this SciPy does not ship the file")
    scipy.io.savemat("G.mat", {"G": np.eye(2)})
    data = (MATLAB / other).read_bytes()
    with pytest.raises(FileError, match="no array of numbers, only"):
        read(data, name="m.mat")
    matrix = read(data + Path("G.mat").read_bytes()[128:], name="m.mat")
    assert matrix.values.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_sparse_archive(layout):
    scipy.sparse.save_npz("m.npz", scipy.sparse.coo_array(KINDS["S"]).asformat(layout))
    assert read(None, name="m.npz").values.tolist() == KINDS["S"]


def test_an_enormous_sparse_archive_is_refused():
    scipy.sparse.save_npz("m.npz", scipy.sparse.coo_array((10**7, 10**7)))
    with pytest.raises(FileError, match="800 TB"):
        read(None, name="m.npz")


def market(text):
    return read("%%MatrixMarket matrix " + text.replace(" / ", "\n"), name="m.mtx").values.tolist()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("array real symmetric / 2 2 / +1.0 / +2e+0 / 3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric / 2 2 / 5", [[0, -5], [5, 0]]),
        ("array complex hermitian / 2 2 / 1 0 / +2 +1 /  / 3 0", [[1, 2 - 1j], [2 + 1j, 3]]),
        ("coordinate integer symmetric / 2 2 2 / 1 1 +3 / 1 2 5", [[3, 5], [5, 0]]),
        ("coordinate pattern general / 2 2 2 / 1 2 / 2 1", [[0, 1], [1, 0]]),
    ],
)
def test_matrix_market_by_its_definition(text, values):
    assert market(text) == values
    with pytest.raises(FileError, match="cut short"):
        market(text.rpartition(" / ")[0])
    with pytest.raises(FileError, match="too long"):
        market(f"{text} / {text.rpartition(' / ')[2]}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("coordinate real symmetric / 2 2 3 / 1 1 1 / 2 1 5 / 1 2 5", "both triangles"),
        ("coordinate complex hermitian / 2 2 2 / 2 1 5 1 / 1 2 5 -1", "both triangles"),
        ("array real symmetric / 2 2 / 1 / 2 / 2 / 3", "calls for 3 entries"),
        ("coordinate real symmetric / 2 3 1 / 1 1 1", "2 x 3"),
    ],
)
def test_matrix_market_that_contradicts_its_header(text, cause):
    with pytest.raises(FileError, match=cause):
        market(text)


def test_formulas_that_were_never_calculated_are_refused_where_they_are_read():
    with xlsxwriter.Workbook("m.xlsx") as book:
        sheet = book.add_worksheet("S")
        sheet.write_row("A1", [1, 2, "=A1+B1"])
        sheet.write_row("A2", [0, 4, 5])
        sheet.write_formula("A3", "=A1+5", value=6)
        sheet.write("B3", 7)
        sheet.write_array_formula("E1:F3", "{=2*A1:B3}")
    for name in ("m.xlsx", "m.xlsx:S!B1:C2", "m.xlsx:S!F2:F3"):
        with pytest.raises(FileError, match=r"cell [CE]1.*never calculated.*open.*save"):
            read(None, name=name)
    assert read(None, name="m.xlsx:S!A1:B3").values.tolist() == [[1, 2], [0, 4], [6, 7]]


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job_7/step_0\n", "slurm/job_7/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7/step_0\n", "memory/slurm/memory.limit_in_bytes"),
        ("0::/not/mounted/here\n", "memory.max"),
    ],
)
def test_the_limit_of_any_enclosing_control_group_is_seen(groups, file, tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": groups,
        f"sys/fs/cgroup/{file}": "1000000\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "sys/fs/cgroup/other/memory.max": "5\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "ROOT", tmp_path)
    assert memory.limit.__wrapped__() == 1_000_000
