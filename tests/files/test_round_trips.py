"""Random matrices in random dialects and formats, and random damage."""

import csv
import io
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from spgm.files import writing
from spgm.files.matrix import Dialect, FileError, Matrix, Role
from spgm.files.reading import read_matrix
from spgm.files.text import DELIMITERS
from spgm.files.writing import write_matrix

SUFFIXES = sorted(writing.SUFFIXES)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
SHAPES = st.tuples(st.integers(1, 5), st.integers(2, 5))
WORDS = ["Größe", "Asset 1", "a,b", "x;y", "1Y", "2024-01-31", 'say "hi"', "T (°C)", "β", "V1"]


def read(name, role=None):
    return read_matrix(name, Dialect(), role or Role())


def read_answering_questions(name, truth):
    """Read a file, passing a flag only once a message has asked for it."""
    flags = {}
    while True:
        try:
            return read_matrix(name, Dialect(**flags), Role())
        except FileError as error:
            asked = re.search(r"; pass --(\w+)", str(error))
            if not asked or asked[1] in flags:
                raise
            flags[asked[1]] = truth[asked[1]]


@settings(max_examples=200)
@given(st.data(), arrays(float, SHAPES, elements=FLOATS | st.floats(-1e4, 1e4)))
def test_random_dialects_are_read_exactly(data, M):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    def labels(count):
        return data.draw(st.permutations(WORDS))[:count]

    delimiter, marks = pick(*",;\t "), pick(".,", ",.", ". ", ",\u00a0")
    style, minus, exponent = pick("", ",", ".17e"), pick("-", "−"), pick("e", "E", "D")
    spelling = str.maketrans({".": marks[0], ",": marks[1], "e": exponent, "-": minus})
    table = [[format(x, style).translate(spelling) for x in row] for row in M.tolist()]
    rows, columns = pick(None, labels(len(M))), pick(None, labels(M.shape[1]))
    if rows:
        table = [[label, *row] for label, row in zip(rows, table, strict=True)]
    if columns:
        table.insert(0, (pick([], [""], ["name"]) if rows else []) + columns)
    if pick(False, True) and delimiter != " ":
        table = [[*row, ""] for row in table]
    stream, end = io.StringIO(), pick("\n", "\r\n", "\r")
    stream.write(pick("", f"# made in 2024, by hand{end}", f"Test: number 7 of 9{end}{end}"))
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(stream, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(table)
    Path("m.csv").write_bytes(stream.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16")))
    truth = {
        "decimal": "point" if marks[0] == "." else "comma",
        "delimiter": {mark: name for name, mark in DELIMITERS.items()}[delimiter],
        "header": bool(columns),
        "labels": bool(rows),
    }
    matrix = read_answering_questions("m.csv", truth)
    assert matrix.values.tolist() == M.tolist()
    assert matrix.rows == rows
    assert columns is None or matrix.columns == columns


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=10)
@given(arrays(float, (2, 3, 3), elements=FLOATS), st.booleans(), st.booleans())
def test_every_format_keeps_every_digit(suffix, parts, is_complex, labelled):
    X = parts[0] + 1j * parts[1] if is_complex else parts[0]
    labels = ["=1+1", "β, γ", "-x"] if labelled else None
    write_matrix(f"X{suffix}", Matrix("X", X, labels, labels))
    matrix = read_matrix(f"X{suffix}", Dialect(header=labelled, labels=labelled), Role())
    assert matrix.values.tolist() == X.tolist()
    if suffix in (".csv", ".tsv", ".xlsx"):
        assert matrix.rows == matrix.columns == labels


def test_other_programs_read_what_is_written():
    X, labels = np.array([[0.1 + 0.2, 1 / 3], [1e-300, 2.0]]), ["=1+1", "@b"]
    for suffix in SUFFIXES:
        write_matrix(f"X{suffix}", Matrix("X", X, labels, labels))
    cells = list(openpyxl.load_workbook("X.xlsx").active.rows)
    assert [(cell.value, cell.data_type) for cell in cells[0][1:]] == [(x, "s") for x in labels]
    assert Path("X.csv").read_text().startswith(",'=1+1,'@b\n'=1+1,")
    assert np.load("X.npz")["row_labels"].tolist() == labels
    for copy in (
        [[cell.value for cell in row[1:]] for row in cells[1:]],
        np.loadtxt("X.csv", delimiter=",", skiprows=1, usecols=(1, 2)),
        np.load("X.npy"),
        scipy.io.loadmat("X.mat")["X"],
        scipy.io.mmread("X.mtx"),
    ):
        assert np.array_equal(copy, X)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".npy", ".npz", ".mat", ".mtx"])
def test_a_mutated_file_gives_a_matrix_or_our_own_error(suffix):
    rng, labels = np.random.default_rng(0), ["a", "β", "c"]
    write_matrix(f"X{suffix}", Matrix("X", rng.normal(size=(3, 3)).round(2), labels, labels))
    original = Path(f"X{suffix}").read_bytes()
    for trial in range(80):
        data = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(data) + 1)
            new = rng.choice([*b'\0\t\n ",;.#-e09', rng.integers(256)], rng.integers(3))
            data[at : at + rng.choice([0, 1, len(new), len(new), 9, 999])] = new.tolist()
        Path(name := f"{trial}{suffix}").write_bytes(data)
        with suppress(FileError):
            assert read(name, Role(symmetric=trial % 2 == 0)).values.ndim == 2


@settings(max_examples=200)
@given(
    st.lists(st.lists(st.sampled_from(["", "0", "1", "2", ".5", "a", "NA", "Total", "#"]))),
    st.sampled_from(",; "),
    st.sampled_from([None, True, False]),
    st.sampled_from([None, True, False]),
    st.booleans(),
)
def test_any_table_gives_a_matrix_or_our_own_error(table, delimiter, header, labels, symmetric):
    Path("m.csv").write_text("\n".join(map(delimiter.join, table)))
    with suppress(FileError):
        dialect = Dialect(header=header, labels=labels, totals=header)
        matrix = read_matrix("m.csv", dialect, Role(symmetric=symmetric))
        assert np.isfinite(matrix.values).all()
        for names, count in zip((matrix.rows, matrix.columns), matrix.values.shape, strict=True):
            assert names is None or len(names) == count
