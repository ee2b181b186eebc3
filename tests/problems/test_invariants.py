"""What every PSD problem promises of its constraints, its limits and its errors."""

import contextlib
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.linalg import eigvalsh
from numpy.testing import assert_allclose

import spgm
from spgm import Status
from spgm.cli.main import main
from tests.problems.test_nearest import invalid
from tests.support import Own, conditioned, extra, lags

pytestmark = pytest.mark.filterwarnings("ignore::spgm.ConvergenceWarning")

SEEDS = st.integers(0, 9999)
CHAIN = np.where(lags(4), np.nan, 1)
CHAIN[[0, 1, 2], [1, 2, 3]] = CHAIN[[1, 2, 3], [0, 1, 2]] = 0.5, 0.4, 0.6


def entry(n, i, j):
    return np.outer(np.arange(n) == i, np.arange(n) == j)


def in_units(name, R, d):
    """Return a function that fits R∘ddᵀ, or a stack of two such problems."""
    C, n = R * np.outer(d, d), len(R)
    return {
        "psd": partial(spgm.nearest_psd, C),
        "covariance": partial(spgm.nearest_covariance, C),
        "stack": partial(spgm.nearest_covariance, np.array([C, C])),
        "psdp": partial(
            spgm.solve_psdp, np.diag(1 / d), C / d, weights=np.outer(1 / d, np.ones(n))
        ),
        "fit": partial(spgm.fit_psd, np.diag(1 / np.outer(d, d).ravel()), R.ravel()),
    }[name]


@settings(max_examples=40)
@given(
    st.sampled_from(["psd", "covariance", "stack", "psdp", "fit"]),
    st.sampled_from(["equations", "inequalities", "halfspaces", "own"]),
    st.integers(0, 7),
    SEEDS,
)
def test_a_success_meets_the_cone_and_each_row_in_its_own_units(name, kind, decades, seed):
    rng, d = np.random.default_rng(seed), 10.0 ** (decades * np.array([1, 1, 0, 0, 0]))
    # One row is on the large variables, one on the small, and one on both.
    A = np.array([entry(5, 0, 1), entry(5, 2, 3) + rng.normal() * entry(5, 3, 4), lags(5) == 1])
    A = A.reshape(3, -1)
    b = A @ (0.2 ** lags(5) * np.outer(d, d)).ravel()
    sets = {
        "equations": spgm.AffineSet(A, b),
        "inequalities": spgm.Polyhedron(A, b),
        "halfspaces": [spgm.Halfspace(a.reshape(5, 5), c) for a, c in zip(A, b, strict=True)],
        "own": [Own(spgm.Halfspace(a.reshape(5, 5), c)) for a, c in zip(A, b, strict=True)],
    }[kind]
    result = in_units(name, invalid(5, seed), d)(subject_to=sets, max_iter=150)
    assert result.success or decades > 1
    for X in result.x.reshape(-1, 5, 5) if result.success else []:
        error, size = A @ X.ravel() - b, np.abs(A) @ np.abs(X.ravel()) + np.abs(b)
        assert ((np.abs(error) if kind == "equations" else error) <= 3e-8 * size).all()
        assert eigvalsh(X / np.outer(d, d))[0] >= -1e-7 * (X.diagonal() / d**2).max()


@pytest.mark.parametrize("large", [1e2, 1e4, 1e7])
@pytest.mark.parametrize("wrap", [Own, lambda member: member], ids=["own", "built in"])
@pytest.mark.parametrize("name", ["covariance", "psd"])
def test_a_constraint_on_small_variances_is_met(name, wrap, large):
    R = np.eye(4) + np.kron(np.diag([0.5, 0.7]), lags(2))
    member = wrap(spgm.AffineSet([entry(4, 2, 3).ravel()], [0.2]))
    result = in_units(name, R, np.array([large, large, 1, 1]))(subject_to=member)
    assert result.success
    assert_allclose(result.x[2:, 2:], [[1, 0.2], [0.2, 1]], rtol=3e-8)


@pytest.mark.parametrize("decades", range(0, 13, 3))
def test_minimize_meets_a_row_whose_variables_are_small(decades):
    c = np.array([2e4, 3 * 10.0**-decades, 10.0**-decades])
    objective = spgm.LeastSquares(np.diag(1 / c), np.ones(3))
    over = spgm.Intersection(spgm.Polyhedron([[0, 1, -1], [1, 0, 0]], [0, 1e4]), spgm.L2Ball(1e5))
    result = spgm.minimize(objective, np.zeros(3), over=over)
    assert_allclose(result.x, [1e4, 1.2 * c[2], 1.2 * c[2]], rtol=1e-8)


@settings(max_examples=40)
@given(SEEDS, st.booleans(), st.booleans())
@example(71, True, False)
@example(219, True, True)
def test_no_fixed_entries_make_an_indefinite_matrix_a_success(seed, consistent, with_sets):
    rng = np.random.default_rng(seed)
    F = rng.choice([-2.0, -1, 1, 2], (4, 2))
    fixed = np.triu(rng.random((4, 4)) < 0.7)
    G = F @ F.T + np.triu(rng.integers(-1, 2, (4, 4))) * (~fixed if consistent else 1)
    G = np.triu(G) + np.triu(G, 1).T
    sets = spgm.Box(-1e3, 1e3) if with_sets else None
    with contextlib.nullcontext() if consistent else contextlib.suppress(spgm.InfeasibleError):
        result = spgm.nearest_psd(G, fixed=fixed, subject_to=sets, max_iter=200)
        assert np.array_equal(result.x[fixed], G[fixed])
        assert not result.success or eigvalsh(result.x)[0] >= -1e-7 * result.x.max()


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_block_is_found_although_other_blocks_cover_its_pairs(seed):
    F, fixed = np.random.default_rng(seed).normal(size=(6, 6)), np.eye(6, dtype=bool)
    F[5] = F[3] + F[4]
    for block in ([0, 3, 4], [1, 4, 5], [2, 3, 5], [3, 4, 5]):
        fixed[np.ix_(block, block)] = True
    order = np.random.default_rng(seed).permutation(6) if seed else np.arange(6)
    G = np.where(fixed, F @ F.T, 3)[np.ix_(order, order)]
    assert spgm.nearest_psd(G, fixed=fixed[np.ix_(order, order)], max_iter=200).success


def runs(seed):
    """Return problems by name, most of which are solved in stages."""
    rng, G = np.random.default_rng(seed), invalid(4, seed)
    A, B = conditioned(rng, 3, 5, 300), rng.normal(size=(3, 5))
    fill = partial(spgm.nearest_correlation, missing="fill")
    return {
        "fill, box": partial(
            fill, CHAIN, subject_to=spgm.Box(np.where(entry(4, 0, 2), 0.95, -1), 1)
        ),
        "fill, cap": partial(fill, CHAIN, subject_to=spgm.Box(-1, np.where(lags(4), 0.55, 1))),
        "fill, floor": partial(fill, CHAIN, 0.33),
        "fill, invalid": partial(fill, np.where(lags(4) == 3, np.nan, G)),
        "factors": partial(spgm.nearest_correlation, G, factors=1),
        "rank": partial(spgm.nearest_covariance, 4 * G, rank=2),
        "graded": partial(in_units("psd", G, np.geomspace(1, 1e3, 4)), weights=1 + lags(4)),
        "an-fgm": partial(spgm.solve_psdp, A, B, method="an-fgm", tol=1e-4),
        "psdp": partial(spgm.solve_psdp, A, B),
        "fit": partial(in_units("fit", G, np.ones(4)), subject_to=spgm.NonNegative()),
    }


@pytest.mark.parametrize("name", list(runs(0)))
@settings(max_examples=4)
@given(SEEDS, st.floats(0, 1))
def test_a_limit_or_a_callback_only_cuts_the_run_short(name, seed, fraction):
    solve, seen = runs(seed)[name], []
    whole = solve(callback=seen.append)
    assert [state.nit for state in seen] == list(range(1, whole.nit + 1))
    assert_allclose([state.fun for state in seen], whole.history.fun, rtol=1e-12)
    exact = solve(max_iter=whole.nit + (not whole.success))
    assert exact.status is whole.status
    assert np.array_equal(exact.x, whole.x)
    limit = max(int(fraction * (whole.nit - 1)), 1)

    def stop(state):
        if state.nit == limit:
            raise StopIteration

    for options, status, nit in [
        ({"max_iter": limit}, Status.MAX_ITER, limit),
        ({"callback": stop}, Status.CALLBACK, limit),
        ({"time_limit": 0}, Status.TIME_LIMIT, 1),
    ]:
        if nit < whole.nit:
            result = solve(**options)
            assert (result.status, result.nit) == (status, nit)
            assert np.array_equal(result.history.fun, whole.history.fun[:nit])


@pytest.mark.parametrize("limit", [{"max_iter": k} for k in (1, 3, 8, 61)] + [{"time_limit": 0}])
@pytest.mark.parametrize("name", ["correlation", "psdp", "fit"])
def test_a_limit_changes_no_success_in_a_stack(name, limit):
    rng = np.random.default_rng(0)
    solve = {
        "correlation": partial(spgm.nearest_correlation, [invalid(4, seed) for seed in range(9)]),
        "psdp": partial(spgm.solve_psdp, *rng.normal(size=(2, 9, 3, 5))),
        "fit": partial(spgm.fit_psd, rng.normal(size=(12, 3, 3)), rng.normal(size=(9, 12))),
    }[name]
    whole, result = solve(), solve(**limit)
    assert_allclose(result.fun[result.converged], whole.fun[result.converged], rtol=1e-7)
    assert set(result.status) <= {Status.CONVERGED, Status[next(iter(limit)).upper()]}
    assert (result.nit <= limit.get("max_iter", 1)).all()


def test_filling_stays_within_a_box_wherever_it_is_stopped():
    solve, seen = runs(0)["fill, box"], []
    whole = solve(callback=lambda state: seen.append(state.x))
    assert whole.success
    assert min(X[0, 2] for X in seen) >= 0.95
    for limit in range(1, whole.nit):
        result = solve(max_iter=limit)
        assert result.status is Status.MAX_ITER
        assert result.x[0, 2] >= 0.95


@pytest.mark.parametrize("nearest", [spgm.nearest_correlation, spgm.nearest_covariance])
def test_filling_moves_a_known_entry_that_a_box_excludes(nearest):
    G = [[1, 0.9, np.nan], [0.9, 1, 0.4], [np.nan, 0.4, 1]]
    result = nearest(G, missing="fill", subject_to=spgm.Box(-1, np.where(lags(3), 0.8, 1)))
    assert result.success
    assert_allclose(result.x.diagonal(1), [0.8, 0.4], atol=1e-7)


def all_but_last(G, **options):
    return partial(spgm.nearest_psd, G, fixed=~entry(len(G[0]), *[len(G[0]) - 1] * 2), **options)


I2, TWINS = np.eye(2), np.array([[1.0, 1, 1], [1, 1, 0], [1, 0, 1]])
INFEASIBLE = {
    "equal variables": all_but_last(TWINS),
    "equal variables in units": all_but_last(TWINS * np.outer(*[[1e6, 1e-6, 3]] * 2)),
    "equal variables, sets": all_but_last(TWINS, subject_to=spgm.L2Ball(1e9)),
    "equal variables, floor": all_but_last(TWINS + np.eye(3), min_eigenvalue=1),
    "no variance": all_but_last([[0, 1], [1, 1]]),
    "no variance, box": partial(
        spgm.nearest_psd, 0 * I2, fixed=entry(2, 0, 0), subject_to=spgm.Box(lags(2), np.inf)
    ),
    "no variance, covariance": partial(spgm.nearest_covariance, [[0, 1], [1, 1]], fixed=lags(2)),
    "minor": partial(spgm.nearest_correlation, [[1, 2], [2, 1]], fixed=lags(2)),
    "block": partial(spgm.nearest_correlation, TWINS * 0.9, fixed=lags(3) > 0),
    "diagonal": partial(spgm.nearest_correlation, 2 * I2, fixed=I2),
    "asymmetry": partial(spgm.nearest_psd, [[1, 0.1], [0.2, 1]], fixed=lags(2)),
    "floor": partial(spgm.nearest_psd, I2, 2, fixed=I2),
    "box": partial(spgm.nearest_covariance, I2, subject_to=spgm.Box(0, 0.5)),
    "fill": partial(
        spgm.nearest_correlation, CHAIN, missing="fill", subject_to=spgm.Halfspace(1, -1)
    ),
    "psdp": partial(spgm.solve_psdp, I2, I2, min_eigenvalue=2, subject_to=spgm.Box(-1, 1)),
    "psdp, equal variables": partial(
        spgm.solve_psdp,
        np.eye(3),
        np.eye(3),
        subject_to=spgm.Box(TWINS, np.where(entry(3, 2, 2), np.inf, TWINS)),
    ),
    "fit": partial(spgm.fit_psd, np.eye(4), np.ones(4), spgm.Hyperplane(I2, -1)),
    "stack": all_but_last(np.array([np.eye(3), TWINS])),
    "scipy": partial(
        scipy.optimize.minimize,
        np.sum,
        [0.0],
        method=spgm.scipy_method,
        constraints=scipy.optimize.LinearConstraint([[1]], 1, 0),
    ),
}


@pytest.mark.parametrize("name", list(INFEASIBLE))
def test_constraints_that_no_point_meets_raise_infeasible_error(name):
    with pytest.raises(spgm.InfeasibleError) as caught:
        INFEASIBLE[name]()
    assert type(pickle.loads(pickle.dumps(caught.value))) is spgm.InfeasibleError


def test_infeasible_error_keeps_its_type_under_dask():
    G = extra("dask.array").from_array(np.array([np.eye(3), TWINS]), (1, 3, 3))
    with pytest.raises(spgm.InfeasibleError, match=r"in problem \[1\]"):
        spgm.nearest_psd(G, fixed=~entry(3, 2, 2))


def test_the_command_line_takes_infeasible_constraints_for_bad_input(tmp_path, capsys):
    np.savetxt(G := tmp_path / "G.txt", TWINS)
    np.savetxt(fixed := tmp_path / "fixed.txt", ~entry(3, 2, 2))
    assert main(["nearest-psd", str(G), "--fixed", str(fixed)]) == 2
    assert "infeasible" in capsys.readouterr().err
