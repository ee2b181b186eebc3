"""A stack gives the answers of a loop, whatever its problems, options and container."""

import pickle
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spgm
from spgm import Status
from spgm.problems.stacks import chunk, schedule
from tests import support
from tests.support import conditioned, normal

EPS = np.finfo(float).eps
NEAREST = [spgm.nearest_psd, spgm.nearest_correlation, spgm.nearest_covariance]
quiet = pytest.mark.filterwarnings("ignore::spgm.ConvergenceWarning")
SEEDS, ORDERS = st.integers(0, 2**32), st.integers(1, 6)


def assert_like_a_loop(stack, singles, sizes):
    """``sizes`` are those of the data, whose rounding no objective gets below."""
    assert stack.x.shape == (len(singles), *singles[0].x.shape)
    for i, one in enumerate(singles):
        assert (stack.status[i], stack.converged[i]) == (one.status, one.success)
        assert stack.x.dtype == one.x.dtype
        assert abs(stack.fun[i] - one.fun) <= 2e-8 * one.fun + 200 * EPS * sizes[i] ** 2
        if getattr(one, "gap", None) is not None:
            assert stack.fun[i] - stack.gap[i] <= one.fun + one.gap


def invalid(rng, *shape, complex_=False):
    G = 0.4 * normal(rng, *shape, shape[-1], complex_=complex_)
    G = G + G.conj().mT
    G[..., range(shape[-1]), range(shape[-1])] = 1
    return G


@quiet
@given(SEEDS, ORDERS, st.integers(1, 9), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_psdp_gives_the_answers_of_a_loop(seed, n, m, complex_, floor, ridge, weighted):
    rng, problems = np.random.default_rng(seed), []
    options = {"min_eigenvalue": 0.3 * floor, "ridge": 0.01 * ridge}
    for fit in ("exact", "noisy", "random", "negative", "random", "random"):
        A = conditioned(rng, n, m, 10 ** rng.uniform(0, 5), complex_=complex_)
        units = 10 ** rng.uniform(-60, 60, 2) if not (floor or ridge) else np.ones(2)
        problems.append((A * units[0], support.right_side(rng, A, fit) * units[1]))
    A, B = map(np.array, zip(*problems, strict=True))
    A[4, 0], B[5] = 0, 0
    w = rng.uniform(0.1, 3, (6, m)) if weighted else np.ones((6, m))
    stack = spgm.solve_psdp(A, B, weights=w[:, None] if weighted else None, **options)
    singles = [spgm.solve_psdp(A[i], B[i], weights=w[i], **options) for i in range(6)]
    assert_like_a_loop(stack, singles, np.linalg.norm(B * w[:, None], axis=(1, 2)) + floor)
    residuals = np.linalg.norm((stack.x @ A - B) * w[:, None], axis=(1, 2))
    assert (
        abs(stack.residual - residuals) <= 1e-7 * (np.linalg.norm(B, axis=(1, 2)) + floor)
    ).all()
    for X in stack.x[stack.converged]:
        support.assert_psd(X - 0.3 * floor * (1 - 1e-9) * np.eye(n))


@given(SEEDS, ORDERS, st.sampled_from(NEAREST), st.booleans(), st.sampled_from([0, 1e-18, 0.1]))
def test_nearest_matrices_give_the_answers_of_a_loop(seed, n, solve, complex_, floor):
    rng = np.random.default_rng(seed)
    G = invalid(rng, 6, n, complex_=complex_)
    G[1], G[2], G[3] = np.eye(n), G[2] + np.triu(G[2], 1), 30 * G[3] - 29 * np.eye(n)
    if solve is not spgm.nearest_correlation:
        deviations = 10 ** rng.uniform(-3, 3, n)
        G[4] *= np.outer(deviations, deviations)
        G[5, 0] = G[5, :, 0] = 0
    stack, singles = solve(G, floor), [solve(one, floor) for one in G]
    assert_like_a_loop(stack, singles, np.ones(6))
    for X, one, distance in zip(stack.x, singles, stack.distance, strict=True):
        units = np.sqrt(np.outer(*[one.x.diagonal().real] * 2))
        assert (abs(X - one.x) <= 1e-6 * units + 1e-14).all()
        assert distance == pytest.approx(one.distance, rel=1e-7, abs=1e-14)
        assert np.array_equal(X, X.conj().T)
        assert solve is spgm.nearest_psd or np.array_equal(X.diagonal(), one.x.diagonal())
    assert np.array_equal(stack.x[1], np.eye(n))


@given(SEEDS, st.integers(1, 4), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_fits_give_the_answers_of_a_loop(seed, n, complex_, floor, ridge, weighted):
    rng, k = np.random.default_rng(seed), n * n + 3
    M, F = normal(rng, k, n, n, complex_=complex_), normal(rng, n, n, complex_=complex_)
    b = normal(rng, 4, k, complex_=complex_)
    b[0], b[1] = np.tensordot(M.conj(), F @ F.conj().T), b[1] * (1 if floor else 1e30)
    w = rng.uniform(0.1, 3, (4, k)) if weighted else np.ones((4, k))
    if weighted:
        w[2, 0], b[2, 0] = 0, np.nan
    solve = partial(spgm.fit_psd, M, min_eigenvalue=0.3 * floor, ridge=0.01 * ridge)
    stack = solve(b, weights=w if weighted else None)
    singles = [solve(b[i], weights=w[i]) for i in range(4)]
    assert_like_a_loop(stack, singles, np.linalg.norm(np.nan_to_num(b) * w, axis=1) + floor)
    for X, one, residual in zip(stack.x, singles, stack.residual, strict=True):
        support.assert_psd(X)
        assert residual == pytest.approx(one.residual, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("limits", [{}, {"time_limit": 0}, {"tol": 1e-3}])
@quiet
def test_each_gap_holds_against_a_planted_optimum(condition, limits):
    rng = np.random.default_rng(1)
    A = np.array([conditioned(rng, 5, 8, condition) for _ in range(40)])
    B, X = map(np.array, zip(*(support.planted(rng, one, 2) for one in A), strict=True))
    optimum = 0.5 * np.linalg.norm(X @ A - B, axis=(1, 2)) ** 2
    rounding = 10 * EPS * np.linalg.norm(X, axis=(1, 2)) * np.sqrt(optimum)
    M = np.kron(np.eye(5), A[0].T)  # The first problem again, as measurements.
    fit = spgm.fit_psd(M, B[:1].reshape(1, -1), **limits)
    for result, part in ((spgm.solve_psdp(A, B, **limits), slice(None)), (fit, slice(1))):
        assert (result.fun - optimum[part] <= result.gap + rounding[part]).all()
        assert result.success == ("time_limit" not in limits or condition == 1)
        assert limits or (result.rank == 2).all()


def test_many_problems_share_each_decomposition(monkeypatch):
    rng, sizes = np.random.default_rng(2), support.count_factorisations(monkeypatch)
    A, B = rng.normal(size=(2, 500, 3, 9))
    M, G = rng.normal(size=(12, 3, 3)), invalid(rng, 500, 3)
    for solve in (
        partial(spgm.solve_psdp, A, B),
        partial(spgm.fit_psd, M, rng.normal(size=(500, 12))),
        *(partial(f, G) for f in NEAREST),
    ):
        sizes.clear()
        assert solve().success
        assert len(sizes) <= 30


def test_hard_problems_neither_spoil_nor_change_the_rest_and_one_warning_counts_them():
    A, B = np.random.default_rng(3).normal(size=(2, 4, 5, 2, 3))
    before = spgm.solve_psdp(A, B)
    A[1, 2] = A[3, 0] = [[1, 0, 0], [0, 0, 0]]
    B[1, 2] = B[3, 0] = [[0, 0, 0], [1, 0, 0]]
    A[0, 0] = 0
    with pytest.warns(spgm.ConvergenceWarning, match=r"2 of 20.*NOT_ATTAINED.*\[1, 2\]") as caught:
        result = spgm.solve_psdp(A, B)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.success, np.argwhere(~result.converged).tolist()) == (False, [[1, 2], [3, 0]])
    assert result.status[1, 2] is Status.NOT_ATTAINED
    assert "No minimiser" in result.message[3, 0]
    assert "2 of 20" in repr(result)
    assert np.array_equal(result.x[2], before.x[2])


@pytest.mark.parametrize(
    "options",
    [
        {"symmetric": False},
        {"structure": "diagonal"},
        {"method": "spg", "xtol": 1e-9},
        {"subject_to": spgm.NonNegative()},
        {"weights": [[1.0], [2.0], [3.0]]},
        {"weights": np.arange(1.0, 16).reshape(3, 5)},
        {"x0": np.eye(3)},
        {"max_iter": 1},
    ],
)
@quiet
def test_psdp_options_without_a_stacked_form_are_honoured(options):
    A, B = np.random.default_rng(4).normal(size=(2, 3, 3, 5))
    stack = spgm.solve_psdp(A, B, **options)
    for i in range(3):
        one = spgm.solve_psdp(A[i], B[i], **options)
        assert np.array_equal(stack.x[i], one.x)
        assert (stack.status[i], stack.nit[i], stack.rank[i]) == (one.status, one.nit, one.rank)
        assert np.isnan(stack.gap[i]) == (one.gap is None)


@pytest.mark.parametrize("solve", NEAREST[1:])
@pytest.mark.parametrize(
    "options",
    [
        {"weights": [1, 2, 3, 4]},
        {"fixed": np.eye(4, k=1)},
        {"subject_to": [spgm.Box(-0.2, 1)]},
        {"factors": 1},
        {"rank": 2},
        {"missing": "fill"},
    ],
)
def test_repairs_without_a_stacked_form_are_honoured(solve, options):
    G = np.where(np.eye(4), 1, invalid(np.random.default_rng(5), 3, 4).clip(-0.9, 0.9))
    if "missing" in options:
        G[:, 0, 3] = G[:, 3, 0] = np.nan
    stack = solve(G, **options)
    for i in range(3):
        one = solve(G[i], **options)
        assert np.array_equal(stack.x[i], one.x)
        assert stack.loadings is one.loadings is None or (stack.loadings[i] == one.loadings).all()


def test_fits_with_sets_sparse_measurements_or_measurements_of_their_own():
    rng = np.random.default_rng(6)
    M, b = rng.normal(size=(3, 8, 2, 2)), rng.normal(size=(3, 8))
    assert np.array_equal(spgm.fit_psd(M, b).x[2], spgm.fit_psd(M[2], b[2]).x)
    states = spgm.fit_psd(M[0], b, subject_to=spgm.DensityMatrices()).x
    assert_allclose(np.einsum("kii->k", states), 1)
    sparse = scipy.sparse.csr_array(M[0].reshape(8, 4))
    assert_allclose(spgm.fit_psd(sparse, b).x, spgm.fit_psd(M[0], b).x, atol=1e-9)
    assert np.isnan(spgm.fit_psd(M[0, :2], b[:, :2]).gap).all()


def test_a_callback_sees_and_stops_each_problem():
    def stop(state):
        seen.append(state.x.shape)
        raise StopIteration

    seen = []
    result = spgm.solve_psdp(*np.random.default_rng(7).normal(size=(2, 3, 4, 6)), callback=stop)
    assert (seen, set(result.status)) == ([(4, 4)] * 3, {Status.CALLBACK})


@pytest.mark.parametrize("chunk", [1, 40, 2**16])
def test_leading_axes_broadcast_in_chunks_of_any_size(chunk, monkeypatch):
    monkeypatch.setattr(schedule, "CHUNK_ENTRIES", chunk)
    rng = np.random.default_rng(8)
    A, B = rng.normal(size=(3, 1, 2, 4)), rng.normal(size=(5, 2, 4))
    w = rng.uniform(1, 2, size=(2, 1, 1, 1, 4))
    result = spgm.solve_psdp(A, B, weights=w)
    assert (result.x.shape, result.fun.shape) == ((2, 3, 5, 2, 2), (2, 3, 5))
    for h, i, j in np.ndindex(2, 3, 5):
        one = spgm.solve_psdp(A[i, 0], B[j], weights=w[h].ravel())
        assert result.fun[h, i, j] == pytest.approx(one.fun, rel=1e-8)
    assert_allclose(spgm.solve_psdp(A[0, 0], B).fun, spgm.solve_psdp(A[0], B).fun)
    assert_allclose(spgm.solve_psdp(B, A[0, 0]).fun[4], spgm.solve_psdp(B[4], A[0, 0]).fun)


def test_only_the_weights_may_be_a_stack():
    G, w = invalid(np.random.default_rng(9), 3), np.array([[[1, 1, 9]], [[9, 1, 1]]])
    expected = [spgm.nearest_correlation(G, weights=row[0]).x for row in w]
    assert np.array_equal(spgm.nearest_correlation(G, weights=w).x, expected)


@pytest.mark.parametrize("wrap", [np.asarray, partial(da.from_array, chunks=2)])
def test_nan_is_reported_with_its_index(wrap):
    good = np.tile(np.eye(2), (4, 3, 1, 1))
    bad = good.copy()
    bad[3, 1, 0, 1] = np.nan
    for solve, entry in [
        (partial(spgm.solve_psdp, good), r"B\[3, 1, 0, 1\]"),
        (partial(spgm.solve_psdp, B=good), r"A\[3, 1, 0, 1\]"),
        (partial(spgm.fit_psd, np.ones((2, 1, 1))), r"b\[3, 1, 0, 1\]"),
        (spgm.nearest_psd, r"G\[3, 1, 0, 1\]"),
        (spgm.nearest_correlation, r"G\[3, 1, 0, 1\]"),
        (spgm.nearest_covariance, r"C\[3, 1, 0, 1\]"),
    ]:
        with pytest.raises(ValueError, match=rf"in problem \[3, 1.*{entry} is NaN"):
            solve(wrap(bad))


ONES = np.ones((4, 2, 3))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: spgm.solve_psdp(ONES, ONES[:3]), "leading axes must broadcast"),
        (lambda: spgm.solve_psdp(ONES, ONES.mT), "same shape"),
        (lambda: spgm.solve_psdp(ONES[:0], ONES[:0]), "empty"),
        (lambda: spgm.solve_psdp(ONES, ONES, weights=ONES[:, 0]), r"end in \(1, 3\)"),
        (lambda: spgm.solve_psdp(ONES, ONES, weights=2.0), "weights must have the shape"),
        (lambda: spgm.solve_psdp(ONES, ONES, weights=[1, -1, 1]), "negative"),
        (lambda: spgm.solve_psdp(ONES, ONES, weights=[0, 0, 0]), "all zero"),
        (lambda: spgm.solve_psdp(ONES, ONES, xtol=1), "xtol"),
        (lambda: spgm.solve_psdp(np.ma.masked_equal(ONES, 1), ONES), "masked"),
        (lambda: spgm.solve_psdp(1e-200 * (ONES + np.eye(2, 3)), 1e200 * ONES), "out of the range"),
        (lambda: spgm.nearest_psd(ONES), "square"),
        (lambda: spgm.nearest_psd(ONES[..., :2], factors=1), "factors are for"),
        (lambda: spgm.nearest_covariance(-ONES[..., :2]), r"C\[0, 0, 0\] is -1"),
        (lambda: spgm.nearest_correlation(np.full((2, 1, 1), np.nan)), "NaN"),
        (lambda: spgm.fit_psd(ONES[..., :2], ONES), r"b must end in \(4,\)"),
    ],
)
def test_bad_stacks_are_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_percentages_get_one_warning_with_an_index():
    G = np.tile(np.eye(2), (5, 1, 1))
    G[2:] *= 100
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert spgm.nearest_correlation(G).success
    [message] = [str(warning.message) for warning in caught]
    assert "problem [2]" in message
    assert "divide by 100" in message


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_dask_stack_is_solved_block_by_block_on_the_users_scheduler(scheduler, capsys):
    A, B = np.random.default_rng(10).normal(size=(2, 6, 7, 3, 4))
    calls, get = [], dask.base.get_scheduler(scheduler=scheduler)
    with dask.config.set(scheduler=lambda *a, **k: calls.append(1) or get(*a, **k)):
        result = spgm.solve_psdp(
            da.from_array(A[:1], 2), xr.DataArray(B).chunk({"dim_0": 4, "dim_1": 3}), progress=True
        )
    assert calls
    assert "42.0/42.0" in capsys.readouterr().err
    assert_allclose(result.x, spgm.solve_psdp(A[:1], B).x, atol=1e-12)
    assert_allclose(spgm.solve_psdp(A, da.from_array(B, 4)).x, spgm.solve_psdp(A, B).x, atol=1e-12)


def test_a_stack_is_solved_on_a_cluster():
    from dask.distributed import Client

    G = invalid(np.random.default_rng(11), 30, 3)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None):
        result = spgm.nearest_correlation(da.from_array(G, (7, 3, 3)), time_limit=600)
    assert result.success
    assert_allclose(result.x, spgm.nearest_correlation(G).x, atol=1e-12)


@pytest.mark.parametrize("kind", ["float32", "hdf5"])
def test_memory_beyond_the_output_does_not_grow(kind, monkeypatch):
    monkeypatch.setattr(schedule, "CHUNK_ENTRIES", 2**11)
    peaks = []
    with h5py.File("B.h5", "w") as file:
        for count in (8001, 1000, 8000):  # The first fills the free lists that Python keeps.
            B = np.random.default_rng(12).normal(size=(count, 2, 20)).astype("f4")
            B = file.create_dataset(str(count), data=B) if kind == "hdf5" else B
            tracemalloc.start()
            result = spgm.solve_psdp(np.eye(2, 20), B)
            output = sum(getattr(value, "nbytes", 0) for value in vars(result).values())
            peaks.append(tracemalloc.get_traced_memory()[1] - output)
            tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_labels_are_checked_and_come_back():
    days, names = pd.date_range("2024-01-01", periods=2), ["a", "b"]
    G = xr.DataArray([[[1, 2], [2, 1]]] * 2, {"day": days, "row": names, "column": names})
    result = pickle.loads(pickle.dumps(spgm.nearest_correlation(G)))
    assert result.to_frame().loc[(days[1], "a"), "b"] == pytest.approx(1)
    frames = [day.to_pandas() for day in G]
    assert list(spgm.nearest_psd(frames).to_frame().columns) == names
    for call in (
        lambda: spgm.solve_psdp(G, G[::-1]),
        lambda: spgm.solve_psdp(G, G[:, :, ::-1]),
        lambda: spgm.solve_psdp(G, G, x0=frames[0][::-1]),
        lambda: spgm.nearest_psd(G[:, ::-1]),
        lambda: spgm.nearest_psd([frames[0], frames[1][::-1]]),
        lambda: spgm.fit_psd(frames[0][["a"]], frames[0][["b", "a"]]),
    ):
        with pytest.raises(ValueError, match="different orders"):
            call()


STACKED_CALLS = [
    *(partial(solve, [[[1, 2], [2, 1]]] * 2) for solve in NEAREST),
    partial(spgm.solve_psdp, [[1, 0], [1, 3]], [[[1, 2], [2, 1]]] * 2),
    partial(spgm.fit_psd, [[1, 0, 0, 0], [0, 0, 0, 3], [1, 1, 1, 1]], [[1, 1, 9]] * 2),
]


@pytest.mark.parametrize("call", STACKED_CALLS)
def test_a_callback_that_is_falsy_is_called(call):
    class Log(list):
        __call__ = list.append

    log = Log()
    call(callback=log)
    assert [state.nit for state in log].count(1) == 2


@pytest.mark.parametrize("call", STACKED_CALLS)
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.uint8, np.array, xr.DataArray])
def test_limits_may_be_numbers_of_any_type(call, kind, monkeypatch):
    # Single precision cannot tell this time from one 30 seconds later.
    monkeypatch.setattr(chunk, "time", SimpleNamespace(time=lambda: 2.0**31))
    result = call(time_limit=kind(30), max_iter=np.int8(127))
    assert result.success
    assert_allclose(result.x, call().x, rtol=0)


@pytest.mark.parametrize("solve", [spgm.nearest_psd, lambda G: spgm.compress_samples(G[0], G[0])])
def test_threads_put_no_hook_into_dasks_global_callbacks(solve):
    barrier, seen = threading.Barrier(3), []

    def get(*args, **keywords):
        barrier.wait(60)
        seen.extend(Callback.active)
        barrier.wait(60)
        return dask.get(*args, **keywords)

    with dask.config.set(scheduler=get), ThreadPoolExecutor(3) as pool:
        list(pool.map(solve, [da.ones((4, 2, 2), chunks=2)] * 3))
    assert not seen
    assert not Callback.active


def test_the_users_dask_callbacks_see_the_tasks_of_a_stack():
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        spgm.nearest_psd(da.ones((4, 2, 2), chunks=2))
    assert any("_task" in str(key) for key in keys)
