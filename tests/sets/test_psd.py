import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spgm
from spgm.numerics.psd_cone import project_psd
from tests.support import assert_psd, count_factorisations, normal


@pytest.mark.parametrize("X", [[[0, 0], [0, 0]], [[1, 1], [1, 1]], [[2, 0], [0, 0]]])
def test_singular_members_come_back_unchanged(X):
    assert spgm.PSDCone().contains(X)
    assert np.array_equal(spgm.PSDCone().project(X), X)


@given(st.integers(1, 9), st.integers(0, 2**32), st.floats(-4, 4), st.booleans(), st.booleans())
def test_projection_meets_moreaus_conditions(n, seed, shift, complex_, shortcut):
    M = normal(np.random.default_rng(seed), n, n, complex_=complex_) + shift * np.eye(n)
    X = spgm.PSDCone(cholesky_shortcut=shortcut).project(M)
    assert_psd(X)
    Z = X - (M + M.conj().T) / 2
    assert np.linalg.eigvalsh(Z)[0] >= -1e-13 * np.linalg.norm(M)
    assert abs(np.vdot(X, Z)) <= 1e-13 * np.linalg.norm(M) ** 2


def test_a_huge_negative_eigenvalue_leaves_no_trace():
    v = np.random.default_rng(0).normal(size=8)
    assert_psd(spgm.PSDCone().project(np.eye(8) - 1e9 * np.outer(v, v)))


def test_floor_lifts_a_definite_matrix():
    assert spgm.PSDCone(2).project(np.diag([1, 3])) == pytest.approx(np.diag([2, 3]))


def test_shortcut_needs_only_one_factorisation_inside_the_cone(monkeypatch):
    sizes = count_factorisations(monkeypatch)
    monkeypatch.delattr(np.linalg, "eigh")
    spgm.PSDCone().project([[2, 1], [1, 2]])
    assert sizes == [2]


@pytest.mark.parametrize("shift", [-9, -1, 1, 9])
@pytest.mark.parametrize("complex_", [False, True])
def test_derivative_matches_a_central_difference(shift, complex_):
    H, D = (M + M.conj().T for M in normal(np.random.default_rng(0), 2, 6, 6, complex_=complex_))
    H, project = H + shift * np.eye(6), spgm.PSDCone().project
    expected = (project(H + 1e-6 * D) - project(H - 1e-6 * D)) / 2e-6
    assert project_psd(H).jacobian(in_single=True)(D) == pytest.approx(expected, abs=1e-5)
