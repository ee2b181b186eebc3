"""The parts of the optimality check, on quadratics whose Hessian and multipliers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spgm
from spgm.solvers.oracle import Evaluation, Oracle
from spgm.solvers.termination.acceptance import OptimalityCheck
from spgm.solvers.termination.local_model import LocalModel, RunRecord
from spgm.solvers.termination.newton_step import NewtonStep
from tests.support import conditioned

N, SEEDS = 5, st.integers(0, 2**32)


@pytest.fixture(autouse=True, scope="module")
def _quiet_as_under_the_driver():
    with np.errstate(all="ignore"):
        yield


def at(x, H, gradient, over=None):
    """Return x as a point of the quadratic with this Hessian and gradient, and a run's record."""
    point = Evaluation(Oracle(spgm.Quadratic(H, gradient - H @ x), over), x)
    return point, RunRecord(2 * x, point.fun + abs(point.fun), 2 * np.abs(x))


def simulate(seed):
    """Return x and a definite Hessian, with each variable in a unit of its own."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 6, N)
    A = conditioned(rng, N, N, 10) / unit
    return rng, unit * rng.uniform(1, 2, N), A.T @ A


@given(SEEDS)
def test_the_probes_measure_each_entry_of_a_diagonal_hessian_within_a_factor_of_two(seed):
    _, x, H = simulate(seed)
    model = LocalModel(*at(x, np.diag(H.diagonal()), 0 * x), 1e-8)
    ratios = model.H_typical / (H.diagonal() * model.typical_x)
    assert (ratios <= 1.001).all()
    assert (ratios >= 0.25).all()


def test_the_kkt_residual_leaves_out_the_multipliers_of_active_bounds():
    x, gradient = np.array([0.0, 0, 1, 2]), np.array([3.0, -1e-6, 1e-7, 5])
    model = LocalModel(*at(x, np.eye(4), gradient, spgm.Box([0, 0, 0, 2], 9)), 1e-8)
    assert_allclose(model.residual, [0, -1e-6, 1e-7, 0], atol=1e-10)
    assert_allclose(model.tangent(np.ones(4)), [0, 1, 1, 0])


@given(SEEDS)
def test_the_newton_step_and_its_decrease_are_those_of_the_hessian(seed):
    rng, x, H = simulate(seed)
    step = 1e-4 * x * rng.normal(size=N)
    newton = NewtonStep(LocalModel(*at(x, H, -H @ step), 1e-8), 8)
    assert (newton.complete, newton.singular) == (True, False)
    assert_allclose(newton.step / x, step / x, atol=1e-9)
    assert newton.decrease == pytest.approx(step @ H @ step / 2, rel=1e-5)


@pytest.mark.parametrize("least", [-0.5, 0.0])
def test_the_newton_step_finds_a_direction_without_positive_curvature(least):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N))).Q
    H = Q * [least, 1, 2, 3, 4] @ Q.T
    newton = NewtonStep(LocalModel(*at(np.ones(N), H, np.zeros(N)), 1e-8), 8)
    assert newton.singular == (least == 0)
    assert [s @ H @ s < 0 for s in newton.negative_curvature] == ([True] if least < 0 else [])


@given(SEEDS, st.sampled_from([1e-11, 1e-5]))
def test_the_check_estimates_the_error_of_x_in_any_units(seed, error):
    rng, x, H = simulate(seed)
    step = error * x * rng.choice([-1, 1], N)
    check = OptimalityCheck(*at(x, H, -H @ step), 1e-8, 8)
    assert error / 2 < check.error < 2 * error
    assert (check.termination(stuck=False) is not None) == (error < 1e-8)
