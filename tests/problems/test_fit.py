"""fit_psd: the forms of M, its options and its errors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import spgm
from tests import support
from tests.support import normal

FORMS = {
    "stack": lambda M: M.conj().reshape(len(M), *[round(M.shape[1] ** 0.5)] * 2),
    "matrix": np.asarray,
    "sparse": sparse.csr_array,
    "operator": aslinearoperator,
}


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"ridge": 0.7, "min_eigenvalue": 0.2}])
def test_procrustes_as_measurements_gives_the_answer_of_solve_psdp(options, form, complex_):
    A, B = normal(np.random.default_rng(0), 2, 4, 9, complex_=complex_)
    w, M, seen = np.arange(9.0), FORMS[form](np.kron(np.eye(4), A.T)), []
    expected = spgm.solve_psdp(A, B, weights=w, tol=1e-14, **options)
    b = np.where(w, B, np.nan).ravel()
    result = spgm.fit_psd(M, b, weights=np.tile(w, 4), callback=seen.append, **options)
    assert result.success
    assert result.fun - result.gap <= expected.fun <= result.fun * (1 + 1e-13)
    assert (result.residual, result.rank) == (pytest.approx(expected.residual, 1e-5), expected.rank)
    assert_allclose(result.x, expected.x, atol=1e-4)
    assert np.array_equal(seen[-1].x, result.x)
    assert [seen[-1].fun, result.history.fun[-1]] == [result.fun] * 2
    support.assert_psd(result.x)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(-100, 100))
def test_each_variable_may_have_its_own_unit(seed, power):
    rng = np.random.default_rng(seed)
    M, b, d = rng.normal(size=(30, 4, 4)), rng.normal(size=30), 10 ** rng.uniform(-5, 5, 4)
    units, size = np.outer(d, d), 10.0**power
    plain, other = spgm.fit_psd(M, b), spgm.fit_psd(M / units / size, b * size)
    assert other.fun / size**2 == pytest.approx(plain.fun, rel=2e-8)
    assert_allclose(other.x / units / size**2, plain.x, atol=1e-3)


def test_few_measurements_recover_a_matrix_of_low_rank():
    rng = np.random.default_rng(1)
    V, f = rng.normal(size=(24, 8)), rng.normal(size=8)
    result = spgm.fit_psd(V[:, :, None] * V[:, None], (V @ f) ** 2)
    assert result.gap is None
    assert_allclose(result.x, np.outer(f, f), atol=1e-7)


def test_a_large_sparse_problem_is_solved_by_products():
    G = np.random.default_rng(2).normal(size=(75, 75))
    result = spgm.fit_psd(sparse.eye_array(75 * 75), G.ravel(), ridge=1)
    assert result.gap <= 1e-8 * result.fun
    assert_allclose(result.x, spgm.PSDCone().project(G) / 2, atol=1e-4)


def test_the_state_of_twin_photons_has_its_known_overlap():
    path = support.reference_path("tomography/twin_photons.csv")
    counts, *parts = np.loadtxt(path, delimiter=",", skiprows=1).T
    states = np.array(parts[::2]).T + 1j * np.array(parts[1::2]).T
    M = states[:, :, None] * states[:, None].conj()
    result = spgm.fit_psd(M, 9 * counts / counts.sum(), subject_to=spgm.DensityMatrices())
    bell = np.array([1, 0, 0, 1]) / 2**0.5
    assert result.gap <= 1e-8 * result.fun
    assert (bell @ result.x @ bell).real == pytest.approx(0.983611, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"M": np.ones((3, 2, 3))}, r"\(k, n, n\)"),
        ({"M": np.ones((3, 5))}, r"\(k, n²\)"),
        ({"M": np.full((3, 2, 2), np.nan)}, r"M\[0, 0, 0\] is NaN"),
        ({"b": [1, 2]}, r"b must have the shape \(3,\)"),
        ({"b": [1, np.nan, 2]}, r"b\[1\] is NaN"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"x0": np.eye(3)}, "x0 must have the shape"),
        ({"ridge": -1}, "ridge"),
    ],
)
def test_bad_input_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        spgm.fit_psd(**{"M": np.ones((3, 2, 2)), "b": [1, 2, 3]} | options)
