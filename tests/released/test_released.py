"""Programs and files of each release keep working. `record.py` made the folders beside this."""

import ast
import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import spgm
from spgm.files.matrix import Dialect, Role
from spgm.files.reading import read_matrix
from tests.released import record

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/interface.json"))]
# The first release had no stacks, covariances, changes or loadings, and no record of its parts.
LATER_RELEASES = [folder for folder in RELEASES if folder.name != "9628e4f"]
later_releases = pytest.mark.parametrize("release", LATER_RELEASES, ids=lambda folder: folder.name)
X, ROWS, COLUMNS = [[2, 1], [1, 3]], ["=ux", "uy"], ["fx", "θ"]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        record.write_outputs()
    return folder


def load(path):
    return json.loads(path.read_text("utf-8"))


def test_every_release_is_recorded():
    assert {"9628e4f", "6b47dce"} <= {folder.name for folder in RELEASES}


def test_each_name_is_offered_by_spgm_and_by_the_module_that_defined_it(release):
    for name, then in load(release / "interface.json")["names"].items():
        assert name in spgm.__all__
        assert getattr(importlib.import_module(then["module"]), name) is getattr(spgm, name)


@pytest.mark.parametrize("module", ["spgm.kernels.driver", "spgm.problems.compress.samples"])
def test_a_module_that_has_moved_can_be_the_first_import_of_a_program(module):
    subprocess.run([sys.executable, "-c", f"import {module}; {module}.np"], check=True)


def test_each_call_keeps_its_arguments_and_each_class_its_fields(release):
    for name, then in load(release / "interface.json")["names"].items():
        now = record.describe(getattr(spgm, name))
        assert set(then["members"]) <= set(now["members"]), name
        for method, old in then["calls"].items():
            new = now["calls"][method]
            assert set(old) <= set(new), (name, method)
            assert [p for p in new if "POSITIONAL" in p] == [p for p in old if "POSITIONAL" in p]
            required = [p for p in set(new) - set(old) if p.endswith("KEYWORD_ONLY")]
            assert not required, (name, method)


def test_each_command_keeps_its_flags(release):
    now = record.flags()
    for command, then in load(release / "interface.json")["flags"].items():
        assert set(then) <= set(now[command]), command


@pytest.mark.parametrize(
    ("release", "command"),
    [
        (folder, name)
        for folder in RELEASES
        for name in load(folder / "interface.json")["flags"]
        if name
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_json_object_keeps_its_keys_and_their_meanings(release, today, command):
    then, now = (load(folder / f"{command}.json") for folder in (release, today))
    assert {key: type(now[key]) for key in then} == {key: type(then[key]) for key in then}
    for key in ("status", "success", "row_labels", "column_labels"):
        assert now[key] == then[key]
    for key in then.keys() & {"x", "fun", "residual", "distance", "rank"}:
        assert_allclose(now[key], then[key], atol=1e-7)


def test_pickled_results_open_whole(release):
    stored = pickle.loads((release / "results.pickle").read_bytes())
    fields = load(release / "interface.json")["names"]
    answers = {"Result": [3, 0], "PSDPResult": X, "NearestResult": np.full((2, 2), 1.5)}
    for kind, x in answers.items():
        result = stored[kind]
        assert type(result) is getattr(spgm, kind)
        assert_allclose(result.x, x, atol=1e-12)
        assert result.status is spgm.Status.CONVERGED
        assert len(result.history.fun) == result.nit
        assert all(hasattr(result, name) for name in fields[kind]["members"])
        assert repr(pickle.loads(pickle.dumps(result))).startswith("CONVERGED")


@later_releases
def test_pickled_stack_results_open_whole(release):
    result = pickle.loads((release / "results.pickle").read_bytes())["StackResult"]
    assert type(result) is spgm.StackResult
    assert_allclose(result.x, [np.full((2, 2), 1.5), np.eye(2)], atol=1e-12)
    assert_allclose(result.distance, [1, 0], atol=1e-12)
    members = load(release / "interface.json")["names"]["StackResult"]["members"]
    assert all(hasattr(result, name) for name in members)
    assert repr(pickle.loads(pickle.dumps(result))).startswith("CONVERGED")


@later_releases
def test_pickled_sets_objectives_and_solvers_work_as_they_did(release):
    stored = pickle.loads((release / "parts.pickle").read_bytes())
    for member, nearest in stored["sets"]:
        assert_allclose(member.project(record.POINT), nearest, atol=1e-10, err_msg=repr(member))
        found = spgm.minimize(spgm.LeastSquares(np.eye(4), record.POINT), nearest, member)
        assert_allclose(found.x, nearest, atol=1e-7, err_msg=repr(member))
    for objective, value, gradient in stored["objectives"]:
        assert objective.value(record.POINT) == pytest.approx(value, rel=1e-14)
        assert_allclose(objective.gradient(record.POINT), gradient, rtol=1e-14)
    for solver in stored["solvers"]:
        found = solver.solve(stored["procrustes"], spgm.PSDCone(), np.eye(2))
        assert_allclose(found.x, np.full((2, 2), 1.5), rtol=1e-7, err_msg=repr(solver))


def labels_in(path):
    """Return the labels of an output file. Those of binary formats are for other programs."""
    keys = ("row_labels", "column_labels")
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return [arrays[key].tolist() for key in keys]
    if path.suffix == ".mat":
        stored = scipy.io.loadmat(path, squeeze_me=True)
        return [np.atleast_1d(stored[key]).tolist() for key in keys]
    if path.suffix in (".mtx", ".mm"):
        lines = [line.partition(": ") for line in path.read_text().splitlines()]
        return [ast.literal_eval(text) for key in keys for start, _, text in lines if key in start]
    matrix = read_matrix(str(path), Dialect(), Role())
    return [matrix.rows, matrix.columns]


@pytest.mark.parametrize("suffix", record.SUFFIXES)
def test_output_files_open_and_are_still_written_in_that_form(release, today, suffix):
    for path in (release / f"X{suffix}", today / f"X{suffix}"):
        assert_allclose(read_matrix(str(path), Dialect(), Role()).values, X, rtol=1e-14)
        assert labels_in(path) == ([None, None] if suffix == ".npy" else [ROWS, COLUMNS])


@later_releases
@pytest.mark.parametrize("suffix", record.SUFFIXES)
def test_files_of_changes_and_loadings_open_and_keep_their_form(release, today, suffix):
    # The nearest PSD matrix to [[1, 2], [2, 1]] is 1.5 in every entry.
    expected = {"changes": [[0.5, -0.5], [-0.5, 0.5]], "loadings": np.full((2, 1), 1.5**0.5)}
    for name, values in expected.items():
        then, now = (folder / f"{name}{suffix}" for folder in (release, today))
        for path in (then, now):
            assert_allclose(read_matrix(str(path), Dialect(), Role()).values, values, rtol=1e-7)
        assert labels_in(now) == labels_in(then)
        assert labels_in(then)[0] == (None if suffix == ".npy" else ["a", "b"])
