"""minimize with an objective that knows its Hessian."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import spgm
from tests.support import Own, conditioned, normal, right_side


def ill_conditioned(seed, n=200, noise=1e-6):
    rng = np.random.default_rng(seed)
    A = conditioned(rng, 2 * n, n, 1e6)
    return A, A @ np.maximum(rng.normal(size=n), 0) * 2 / n + noise * rng.normal(size=2 * n)


class Logistic:
    def __init__(self, A, factor=1):
        self.A, self.factor = A, factor

    def value(self, x):
        return np.logaddexp(0, -self.A @ x).sum()

    def gradient(self, x):
        return -expit(-self.A @ x) @ self.A

    def hessian_product(self, x, v):
        p = expit(self.A @ x)
        return self.factor * (p * (1 - p) * (self.A @ v)) @ self.A


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-2])
@pytest.mark.parametrize("over", [spgm.NonNegative(), Own(spgm.NonNegative())], ids=["", "own"])
def test_non_negative_least_squares_at_condition_a_million_agree_with_nnls(over, noise):
    A, b = ill_conditioned(0, noise=noise)
    result = spgm.minimize(spgm.LeastSquares(A, b), np.zeros(200), over)
    expected = optimize.nnls(A, b, maxiter=10_000)[0]
    assert result.success
    assert result.x.min() >= 0
    assert norm(result.x - expected) <= 1e-6 * norm(expected)


@pytest.mark.parametrize("kind", ["squares", "quadratic"])
def test_a_planted_optimum_on_the_simplex_is_found_at_condition_a_million(kind):
    rng = np.random.default_rng(1)
    A = conditioned(rng, 400, 200, 1e6 if kind == "squares" else 1e4)
    x = np.r_[rng.dirichlet(np.ones(150)), np.zeros(50)]
    b = A @ x - np.linalg.lstsq(A.T, 1e-9 * (1 + rng.random(200) * (x == 0)))[0]
    objective = spgm.LeastSquares(A, b) if kind == "squares" else spgm.Quadratic(A.T @ A, -b @ A)
    result = spgm.minimize(objective, np.zeros(200), spgm.Simplex())
    assert result.success
    assert norm(result.x - x) <= 1e-6 * norm(x)


@pytest.mark.parametrize("seed", range(6))
def test_donors_at_very_different_levels_get_clarabels_weights(seed):
    rng = np.random.default_rng(seed)
    trends = 1 + 0.02 * rng.normal(size=(100, 3)).cumsum(axis=0)
    A = trends @ rng.dirichlet(np.ones(3), 41).T * np.exp(rng.normal(16, 1.3, 41))
    A *= 1 + 0.005 * rng.normal(size=A.shape)
    A, b = np.delete(A, middle := np.argsort(A[0])[20], axis=1), A[:, middle]
    w = cp.Variable(40, nonneg=True)
    misfit = cp.Minimize(cp.norm(1e3 * (A @ w - b) / norm(b)))
    cp.Problem(misfit, [cp.sum(w) == 1]).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    result = spgm.minimize(spgm.LeastSquares(A, b), np.ones(40), spgm.Simplex())
    assert result.success
    assert_allclose(result.x, w.value, atol=1e-4)


def test_an_intersection_is_given_to_the_alm_block_by_block():
    rng = np.random.default_rng(2)
    A = conditioned(rng, 24, 48, 1e3)
    B, over = right_side(rng, A, "noisy"), (spgm.DensityMatrices(24), spgm.NonNegative())
    result = spgm.minimize(spgm.ProcrustesObjective(A, B), np.eye(24), spgm.Intersection(*over))
    X = cp.Variable((24, 24), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.norm(X @ A - B, "fro")), [cp.trace(X) == 24, X >= 0])
    assert result.success
    assert result.fun == pytest.approx(problem.solve(cp.CLARABEL) ** 2 / 2, rel=1e-6)
    assert result.x.min() >= 0
    assert over[0].contains(result.x)
    assert result.nproj <= 1000


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_columns_in_any_units_give_the_same_fit(seed):
    A, b = ill_conditioned(seed, n=40)
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 40)
    result = spgm.minimize(spgm.LeastSquares(A / units, b), units, spgm.NonNegative())
    assert result.success
    assert result.fun == pytest.approx(optimize.nnls(A, b, maxiter=9999)[1] ** 2 / 2, rel=1e-7)


def logistic_data():
    rng = np.random.default_rng(3)
    return 100 * conditioned(rng, 300, 60, 1e4) * rng.choice([-1, 1], (300, 1))


def test_a_users_hessian_ends_a_crawl_and_only_feasible_points_are_evaluated():
    class Guarded(Logistic):
        def value(self, x):
            assert abs(x).max() <= 300
            return super().value(x)

    A, box = logistic_data(), spgm.Box(-300, 300)
    result = spgm.minimize(Guarded(A), np.zeros(60), box, max_iter=400)
    gradient = Logistic(A).gradient(result.x)
    assert result.success
    assert norm(box.project(result.x - gradient) - result.x) <= 1e-9


@pytest.mark.filterwarnings("ignore::spgm.ConvergenceWarning")
@pytest.mark.parametrize("factor", [1e9, 1e-3, -1, 0, np.nan])
def test_a_wrong_hessian_makes_no_wrong_success(factor):
    A, box = logistic_data(), spgm.Box(-300, 300)
    least = spgm.minimize(Logistic(A), np.zeros(60), box).fun
    result = spgm.minimize(Logistic(A, factor), np.zeros(60), box, max_iter=500)
    assert not result.success or result.fun == pytest.approx(least, rel=1e-8)


def test_a_subclass_is_not_taken_for_its_parent():
    class Ridge(spgm.LeastSquares):
        def value_and_gradient(self, x):
            value, gradient = super().value_and_gradient(x)
            return value + x @ x / 2, gradient + x

    A, b = np.random.default_rng(4).normal(size=(9, 4)), np.ones(9)
    result = spgm.minimize(
        Ridge(A, b), np.zeros(4), spgm.Intersection(spgm.L2Ball(9), spgm.Box(-9, 9))
    )
    assert_allclose(result.x, np.linalg.solve(A.T @ A + np.eye(4), b @ A), atol=1e-7)


def test_an_indefinite_quadratic_keeps_to_gradient_steps():
    over = spgm.Intersection(spgm.L2Ball(1), spgm.NonNegative())
    result = spgm.minimize(spgm.Quadratic(np.diag([1.0, -1]), 0), [0.5, 0.5], over)
    assert_allclose(result.x, [0, 1], atol=1e-8)


def test_many_unknowns_are_solved_by_products_alone():
    n = 3000
    D = sparse.diags_array([np.ones(n), -0.9 * np.ones(n - 1)], offsets=[0, 1])
    x = spgm.Simplex().project(np.random.default_rng(5).normal(size=n) / 1000)
    b = D @ x - sparse.linalg.spsolve(D.T.tocsc(), 1e-4 * (x == 0))
    over = spgm.Intersection(spgm.Preimage(np.ones((1, n)), spgm.Box(1, 1)), spgm.NonNegative())
    assert_allclose(spgm.minimize(spgm.LeastSquares(D, b), np.zeros(n), over).x, x, atol=1e-9)


def test_the_limits_hold_during_newtons_steps():
    A, b = ill_conditioned(6, n=40)
    over, seen = spgm.Intersection(spgm.NonNegative(), spgm.L2Ball(1)), []
    with pytest.warns(spgm.ConvergenceWarning, match="max_iter=3"):
        result = spgm.minimize(
            spgm.LeastSquares(A, b), np.ones(40), over, max_iter=3, callback=seen.append
        )
    assert len(seen) == result.nit == 3
    assert all(over.contains(state.x) for state in seen)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_built_in_hessians_pass_their_check(complex_):
    rng = np.random.default_rng(7)
    A, B, X = normal(rng, 3, 4, 4, complex_=complex_)
    for objective, x in [
        (spgm.LeastSquares(A, B), X),
        (spgm.Quadratic(A, B[0]), X[0]),
        (spgm.Quadratic(0 * A, B[0]), X[0]),
        (spgm.ProcrustesObjective(A, B), X),
        (spgm.ProcrustesObjective(A, B, symmetric=True), X),
    ]:
        spgm.check_gradient(objective, x)
        change = objective.gradient(2 * x) - objective.gradient(x)
        assert_allclose(objective.hessian_product(x, x), change, atol=1e-13)


def test_check_gradient_finds_a_wrong_hessian():
    with pytest.raises(AssertionError, match=r"hessian_product fails.*ratio of 2"):
        spgm.check_gradient(Logistic(logistic_data(), 2), np.ones(60))


def test_an_operator_may_reuse_its_buffer():
    A, b = np.random.default_rng(8).normal(size=(2, 3, 3))
    buffer = np.empty(3)
    operator = LinearOperator(
        (3, 3), *(lambda v, M=M: np.matmul(M, v, out=buffer) for M in (A, A.T))
    )
    result = spgm.minimize(spgm.LeastSquares(operator, b), np.zeros((3, 3)))
    assert_allclose(result.x, np.linalg.solve(A, b), rtol=1e-6)


@pytest.mark.parametrize("form", ["hess", "sparse", "hessp"])
def test_scipy_method_honours_the_hessian(form):
    A, b = ill_conditioned(9, n=60)
    given = {
        "hess": {"hess": lambda x, A: A.T @ A},
        "sparse": {"hess": lambda x, A: sparse.csr_array(A.T @ A)},
        "hessp": {"hessp": lambda x, v, A: A @ v @ A},
    }[form]
    result = optimize.minimize(
        lambda x, A: (norm(A @ x - b) ** 2 / 2, (A @ x - b) @ A),
        np.zeros(60),
        args=(A,),
        jac=True,
        bounds=[(0, None)] * 60,
        method=spgm.scipy_method,
        options={"maxiter": 300},
        **given,
    )
    assert result.success
    assert result.fun == pytest.approx(optimize.nnls(A, b, maxiter=9999)[1] ** 2 / 2, rel=1e-7)


@pytest.mark.filterwarnings("ignore::spgm.ConvergenceWarning")
@pytest.mark.parametrize("over", [spgm.NonNegative(), spgm.Intersection(spgm.NonNegative())])
def test_an_unbounded_quadratic_is_no_success(over):
    objective = spgm.Quadratic([[1, -1], [-1, 1]], [-1, 0.5])
    assert not spgm.minimize(objective, [1, 1], over, max_iter=300).success
