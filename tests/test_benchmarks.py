import os
import subprocess
import sys

import pytest

from tests.support import ROOT, reference_path

SHARED = {"common.py", "contest.py"}
SCRIPTS = [path for path in sorted(ROOT.glob("benchmarks/*.py")) if path.name not in SHARED]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_each_benchmark_runs_at_a_tiny_size(script, tmp_path):
    command = [sys.executable, script, "--tiny"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "|---|" in done.stdout


def test_a_benchmark_fails_if_the_reference_data_that_it_was_given_are_missing(tmp_path):
    command = [sys.executable, ROOT / "benchmarks/public_problems.py", "--tiny"]
    env = os.environ | {"SPGM_REFERENCE_DATA": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    assert done.returncode != 0
    assert "NIST's .dat files cannot be read" in done.stderr


@pytest.mark.parametrize("name", ["absent.csv", "empty.csv", "empty"])
def test_a_test_fails_if_the_reference_data_that_it_was_given_are_missing(
    name, tmp_path, monkeypatch
):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "empty").mkdir()
    monkeypatch.setenv("SPGM_REFERENCE_DATA", str(tmp_path))
    with pytest.raises(pytest.fail.Exception, match="cannot be read"):
        reference_path(name)
