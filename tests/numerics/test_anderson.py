"""Anderson acceleration against its least-squares definition (Walker and Ni, 2011)."""

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spgm.numerics.anderson import Anderson
from tests.support import normal, orthonormal


def by_definition(points, residuals):
    """Return g − ΔG·γ for the real γ that minimises ‖r − ΔR·γ‖."""
    R = np.reshape(residuals, (len(points), -1)).T
    G = np.reshape(points, (len(points), -1)).T + R
    R = np.vstack([R.real, R.imag])
    gamma = np.linalg.lstsq(np.diff(R), R[:, -1])[0]
    return (G[:, -1] - np.diff(G) @ gamma).reshape(points[0].shape)


def history(rng, lengths, complex_=False):
    """Return unrelated 4×5 points, and residuals with the given norms."""
    X, R = normal(rng, 2, *np.shape(lengths), 4, 5, complex_=complex_)
    return X, R * (lengths / np.linalg.norm(R, axis=(-2, -1)))[..., None, None]


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("memory", [1, 3, 10])
def test_each_step_solves_the_least_squares_problem_over_the_latest_differences(memory, complex_):
    X, R = history(np.random.default_rng(0), 0.8 ** np.arange(2 * memory + 4), complex_)
    anderson = Anderson(memory)
    for k in range(len(X)):
        recent = slice(max(k - memory, 0), k + 1)
        assert_allclose(
            anderson.advance(X[k], R[k]), by_definition(X[recent], R[recent]), atol=1e-6
        )


def test_on_a_linear_map_each_point_is_the_plain_step_from_the_gmres_iterate():
    rng = np.random.default_rng(0)
    A, b = np.eye(20) - 0.9 * orthonormal(rng, 20, 20), rng.normal(size=20)
    anderson = Anderson(10)
    x = anderson.advance(np.zeros(20), b)
    for k in range(1, 9):
        x = anderson.advance(x, b - A @ x)
        y, _ = scipy.sparse.linalg.gmres(A, b, rtol=0, restart=k, maxiter=1)
        assert_allclose(x, y + b - A @ y, atol=1e-7)


def test_a_residual_that_grows_less_than_twofold_is_accepted():
    X, R = history(np.random.default_rng(0), [1, 1, 1.9])
    anderson = Anderson()
    assert_allclose(list(map(anderson.advance, X, R))[-1], by_definition(X, R), atol=1e-7)


@pytest.mark.parametrize("length", [2.1, np.nan])
def test_a_rejected_point_gives_way_to_the_plain_step_from_the_point_before(length):
    X, R = history(np.random.default_rng(0), [1, 1, length, 1])
    points = list(map(Anderson().advance, X, R))
    assert_array_equal(points[2], X[1] + R[1])
    assert_allclose(points[3], by_definition(X[[1, 3]], R[[1, 3]]), atol=1e-7)


@pytest.mark.parametrize("lengths", [[1, 5], [1, 1, 3, 5]])
def test_a_plain_step_is_never_rejected(lengths):
    X, R = history(np.random.default_rng(0), lengths)
    used = [len(X) // 2 - 1, -1]
    points = list(map(Anderson().advance, X, R))
    assert_allclose(points[-1], by_definition(X[used], R[used]), atol=1e-7)


def test_after_forget_the_history_starts_with_the_next_point_whatever_its_residual():
    X, R = history(np.random.default_rng(0), [1, 1, 1, 9, 9, 9])
    anderson = Anderson()
    for k in range(3):
        anderson.advance(X[k], R[k])
    anderson.forget()
    for k in range(3, 6):
        expected = by_definition(X[3 : k + 1], R[3 : k + 1])
        assert_allclose(anderson.advance(X[k], R[k]), expected, atol=1e-7)


@pytest.mark.parametrize("runs", [None, 2])
def test_a_constant_residual_gives_plain_steps(runs):
    anderson, x = Anderson(3, runs), np.zeros((2, 4))
    for k in range(1, 7):
        x = anderson.advance(x, np.ones((2, 4)))
        assert_array_equal(x, k)


@given(st.integers(0, 2**32), st.integers(1, 4), st.booleans())
def test_each_run_of_a_stack_equals_that_run_alone_through_keep_and_forget(seed, memory, complex_):
    rng = np.random.default_rng(seed)
    X, R = history(rng, rng.uniform(1, 3, (14, 4)), complex_)  # Some points will be rejected.
    stack, alone, active = Anderson(memory, 4), [Anderson(memory) for _ in range(4)], np.arange(4)
    for x, r in zip(X, R, strict=True):
        forgotten = rng.random(len(active)) < 0.15
        stack.forget(forgotten)
        for run in active[forgotten]:
            alone[run].forget()
        if len(active) > 1 and rng.random() < 0.15:
            kept = rng.permutation(len(active))[1:]
            stack.keep(kept)
            active = active[kept]
        expected = [alone[run].advance(x[run], r[run]) for run in active]
        assert_allclose(stack.advance(x[active], r[active]), expected, atol=1e-10)
