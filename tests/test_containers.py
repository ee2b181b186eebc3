"""Other packages' arrays give their numbers, and nothing that lies under a mask."""

import subprocess
import sys

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import spgm
from spgm.core import containers
from spgm.problems.streaming import sources
from tests import support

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
