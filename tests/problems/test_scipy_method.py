import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import spgm

CENTRE = np.array([2.0, -1.0, 0.5])


def solve(fun, x0, **keywords):
    return optimize.minimize(fun, x0, method=spgm.scipy_method, **keywords)


def distance(x, centre=CENTRE):
    x -= centre  # SciPy's own methods allow this.
    return x @ x


def slope(x, centre=CENTRE):
    return 2 * (x - centre)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(distance, None), (distance, slope), (lambda x, c: ((x - c) @ (x - c), slope(x, c)), True)],
)
def test_args_reach_the_function_and_every_kind_of_gradient(fun, jac):
    x0 = np.ones(3)
    result = solve(fun, x0, args=(-CENTRE,), jac=jac)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert_allclose(result.x, -CENTRE, rtol=1e-7)
    assert (x0 == 1).all()


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (Bounds(0, 1), [1, 0, 0.5]),
        (Bounds([0, -np.inf, 1], [1, np.inf, 1], keep_feasible=True), [1, -1, 1]),
        ([(None, 1), (0, None), (None, None)], [1, 0, 0.5]),
        ([(0, 1)], [1, 0, 0.5]),
        (np.array([[0, 1], [0, np.inf], [1, 2]]), [1, 0, 1]),
        ([(np.zeros(1), np.ones(1))] * 3, [1, 0, 0.5]),
    ],
)
def test_bounds_in_every_form(bounds, expected):
    assert_allclose(solve(distance, np.zeros(3), bounds=bounds).x, expected, atol=1e-7)


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint(np.ones(3), 1, 1),
        [LinearConstraint([[1, 1, 0], [0, 1, -1]], [-np.inf, 0], [0.5, 2])],
        (LinearConstraint(np.ones(3), 1, 1), LinearConstraint([1, 0, -1], ub=0)),
        LinearConstraint(scipy.sparse.eye_array(3), 0, 1),
        LinearConstraint(np.ones(3)),
    ],
)
@pytest.mark.parametrize("bounds", [None, Bounds(-0.2, 3)])
def test_linear_constraints_agree_with_slsqp(constraints, bounds):
    keywords = {"jac": slope, "bounds": bounds, "constraints": constraints}
    result = solve(distance, np.zeros(3), **keywords)
    if not isinstance(constraints, list | tuple) and np.isinf(constraints.ub).all():
        del keywords["constraints"]  # SLSQP warns of a constraint without limits.
    peer = optimize.minimize(distance, np.zeros(3), method="SLSQP", tol=1e-13, **keywords)
    assert_allclose(result.x, peer.x, atol=1e-7)


def test_tol_and_maxiter_are_honoured():
    loose, tight = (solve(rosen, np.full(5, 2), jac=rosen_der, tol=tol) for tol in (1e-3, 1e-10))
    assert loose.nit < tight.nit
    with pytest.warns(spgm.ConvergenceWarning):
        result = solve(rosen, [-1.2, 1], options={"maxiter": 1})
    assert (result.nit, result.status, result.success) == (1, 1, False)


def test_both_callback_conventions_and_stop_iteration():
    points, seen = [], []

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    full = solve(rosen, [-1.2, 1], jac=rosen_der, callback=points.append)
    stopped = solve(rosen, [-1.2, 1], jac=rosen_der, callback=watch)
    assert len(points) == full.nit
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    assert np.array_equal([state.x for state in seen], points[:3])
    assert [state.fun for state in seen] == [rosen(x) for x in points[:3]]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"constraints": {"type": "eq", "fun": np.prod}}, "not affine.*LinearConstraint"),
        ({"constraints": [NonlinearConstraint(np.sum, 0, 1)]}, "LinearConstraint"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "columns"),
        ({"constraints": LinearConstraint([1, 1], 1, 0)}, "LinearConstraint"),
        ({"constraints": LinearConstraint([1, 1], 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": LinearConstraint([1, 1], 3, 3), "bounds": Bounds(0, 1)}, "empty"),
        ({"constraints": {"type": "ineq", "fun": lambda x: 1 - abs(x).sum()}}, "not affine"),
        ({"constraints": {"type": "ineq", "fun": lambda x: np.log(x[0])}}, "not affine"),
        ({"constraints": {"type": "eq", "fun": np.sum, "jac": lambda x: [1, 2]}}, "jac is wrong"),
        ({"constraints": {"type": "less", "fun": np.sum}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq", "fun": np.sum, "tol": 1}}, "tol"),
        ({"options": {"method": "bfgs"}}, "method"),
        ({"hess": optimize.rosen_hess}, "hess"),
        ({"hessp": optimize.rosen_hess_prod}, "hessp"),
        ({"hess": "2-point", "jac": optimize.rosen_der}, "hess='2-point'"),
        (
            {"hess": optimize.rosen_hess, "jac": optimize.rosen_der, "options": {"memory": 3}},
            "hess",
        ),
        ({"options": {"gtol": 1e-3}}, "gtol"),
        ({"options": {"maxiter": 3, "max_iter": 4}}, "not both"),
        ({"bounds": [(0, 1)] * 3}, "bounds"),
        ({"bounds": [0, 1]}, "pairs"),
        ({"bounds": [(1, 0), (0, 1)]}, "empty"),
    ],
)
def test_what_cannot_be_honoured_is_an_error(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        solve(rosen, [0, 0], **keywords)


BUDGET = {"type": "eq", "fun": lambda w: w.sum() - 1}


@pytest.mark.parametrize(
    "constraints",
    [
        BUDGET,
        (BUDGET, {"type": "eq", "fun": lambda w, mean: w @ [1, 2, 3] - mean, "args": (1.8,)}),
        [BUDGET, {"type": "ineq", "fun": lambda w: 0.6 - w, "jac": lambda w: -np.eye(3)}],
        [{"type": "EQ", "fun": lambda w: abs(w).sum() - 1}, LinearConstraint([1, 0, -1], ub=0)],
    ],
    ids=["budget", "args", "vector", "affine within the bounds"],
)
@pytest.mark.parametrize("jac", [slope, None])
def test_affine_dictionaries_agree_with_slsqp(constraints, jac):
    keywords = {"bounds": [(0, 1)] * 3, "constraints": constraints}
    peer = optimize.minimize(distance, np.ones(3) / 3, jac=slope, tol=1e-14, **keywords)
    assert_allclose(solve(distance, np.ones(3) / 3, jac=jac, **keywords).x, peer.x, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("start", [0, 1])
def test_a_dictionarys_coefficients_keep_their_digits_in_any_unit(unit, start):
    a = np.array([0.1, 0.7, 1 / 3])
    budget = {"type": "eq", "fun": lambda x: a @ x - unit}
    x0 = np.full(3, start * unit)
    result = solve(distance, x0, args=(unit * CENTRE,), jac=slope, constraints=budget)
    assert_allclose(result.x / unit, CENTRE + (1 - a @ CENTRE) * a / (a @ a), rtol=1e-9)


def test_a_constraint_that_is_nonlinear_only_at_the_answer_is_an_error():
    bent = {"type": "ineq", "fun": lambda x: 1e4 - x[0] - 1e3 * max(x[1] - 100, 0)}
    bent["jac"] = lambda x: [-1, -1e3 * (x[1] > 100), 0]
    with pytest.raises(ValueError, match=r"not affine.*at the answer"):
        solve(distance, np.ones(3), args=(np.full(3, 200),), jac=slope, constraints=bent)


def test_scipy_method_chooses_its_steps_as_minimize_does():
    counts = {
        method: solve(rosen, np.zeros(6), jac=rosen_der, options={"method": method}).nit
        for method in ("auto", "spg")
    }
    assert counts == {
        m: spgm.minimize(rosen, np.zeros(6), jac=rosen_der, method=m).nit for m in counts
    }
    assert 2 * counts["auto"] < counts["spg"]


def test_keep_feasible_has_no_effect_on_an_equality():
    rows = LinearConstraint([[1, 1, 1], [1, 0, 0]], [0, -np.inf], [0, 9], [True, False])
    result = solve(distance, np.zeros(3), constraints=rows, options={"maxiter": np.float32(100)})
    assert_allclose(result.x, CENTRE - CENTRE.mean(), atol=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": [(1, 0)] * 3},
        {"constraints": LinearConstraint([1, 1, 1], 1, 0, keep_feasible=True)},
        {"constraints": LinearConstraint([1, 1, 1], np.inf, np.inf)},
        {"constraints": LinearConstraint([0, 0, 0], 1, 2)},
        {"constraints": LinearConstraint([0, 0, 0], 1, 1), "bounds": Bounds(0, 1)},
        {"constraints": LinearConstraint([1, 1, 1], 4, 4), "bounds": Bounds(0, 1)},
        {"constraints": LinearConstraint([1, 1, 1], 4, 5), "bounds": Bounds(0, 1)},
        {"constraints": [LinearConstraint([1, 1, 1], b, b) for b in (0, 1)]},
        {"constraints": [LinearConstraint([1, 1, 1], b, b + 1) for b in (0, 2)]},
        {"constraints": [LinearConstraint([1, 1, 1], 0, 0), LinearConstraint([1, 1, 1], 1, 2)]},
        {"constraints": {"type": "ineq", "fun": lambda x: -1.0}},
        {"constraints": {"type": "ineq", "fun": lambda x: -1 - x.sum()}, "bounds": Bounds(0, 1)},
    ],
)
def test_constraints_that_no_point_meets_raise_infeasible_error(keywords):
    with pytest.raises(spgm.InfeasibleError):
        solve(distance, np.zeros(3), **keywords)


def test_a_limit_that_is_nan_is_bad_input_and_not_infeasible():
    with pytest.raises(ValueError, match="is NaN"):
        solve(distance, np.zeros(3), constraints=LinearConstraint([1, 1, 1], np.nan, 1))
