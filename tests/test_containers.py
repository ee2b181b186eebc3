"""Other packages' arrays give their numbers, and nothing that lies under a mask."""

import datetime
import subprocess
import sys
from decimal import Decimal

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
import zarr

import spgm
from spgm.core import containers, validation
from spgm.problems.streaming import sources
from tests import support
from tests.support import extra

A = np.random.default_rng(0).normal(size=(3, 40))
X = np.eye(3) + 0.25


def in_mixed_chunks(values):
    plain, masked = np.ma.getdata(values[..., :-1]), values[..., -1:]
    return da.concatenate([da.from_array(plain), da.from_array(masked)], axis=-1)


@pytest.fixture(params=["dask", "mixed chunks", "list", "tuple of Dask rows", "netCDF"])
def wrap(request):
    store = netCDF4.Dataset("data.nc", "w")

    def through_netcdf(values):
        group = store.createGroup(f"group {len(store.groups)}")
        axes = [group.createDimension(f"d{i}", n) for i, n in enumerate(values.shape)]
        variable = group.createVariable("v", "f8", axes, fill_value=-999.0)
        variable[:] = values
        return variable

    yield {
        "dask": lambda values: da.from_array(values, 2),
        "mixed chunks": in_mixed_chunks,
        "list": list,
        "tuple of Dask rows": lambda values: tuple(da.from_array(values, 2)),
        "netCDF": through_netcdf,
    }[request.param]
    store.close()


@pytest.mark.parametrize(
    ("call", "values"),
    [
        (lambda B: spgm.solve_psdp(A, B).x, X @ A),
        (lambda w: spgm.solve_psdp(A, X @ A, weights=w).x, np.ones(40)),
        (lambda B: spgm.solve_psdp(A, B, weights=1 + A * A).x, X @ A),
        (lambda G: spgm.nearest_psd(G).x, X),
        (lambda F: spgm.nearest_psd(X, fixed=F).x, np.eye(3)),
        (lambda M: spgm.minimize(spgm.LeastSquares(M, A.T @ X), 0 * X).x, A.T),
        (lambda b: spgm.minimize(spgm.LeastSquares(da.from_array(A.T), b), 0 * X).x, A.T @ X),
        (lambda upper: spgm.Box(0, upper).project(9 * X), X),
    ],
)
def test_a_mask_is_refused_in_any_container_unless_it_hides_nothing(call, values, wrap):
    masked = np.ma.array(values, mask=False, copy=True)
    assert call(wrap(masked)) == pytest.approx(X, abs=1e-5)
    masked = masked.copy()
    masked[(-1,) * values.ndim] = np.ma.masked
    with pytest.raises(ValueError, match="masked entries"):
        call(wrap(masked))


@pytest.mark.parametrize("dtype", ["Float64", "Int32", {0: "Int64", 1: "float32"}])
def test_a_nullable_frame_is_converted_without_objects(dtype):
    frame = pd.DataFrame([[1, 2], [None, 4]]).astype(dtype)
    values = containers.plain("G", frame)
    assert values.dtype == float
    np.testing.assert_array_equal(values, [[1, 2], [np.nan, 4]])


@pytest.mark.parametrize("kind", ["zarr", "xarray"])
def test_zarr_and_xarray_on_dask_are_streamed(kind, monkeypatch):
    monkeypatch.setattr(sources, "READ_ENTRIES", 1)
    samples, reads = np.tile(A, 2000), []
    stored = zarr.create_array("A.zarr", data=samples, chunks=(3, 1000))
    read = zarr.Array.__getitem__
    monkeypatch.setattr(zarr.Array, "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    monkeypatch.setattr(xr.DataArray, "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *a: reads.append(x := read(*a)) or x)
    data = stored if kind == "zarr" else xr.DataArray(da.from_zarr(stored))
    assert spgm.solve_psdp(data, X @ samples).x == pytest.approx(X)
    assert 0 < max(part.size for part in reads) < samples.size / 2


def test_tensors_are_taken_even_if_they_require_a_gradient():
    torch = support.extra("torch")
    x0, radius = torch.ones(2, requires_grad=True), torch.tensor(5.0, requires_grad=True)
    result = spgm.minimize(lambda x: -3 * x[0] - 4 * x[1], x0, spgm.Sphere(radius), jac="torch")
    assert result.x == pytest.approx([3, 4])


@pytest.mark.parametrize("kind", [spgm.L2Ball, spgm.L1Ball, spgm.Sphere, spgm.Simplex])
@pytest.mark.parametrize("size", [np.array(2.0), xr.DataArray(2)])
def test_an_array_without_axes_is_a_number(kind, size):
    assert kind(size).project([5, 0]).tolist() == [2, 0]


def test_a_sparse_array_of_one_column_is_taken():
    column = scipy.sparse.coo_array([[1.0], [2.0]])
    assert spgm.minimize(spgm.LeastSquares(column, [3, 6]), [0]).x == pytest.approx([3])
    fit = spgm.LeastSquares(np.eye(2), column)
    assert spgm.minimize(fit, [[0], [0]]).x.ravel() == pytest.approx([1, 2])


def test_dasks_query_planning_is_named():
    code = """
import dask, numpy as np, spgm
dask.config.set({"array.query-planning": True})
import dask.array as da
A = da.ones((2, 2))
for call in (spgm.solve_psdp, spgm.LeastSquares):
    try:
        call(A, A)
    except TypeError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.count("array.query-planning") == 2


NOT_NUMBERS = [
    datetime.date(2020, 1, 1),
    datetime.datetime(2020, 1, 1),
    datetime.timedelta(1),
    datetime.time(1),
    "1",
    b"1",
    [1.0],
    {"a": 1.0},
]


@pytest.fixture(params=["polars", "pandas", "Arrow", "Arrow in pandas"])
def table(request):
    if not request.param.startswith("Arrow"):
        return {"polars": pl.DataFrame, "pandas": pd.DataFrame}[request.param]
    arrow = extra("pyarrow")
    if request.param == "Arrow":
        return arrow.table
    return lambda columns: arrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("entry", NOT_NUMBERS, ids=repr)
def test_a_column_that_holds_no_numbers_is_refused(table, entry):
    with pytest.raises(TypeError, match="numbers"):
        spgm.nearest_psd(table({"a": [entry, entry], "b": [1.0, 2.0]}))


def test_dates_are_refused_inside_a_polars_struct():
    with pytest.raises(TypeError, match="column 'day'"):
        spgm.nearest_psd(pl.Series([{"day": NOT_NUMBERS[0], "b": 1.0}] * 2))


def test_a_table_gives_numbers_of_any_type_with_nan_for_null(table):
    columns = {"a": [1, None], "b": [True, None], "c": [Decimal("0.5"), None], "d": [None, None]}
    values = validation.array("G", table(columns), finite=False)
    np.testing.assert_array_equal(values, [[1, 1, 0.5, np.nan], [np.nan] * 4])


def test_the_columns_of_a_table_are_labels(table):
    with pytest.raises(ValueError, match="different orders"):
        spgm.Quadratic(table({"a": [1, 0], "b": [0, 1]}), pd.Series({"b": 1, "a": 2}))


def test_numpy_scalars_among_objects_keep_their_meaning():
    assert validation.array("x", np.array([np.complex64(1j), 2], object)).tolist() == [1j, 2]
    with pytest.raises(TypeError, match="numbers"):
        validation.array("x", [np.timedelta64(1, "D"), 2.0])


@pytest.mark.parametrize("limit", ["max_iter", "time_limit"])
@pytest.mark.parametrize("value", [np.timedelta64(30, "ns"), np.array(30, "m8[ns]")])
def test_a_duration_is_no_number(limit, value):
    with pytest.raises(TypeError, match=limit):
        spgm.nearest_psd(X, **{limit: value})


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.longdouble, np.uint8])
def test_a_setting_does_not_lend_its_precision_to_the_arithmetic(kind):
    x = np.array([0.1, 0.2, 300.3])
    assert spgm.Simplex(kind(200)).project(x).tolist() == [0, 0, 200]
    assert type(spgm.L1Ball(kind(200)).radius) is float


@pytest.mark.parametrize("kind", ["dask", "sparse", "zarr", "blocks", "Dask blocks"])
def test_a_streamed_channel_without_weight_may_hold_nan(kind):
    def solve(B, weights):
        if kind.endswith("blocks"):
            wrap = np.asarray if kind == "blocks" else da.from_array
            return spgm.solve_psdp(
                [(A[:, i::2], wrap(B[:, i::2])) for i in (0, 1)], weights=weights
            )
        wrap = {"dask": da.from_array, "sparse": scipy.sparse.csr_array, "zarr": zarr.array}[kind]
        return spgm.solve_psdp(A, wrap(B), weights=weights)

    B = X @ A
    B[1, 5:] = np.nan
    # The other two rows determine their entries of X.
    assert solve(B, [[1], [0], [2]]).x[::2] == pytest.approx(X[::2], abs=1e-6)
    with pytest.raises(ValueError, match=r"B\[1, \d\] is NaN"):
        solve(B, [[0], [1], [2]])
    with pytest.raises(ValueError, match=r"shape \(3, 1\)"):
        solve(B, [[1], [0], [2], [0]])
