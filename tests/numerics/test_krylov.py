"""Conjugate gradients and GMRES against the minimisations over a Krylov space that define them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spgm.numerics.krylov import SETTINGS, conjugate_gradients, gmres
from tests.support import normal, orthonormal


def definite(rng, values, complex_=False):
    Q = orthonormal(rng, len(values), len(values), complex_)
    return Q * values @ Q.conj().T


def krylov_basis(A, b, k):
    """Return columns that span b, Ab, …, Aᵏ⁻¹b over the reals, and are orthonormal in Re⟨a, b⟩."""
    V = b[:, None] / np.linalg.norm(b)
    for _ in range(k - 1):
        v = A @ V[:, -1]
        for _ in range(2):
            v = v - V @ (V.conj().T @ v).real
        V = np.c_[V, v / np.linalg.norm(v)]
    return V


def least_error(A, P, b, k):
    """Return the x of least ‖x − A⁻¹b‖ in the norm of A, over the Krylov space of PA and Pb."""
    V = krylov_basis(P @ A, P @ b, k)
    return V @ np.linalg.solve(V.conj().T @ A @ V, V.conj().T @ b)


def least_residual(A, b, k):
    """Return the x of least ‖b − Ax‖ over the Krylov space, and its residual."""
    V = krylov_basis(A, b, k)
    AV = A @ V
    x = V @ np.linalg.lstsq(np.r_[AV.real, AV.imag], np.r_[b.real, b.imag])[0]
    return x, b - A @ x


def on_matrices(A):
    return lambda V: (A @ V.ravel()).reshape(V.shape)


@given(st.integers(0, 2**32), st.integers(1, 7), st.booleans(), st.booleans())
def test_cg_minimises_the_energy_error_over_the_krylov_space(seed, k, complex_, preconditioned):
    rng = np.random.default_rng(seed)
    A, b = definite(rng, np.linspace(1, 30, 20), complex_), normal(rng, 4, 5, complex_=complex_)
    P = definite(rng, np.linspace(1, 5, 20), complex_) if preconditioned else np.eye(20)
    x, solved = conjugate_gradients(on_matrices(A), on_matrices(P), b, k, 0.0)
    assert_allclose(x.ravel(), least_error(A, P, b.ravel(), k), atol=1e-10)
    assert not solved


@pytest.mark.parametrize("distinct", [1, 3])
def test_cg_needs_one_product_for_each_distinct_preconditioned_eigenvalue(distinct):
    rng = np.random.default_rng(0)
    d, b = np.geomspace(1, 100, 12), rng.normal(size=12)
    A = d[:, None] * definite(rng, 1.0 + np.arange(12) % distinct) * d
    x, solved = conjugate_gradients(A.dot, lambda r: r / d**2, b, distinct, 1e-3)
    assert solved
    assert_allclose(A @ x, b, atol=1e-10)


def test_cg_goes_on_while_a_small_residual_hides_a_large_energy_error():
    a, b = np.array([1, 1e-8]), np.array([1, 1e-3])  # One step reduces ⟨r, r⟩ by 10⁻⁶.
    x, _ = conjugate_gradients(lambda v: a * v, np.copy, b, 10, 1e-3)
    assert_allclose(x, b / a, rtol=1e-6)


def test_cg_stops_soon_after_the_squared_residual_has_fallen_by_the_forcing_term():
    a, b = np.linspace(1, 10, 200), np.ones(200)
    x, solved = conjugate_gradients(lambda v: a * v, np.copy, b, 200, 1e-3)
    assert solved
    assert 1e-6 < np.mean((b - a * x) ** 2) <= 1e-3


@pytest.mark.parametrize("a", [[0, 0], [-1, -1], [3, -1]])
def test_cg_reports_a_matrix_that_is_not_definite_and_still_gives_a_descent_direction(a):
    x, solved = conjugate_gradients(lambda v: a * v, np.copy, np.ones(2), 10, 1e-3)
    assert not solved
    assert x.sum() > 0


def test_cg_solves_a_zero_right_side():
    x, solved = conjugate_gradients(np.copy, np.copy, np.zeros(3), 10, 1e-3)
    assert solved
    assert not x.any()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize(("k", "skew"), [(1, 0.4), (2, 0.4), (4, 0.4), (5, 0), (9, 0)])
def test_gmres_gives_the_least_residual_and_adds_a_richardson_step(k, skew, dtype):
    # Incomplete orthogonalisation is exact within its window, and always for a Hermitian A.
    rng, complex_ = np.random.default_rng(0), np.dtype(dtype).kind == "c"
    A = definite(rng, np.linspace(0.05, 0.6, 20), complex_)
    A += skew * orthonormal(rng, 20, 20, complex_)
    b, reported = orthonormal(rng, 20, 1, complex_)[:, 0], {}
    product, B = on_matrices(A.astype(dtype)), b.reshape(4, 5).astype(dtype)
    x = gmres(product, B, reported.__setitem__, k)
    y, r = least_residual(A, b, k)
    tol = 1000 * float(np.finfo(dtype).eps)
    assert x.dtype == dtype
    assert_allclose(x, (y + SETTINGS.richardson_step * r).reshape(4, 5), atol=tol)
    norms = {j: np.linalg.norm(least_residual(A, b, j)[1]) for j in range(1, k + 1)}
    assert reported == pytest.approx(norms, abs=tol)


def test_gmres_ends_the_cycle_when_told_to():
    a, b = np.linspace(0.1, 1, 16), np.full(16, 0.25)
    y, r = least_residual(np.diag(a), b, 3)
    x = gmres(lambda v: a * v, b, lambda products, _: products == 3, 10)
    assert_allclose(x, y + SETTINGS.richardson_step * r)


def test_gmres_converges_beyond_its_window_on_an_unsymmetric_matrix():
    rng = np.random.default_rng(0)
    A, b = (np.eye(50) + 0.6 * orthonormal(rng, 50, 50)) / 2, orthonormal(rng, 50, 1)[:, 0]
    assert np.linalg.norm(b - A @ gmres(A.dot, b, lambda *_: False, 20)) < 2 * 0.6**20


def test_gmres_is_exact_when_the_right_side_is_an_eigenvector():
    assert_array_equal(gmres(lambda v: v / 2, np.eye(3)[0], lambda *_: False, 10), [2, 0, 0])
