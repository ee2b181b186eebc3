"""Douglas–Rachford splitting against its formulas, the KKT conditions and the plain iteration."""

from itertools import islice, pairwise

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from spgm.numerics.douglas_rachford import (
    SETTINGS,
    ScaledProblem,
    douglas_rachford,
    douglas_rachford_stack,
)
from tests.support import normal

LIMITS = 1e-6, 1e6
fields = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
methods = pytest.mark.parametrize("needed", [None, lambda: 0.0], ids=["relaxed", "newton"])


def example(seed=0, n=8, complex_=False, spread=3.0):
    """Return weights between 1/``spread`` and ``spread``, and an indefinite target."""
    rng = np.random.default_rng(seed)
    W, T = spread ** rng.uniform(-0.5, 0.5, (n, n)), normal(rng, n, n, complex_=complex_)
    return W * W.T, (T + T.conj().T) / 2


def project(M):
    values, Q = scipy.linalg.eigh(M)
    return Q * values.clip(0) @ Q.conj().T


def residual(W, T, M):
    """Return prox(2Y − M) − Y, where prox(V) minimises ½ΣW|X − T|² + ½‖X − V‖²."""
    Y = project(M)
    return (W * T + 2 * Y - M) / (W + 1) - Y


def unscaled(step):
    """Return Y and Z in the variables of the original problem."""
    d = step.problem.rho**0.25
    S, Y = d[..., None] * d[..., None, :], step.projection.point
    return Y / S, (Y - step.M) * S


def solve(W, T, needed, null=None, rho=1.0, limits=LIMITS):
    """Return the steps up to the first whose residual is below 10⁻¹⁰."""
    problem, steps = ScaledProblem(W, T, np.full(len(T), rho), limits, null), []
    for step in islice(douglas_rachford(problem, problem.T, needed), 1000):
        steps.append(step)
        if step.residual_norm < 1e-10:
            return steps
    pytest.fail("no convergence")


def plain_decompositions(W, T):
    M = T
    for count in range(1, 2000):
        R = residual(W, T, M)
        if np.linalg.norm(R) < 1e-10:
            return count
        M = M + SETTINGS.relaxation * R
    pytest.fail("no convergence")


def assert_optimal(W, T, Y, Z):
    fixed = np.isinf(W)
    assert_allclose(Y, project(Y - Z), atol=1e-8)  # Y and Z are PSD, and ⟨Y, Z⟩ = 0.
    assert_allclose(Z[~fixed], W[~fixed] * (Y - T)[~fixed], atol=1e-7)
    assert_allclose(Y[fixed], T[fixed], atol=1e-7)


@fields
def test_the_first_step_adds_the_relaxed_residual_of_the_scaled_problem(complex_):
    (W, T), (_, M) = example(0, complex_=complex_), example(1, complex_=complex_)
    rho = np.geomspace(0.1, 10, 8)
    first, second = islice(douglas_rachford(ScaledProblem(W, T, rho, LIMITS), M, None), 2)
    penalty = np.sqrt(np.outer(rho, rho))
    R = residual(W / penalty, T * np.sqrt(penalty), M)
    assert_allclose(first.residual, R, atol=1e-12)
    assert first.residual_norm == pytest.approx(np.linalg.norm(R))
    assert_allclose(second.M, M + SETTINGS.relaxation * R, atol=1e-12)


def test_the_residual_keeps_a_tiny_weight_and_takes_the_limit_of_an_infinite_one():
    W = np.array([[1e-30, 0], [0, np.inf]])
    R = ScaledProblem(W, np.full((2, 2), 3.0), np.ones(2), LIMITS).residual(1.0, np.diag([0, 5]))
    assert_allclose(R, [[2e-30, 0], [0, 2]], atol=1e-300)


@fields
@methods
@pytest.mark.parametrize("constrained", [False, True], ids=["weights", "fixed and free entries"])
def test_the_limit_satisfies_the_kkt_conditions(needed, complex_, constrained):
    W, T = example(complex_=complex_)
    if constrained:
        np.fill_diagonal(W, np.inf)
        np.fill_diagonal(T, 1)
        W[0, 1] = W[1, 0] = 0
    assert_optimal(W, T, *unscaled(solve(W, T, needed, rho=3.0)[-1]))


@fields
@methods
def test_with_null_vectors_the_limit_is_the_projection_onto_their_face(needed, complex_):
    _, T = example(complex_=complex_)
    N, w = normal(np.random.default_rng(1), 8, 2, complex_=complex_), np.geomspace(0.1, 10, 8)
    # The weights (wᵢwⱼ)² are uniform in the variable diag(w)·Y·diag(w).
    S, U = np.outer(w, w), scipy.linalg.null_space((N / w[:, None]).conj().T)
    Y, _ = unscaled(solve(S**2, T, needed, N)[-1])
    assert_allclose(Y, U @ project(U.conj().T @ (S * T) @ U) @ U.conj().T / S, atol=1e-7)


@pytest.mark.parametrize(
    ("weight", "limits", "rho"),
    [(16, LIMITS, 4), (1 / 9, LIMITS, 1 / 3), (2, LIMITS, 1), (1e8, LIMITS, 10), (16, (1, 3), 3)],
)
def test_rebalancing_moves_the_penalty_half_way_to_the_weight_within_limits(weight, limits, rho):
    _, T = example()
    problem = ScaledProblem(np.full(T.shape, weight), T, np.ones(8), limits)
    assert_allclose(problem.rebalance(T).rho, rho)


def test_rebalancing_keeps_y_and_z_and_takes_a_plain_step_from_them():
    W, T = example()
    changes = [
        (old, new)
        for old, new in pairwise(solve(W, T, None, rho=1e3))
        if new.problem is not old.problem
    ]
    assert changes
    for old, new in changes:
        (Y, Z), S = unscaled(old), np.outer(new.problem.rho, new.problem.rho) ** 0.25
        M = Y * S - Z / S
        assert_allclose(new.M, M + SETTINGS.relaxation * residual(W / S**2, T * S, M), atol=1e-10)


@fields
def test_acceleration_and_newton_steps_each_save_most_of_the_decompositions(complex_):
    W, T = example(n=16, complex_=complex_, spread=30)
    plain = plain_decompositions(W, T)
    # These limits rule out rebalancing, which would pay even without acceleration.
    accelerated, newton = (len(solve(W, T, f, limits=(1, 1))) for f in (None, lambda: 0.0))
    assert accelerated < plain / 2
    assert newton < accelerated / 2


@pytest.mark.parametrize("nullity", [0, 3])
def test_near_the_solution_a_newton_step_cuts_the_residual_by_the_forcing_term(nullity):
    W, T = example(spread=30)
    null = np.random.default_rng(1).normal(size=(8, nullity)) if nullity else None
    last = solve(W, T, None, null)[-1]
    first, second = islice(douglas_rachford(last.problem, last.M + T / 1e5, lambda: 1e-4), 2)
    assert second.residual_norm < SETTINGS.forcing * first.residual_norm


def test_a_newton_step_that_raises_the_residual_is_discarded_for_a_relaxed_step():
    # While M is negative definite R′ = −θ, so with heavy weights the Newton step overshoots.
    problem = ScaledProblem(np.full((2, 2), 99.0), np.eye(2), np.ones(2), LIMITS)
    start, trial, relaxed = islice(douglas_rachford(problem, -np.eye(2), lambda: 0.0), 3)
    assert trial.residual_norm > start.residual_norm
    assert_allclose(relaxed.M, start.M + SETTINGS.relaxation * start.residual)


def solve_stack(W, T, max_steps=1000, limits=1e6):
    def assess(step, active):
        return step.residual_norm < 1e-10, dict(
            zip("YZ", unscaled(step), strict=True), index=active
        )

    upper = np.full(len(T), limits)[:, None]
    problem = ScaledProblem(W, T, np.ones(T.shape[:2]), (1 / upper, upper))
    return douglas_rachford_stack(problem, problem.T, assess, lambda nit: nit == max_steps)


def example_stack(complex_=False):
    """Return problems that leave at different steps. The last two are badly balanced."""
    W, T = map(np.array, zip(*(example(seed, 5, complex_) for seed in range(4)), strict=True))
    T[1] = np.eye(5)
    return W * np.reshape([1, 1, 100, 0.01], (4, 1, 1)), T


@fields
def test_each_problem_of_a_stack_reaches_the_solution_that_it_has_alone(complex_):
    W, T = example_stack(complex_)
    result = solve_stack(W, T)
    assert result["index"].tolist() == [0, 1, 2, 3]
    assert result["nit"].max() < 50
    for k in range(4):
        assert_optimal(W[k], T[k], result["Y"][k], result["Z"][k])
        assert_allclose(result["Y"][k], unscaled(solve(W[k], T[k], None)[-1])[0], atol=1e-7)


def test_the_iterates_of_a_problem_do_not_depend_on_the_rest_of_its_stack():
    W, T = example_stack()
    # The first problem is slow, but its limits leave no change of the penalties that would pay.
    W[0] *= 100
    limits = np.array([1.2, 1e6, 1e6, 1e6])
    result = solve_stack(W, T, 13, limits)
    assert result["nit"].tolist() == [13, 1, 13, 13]
    assert result["done"].tolist() == [False, True, False, False]
    for k in range(4):
        alone = solve_stack(W[[k]], T[[k]], 13, limits[k])
        assert_allclose(result["Y"][k], alone["Y"][0], atol=1e-9)
