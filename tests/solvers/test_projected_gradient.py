import gc
import itertools
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls, rosen, rosen_der

import spgm
from spgm import Status
from tests.support import conditioned, normal


class Orthant:
    def project(self, x):
        return np.maximum(x, 0, out=x)


class Squares:
    def __init__(self, A, b):
        self.A, self.b = A, b

    def value(self, x):
        return 0.5 * np.linalg.norm(self.A @ x - self.b) ** 2

    def gradient(self, x):
        return self.A.conj().T @ (self.A @ x - self.b)


def squares(seed=0, condition=10):
    rng = np.random.default_rng(seed)
    problem = Squares(conditioned(rng, 30, 12, condition), rng.normal(size=30))
    return problem, nnls(problem.A, problem.b)[0]


class Mean:
    """A user's policy: the geometric mean of the two spectral steps."""

    def start(self):
        return self

    def first(self, natural):
        return natural

    def after(self, move):
        return move.s_norm / move.y_norm


class Halving:
    """A user's search."""

    def start(self):
        return self

    def search(self, arc, step):
        while not (trial := arc(step)).descends(arc.fun, 0.1):
            step /= 2
        return trial


POLICIES = [
    spgm.BB1(),
    spgm.BB2(),
    spgm.AlternatingBB(),
    spgm.AdaptiveBB(),
    spgm.FixedStep(1),
    Mean(),
]
SEARCHES = [spgm.Armijo(), spgm.ZhangHager(), spgm.Grippo(), spgm.NoLineSearch(), Halving()]


@pytest.mark.parametrize(("policy", "search"), list(itertools.product(POLICIES, SEARCHES)))
def test_every_policy_works_with_every_search(policy, search):
    problem, optimum = squares()
    result = spgm.ProjectedGradientSolver(policy, search).solve(problem, Orthant(), -np.ones(12))
    assert result.success
    assert_allclose(result.x, optimum, atol=1e-7 * np.linalg.norm(optimum))
    assert result.nit == len(result.history.fun) == len(result.history.step)


@given(
    st.integers(0, 1000), st.sampled_from([1, 30, 1000]), st.integers(-10, 10), st.integers(-10, 10)
)
def test_the_answer_does_not_depend_on_units(seed, condition, f_power, x_power):
    problem, optimum = squares(seed, condition)
    f, x = 10.0**f_power, 10.0**x_power
    scaled = Squares(problem.A * f**0.5 / x, problem.b * f**0.5)
    result = spgm.minimize(scaled, np.zeros(12), Orthant())
    assert result.success
    assert np.linalg.norm(result.x / x - optimum) <= 1e-6 * np.linalg.norm(optimum)


@pytest.mark.parametrize("start", [(-1.2, 1), (1000, 1000), (0, 0)])
@pytest.mark.parametrize("search", SEARCHES[:3])
def test_rosenbrock_is_followed_to_its_end(start, search):
    result = spgm.minimize(rosen, start, jac=rosen_der, line_search=search, max_iter=100_000)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("offset", [1e12, None])
def test_rounding_in_the_value_does_not_stop_a_monotone_search(offset):
    problem, optimum = squares(condition=100)
    offset = offset or -problem.value(optimum)
    result = spgm.minimize(
        lambda x: problem.value(x) + offset,
        np.ones(12),
        Orthant(),
        jac=problem.gradient,
        line_search=spgm.Armijo(),
    )
    assert result.success
    assert_allclose(result.x, optimum, atol=1e-6 * np.linalg.norm(optimum))


@pytest.mark.parametrize("power", [2, 4])
def test_an_optimum_at_zero_is_recognised(power):
    weights = np.arange(1, 6)
    result = spgm.minimize(
        lambda x: weights @ x**power, np.ones(5), jac=lambda x: power * weights * x ** (power - 1)
    )
    assert result.success
    assert np.abs(result.x).max() < 1e-8


@pytest.mark.parametrize("shape", [(), (3,), (2, 3, 2)])
def test_complex_points_of_any_shape(shape):
    target = normal(np.random.default_rng(0), *shape, complex_=True)
    result = spgm.minimize(
        lambda x: (np.vdot(x - target, x - target), 2 * (x - target)), np.zeros(shape), jac=True
    )
    assert result.success
    assert result.x.shape == shape
    assert_allclose(result.x, target)


def test_reused_buffers_do_not_corrupt_a_run():
    problem, _ = squares()
    gradient, point = np.empty(12), np.empty(12)

    class Frugal:
        def project(self, x):
            return np.maximum(x, 0, out=point)

    def jac(x):
        gradient[:] = problem.gradient(x)
        return gradient

    clean = spgm.minimize(problem, np.ones(12), Orthant())
    frugal = spgm.minimize(problem.value, np.ones(12), Frugal(), jac=jac)
    assert np.array_equal(clean.history.fun, frugal.history.fun)


def test_neither_the_start_nor_the_iterates_can_be_changed():
    problem, optimum = squares()
    x0 = -np.ones(12)
    result = spgm.minimize(problem, x0, Orthant(), callback=lambda state: state.x.fill(7))
    assert (x0 == -1).all()
    assert x0.flags.writeable
    assert result.x.flags.writeable
    assert_allclose(result.x, optimum, atol=1e-6)
    with pytest.raises(ValueError, match="read-only"):
        spgm.minimize(lambda x: x.fill(0), x0, jac=problem.gradient)


@pytest.mark.parametrize("method", ["spg", "auto"])
def test_old_iterates_are_freed_without_the_cycle_collector(method):
    # Rosenbrock's function in n variables takes several times n iterations, whatever the stop rule.
    points, numbers, alive = weakref.WeakValueDictionary(), itertools.count(), []

    def fun(x):
        points[next(numbers)] = x
        return rosen(x)

    def count_live_points(state):
        alive.append(len(points))
        if state.nit == 500:
            raise StopIteration

    gc.disable()
    try:
        spgm.minimize(fun, -np.ones(400), jac=rosen_der, method=method, callback=count_live_points)
    finally:
        gc.enable()
    assert len(alive) == 500
    assert min(alive) >= 1, "fun sees only copies, so the count says nothing of the iterates"
    # A solver may keep a few more points later on, but not a number that grows with the run.
    assert max(alive) <= max(alive[:50]) + 10


def test_one_solver_serves_many_threads():
    solver = spgm.ProjectedGradientSolver(spgm.AlternatingBB(), spgm.Grippo())

    def run(seed):
        return solver.solve(squares(seed)[0], Orthant(), np.ones(12)).nit

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == [run(seed) for seed in range(8)]


def test_counts_are_the_calls_made():
    problem, _ = squares()
    calls = []

    def spy(name, function):
        return lambda x: calls.append(name) or function(x)

    over = Orthant()
    over.project = spy("p", over.project)
    result = spgm.minimize(
        spy("f", problem.value), np.ones(12), over, jac=spy("g", problem.gradient)
    )
    assert (result.nfev, result.njev, result.nproj) == tuple(map(calls.count, "fgp"))


def test_steps_that_leave_the_domain_are_shortened():
    result = spgm.minimize(lambda x: np.sum(x - np.log(x)), [30.0, 1e-3], jac=lambda x: 1 - 1 / x)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-7)


@pytest.mark.parametrize(
    ("fun", "jac", "options", "statuses"),
    [
        (lambda x: np.nan, lambda x: x, {}, {Status.NON_FINITE}),
        (lambda x: 1.0, lambda x: x * np.nan, {}, {Status.NON_FINITE}),
        (lambda x: x @ x, lambda x: -2 * x, {}, {Status.STALLED}),
        (lambda x: x @ x, lambda x: 2 * (x - 5), {}, {Status.STALLED}),
        (np.sum, np.ones_like, {}, {Status.NON_FINITE, Status.STALLED}),
        (lambda x: -x @ x, lambda x: -2 * x, {}, {Status.NON_FINITE, Status.STALLED}),
        (
            lambda x: x @ x,
            lambda x: 2 * x,
            {"step_size": spgm.FixedStep(5), "line_search": spgm.NoLineSearch()},
            {Status.NON_FINITE},
        ),
        (
            lambda x: x @ x,
            lambda x: 2 * x,
            {"step_size": spgm.FixedStep(1e-30), "max_iter": 50},
            {Status.MAX_ITER},
        ),
    ],
    ids=["nan", "nan gradient", "sign", "shift", "linear", "concave", "long", "short"],
)
def test_hopeless_runs_never_succeed(fun, jac, options, statuses):
    with pytest.warns(spgm.ConvergenceWarning):
        result = spgm.minimize(fun, [1.0, 2.0], jac=jac, **options)
    assert result.status in statuses


def test_without_success_the_best_point_is_returned():
    with pytest.warns(spgm.ConvergenceWarning):
        results = [
            spgm.minimize(rosen, [-1.2, 1], jac=rosen_der, max_iter=k, step_size=spgm.BB1())
            for k in range(1, 30)
        ]
    assert any(result.fun < result.history.fun[-1] for result in results)
    assert all(rosen(result.x) == result.fun <= result.history.fun.min() for result in results)


def test_xtol_stops_at_the_first_short_step():
    points = [np.ones(12)]
    result = spgm.minimize(
        squares()[0], points[0], tol=0, xtol=1e-3, callback=lambda state: points.append(state.x)
    )
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    assert steps[-1] <= 1e-3 < steps[:-1].min()
    assert "xtol" in result.message


@pytest.mark.parametrize(("progress", "drawn"), [(True, True), (False, False), ("auto", False)])
def test_progress_goes_to_standard_error(progress, drawn, capsys):
    spgm.minimize(squares()[0], np.ones(12), progress=progress)
    out, err = capsys.readouterr()
    assert (out, "optimality" in err) == ("", drawn)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: spgm.FixedStep(0), "size"),
        (lambda: spgm.BB1(bounds=(2, 1)), "bounds"),
        (lambda: spgm.ZhangHager(gamma=1.5), "gamma"),
        (lambda: spgm.Grippo(memory=0), "memory"),
        (lambda: spgm.Armijo(shrink=1), "shrink"),
        (lambda: spgm.ProjectedGradientSolver(step_size=spgm.BB1), "instance"),
        (lambda: spgm.ProjectedGradientSolver(line_search="armijo"), "line_search"),
        (lambda: spgm.ProjectedGradientSolver(max_iter=-1), "max_iter"),
        (lambda: spgm.minimize(rosen, [1, np.nan], jac=rosen_der), r"x0\[1\] is NaN"),
        (lambda: spgm.minimize(rosen, [1, 2], jac=lambda x: x[:1]), "gradient has the shape"),
        (lambda: spgm.minimize(lambda x: x, [1, 2], jac=rosen_der), "one number"),
        (lambda: spgm.minimize(lambda x: 1j, [1, 2], jac=rosen_der), "real number"),
        (lambda: spgm.minimize(rosen, [1, 2], jac=True), "value, gradient"),
        (lambda: spgm.minimize(rosen, [1, 2], (0, 1), jac=rosen_der), "project"),
        (lambda: spgm.minimize(squares()[0], np.ones(12), jac=rosen_der), "jac"),
        (lambda: spgm.minimize(rosen, [1, 2], jac=rosen_der, maxiter=3), "maxiter"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
