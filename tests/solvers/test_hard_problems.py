"""Problems without curvature, without convexity, or with little of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, linprog, rosen, rosen_der

import spgm
from spgm.objectives.function import Function
from spgm.sets.base import is_convex
from spgm.solvers.auto import AutomaticSolver
from tests.support import conditioned

SOLVERS = [
    spgm.ProjectedGradientSolver(),
    spgm.FastGradientSolver(),
    spgm.QuasiNewtonSolver(),
    AutomaticSolver(),
]


class Inexact:
    def __init__(self, exact):
        self.exact, self.rng = exact, np.random.default_rng(0)

    def project(self, x):
        return self.exact.project(x) * (1 + 1e-10 * self.rng.normal(size=x.shape))


def linear_programs(rng):
    c, C = rng.normal(size=6), rng.normal(size=(6, 6))
    A, b = rng.normal(size=(40, 6)), rng.random(40) + 0.1
    vertex = linprog(c, A, b, bounds=(None, None)).fun
    yield c, spgm.Polyhedron(A, b), vertex
    yield c, Inexact(spgm.Polyhedron(A, b)), vertex
    yield C, spgm.DoublyStochastic(), C[linear_sum_assignment(C)].sum()
    yield c, spgm.Intersection(spgm.L2Ball(1), spgm.NonNegative()), -np.linalg.norm(c[c < 0])
    yield c, spgm.Sphere(1), -np.linalg.norm(c)
    yield C[:, :3], spgm.Stiefel(), -np.linalg.norm(C[:, :3], "nuc")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize("seed", range(3))
def test_linear_objectives(solver, unit, seed):
    for c, over, optimum in linear_programs(np.random.default_rng(seed)):
        if isinstance(solver, spgm.QuasiNewtonSolver) and not is_convex(over):
            continue
        objective = Function(lambda x, c=c: unit * np.vdot(c, x), lambda x, c=c: unit * c)
        assert solver.solve(objective, over, 0 * c).fun / unit == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_non_convex_sets(seed):
    rng = np.random.default_rng(seed)
    A, x0 = rng.normal(size=(60, 20)), rng.normal(size=20)
    rayleigh = spgm.minimize(spgm.LeastSquares(A, np.zeros(60)), x0, spgm.Sphere(1))
    assert rayleigh.fun == pytest.approx(np.linalg.svd(A)[1][-1] ** 2 / 2, rel=1e-9)

    sparse = np.r_[1.0, -2.0, 3.0, np.zeros(17)]
    found = spgm.minimize(spgm.LeastSquares(A, A @ sparse), np.zeros(20), spgm.Sparse(3))
    assert_allclose(found.x, sparse, atol=1e-7)

    M, seen = np.outer(x0, x0), rng.random((20, 20)) < 0.7
    completed = spgm.minimize(
        lambda X: (np.sum(seen * (X - M) ** 2), 2 * seen * (X - M)),
        0 * M,
        spgm.LowRank(1),
        jac=True,
    )
    assert_allclose(completed.x, M, atol=1e-5)


def test_short_steps_do_not_collapse_where_curvatures_cancel():
    assert_allclose(spgm.minimize(rosen, np.zeros(10), jac=rosen_der).x, 1, rtol=1e-6)


@pytest.mark.parametrize("solver", [type(solver)(tol=1e-4) for solver in SOLVERS])
@pytest.mark.parametrize("seed", range(4))
def test_the_error_is_about_tol_though_single_steps_miss_the_flat_directions(solver, seed):
    rng = np.random.default_rng(seed)
    A, optimum = conditioned(rng, 40, 20, 300), rng.normal(size=20)
    result = solver.solve(spgm.LeastSquares(A, A @ optimum), None, np.zeros(20))
    assert np.linalg.norm(result.x - optimum) <= 3e-4 * np.linalg.norm(optimum)


def rough_problems(rng):
    A, optimum = conditioned(rng, 30, 8, 10), rng.normal(size=8)
    squares = spgm.LeastSquares(A, b := A @ optimum)
    yield Function(lambda x: abs(A @ x - b).sum(), lambda x: np.sign(A @ x - b) @ A), optimum
    yield (
        Function(squares.value, lambda x: squares.gradient(x) + 1e-4 * rng.normal(size=8)),
        optimum,
    )


@pytest.mark.filterwarnings("ignore::spgm.ConvergenceWarning")
@pytest.mark.parametrize("solver", [type(solver)(max_iter=1200) for solver in SOLVERS])
def test_the_curvature_of_kinks_and_noise_does_not_pass_for_convergence(solver):
    for objective, optimum in rough_problems(np.random.default_rng(1)):
        result = solver.solve(objective, None, np.zeros(8))
        assert not result.success or np.allclose(result.x, optimum, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_start_beside_a_pole_is_left(solver):
    barrier = Function(lambda x: np.sum(x - np.log(x)), lambda x: 1 - 1 / x)
    assert_allclose(solver.solve(barrier, None, [1e-14, 30]).x, 1, rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_down_a_cliff_is_not_the_end(seed):
    x0 = 100 * np.random.default_rng(seed).normal(size=8)
    assert_allclose(
        spgm.minimize(Function(lambda x: np.cosh(x - 1).sum(), lambda x: np.sinh(x - 1)), x0).x, 1
    )
