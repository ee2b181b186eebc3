"""Things that must line up are refused at every door if their labels say that they do not."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spgm
from spgm.core.labels import check_same_order

NAMES, DAYS = ["a", "b", "c"], pd.date_range("2024-01-01", periods=6)
RNG = np.random.default_rng(0)
A = pd.DataFrame(RNG.normal(size=(3, 6)), NAMES, DAYS)
X = pd.DataFrame(np.eye(3) + 0.25, NAMES, NAMES)
B, v, w = X @ A, pd.Series([1.0, 2, 3], NAMES), pd.Series(np.arange(1.0, 7), DAYS)
M = pd.DataFrame(RNG.normal(size=(6, 4)), DAYS)


def halves(frame):
    return frame.iloc[:, :3], frame.iloc[:, 3:]


def blocks(later=lambda frame: frame):
    (A1, A2), (B1, B2) = halves(A), halves(B)
    return [(A1, B1), (later(A2), later(B2))]


def spread(frame):
    return xr.DataArray(frame).chunk({"dim_1": 2})


# Each takes a function that either keeps or reverses the first axis of a frame or a series.
DOORS = {
    "psdp, variables": lambda f: spgm.solve_psdp(A, f(B)),
    "psdp, samples": lambda f: spgm.solve_psdp(A, f(B.T).T),
    "psdp, weights": lambda f: spgm.solve_psdp(A, B, weights=f(w)),
    "psdp, weights and B alone": lambda f: spgm.solve_psdp(A.to_numpy(), B, weights=f(w)),
    "psdp, entry weights": lambda f: spgm.solve_psdp(A, B, weights=f(A.abs())),
    "psdp, channel weights": lambda f: spgm.solve_psdp(A, B, weights=f(v.to_frame())),
    "psdp, x0": lambda f: spgm.solve_psdp(A, B, x0=f(X)),
    "psdp, bounds": lambda f: spgm.solve_psdp(A, B, subject_to=spgm.Box(0, f(X))),
    "psdp, xarray": lambda f: spgm.solve_psdp(xr.DataArray(A), xr.DataArray(f(B))),
    "psdp, xarray on Dask": lambda f: spgm.solve_psdp(spread(A), spread(f(B))),
    "psdp, pandas and xarray": lambda f: spgm.solve_psdp(A, xr.DataArray(f(B.T).T)),
    "psdp, polars": lambda f: spgm.solve_psdp(X, pl.DataFrame(f(X).T.to_dict("list"))),
    "streamed weights": lambda f: spgm.solve_psdp(da.from_array(A.to_numpy()), B, weights=f(w)),
    "weights of blocks": lambda f: spgm.solve_psdp(blocks(), weights=f(w)),
    "channel weights of blocks": lambda f: spgm.solve_psdp(blocks(), weights=f(v.to_frame())),
    "x0 of blocks": lambda f: spgm.solve_psdp(blocks(), x0=f(X)),
    "a later block": lambda f: spgm.compress_samples(blocks(f)),
    "fit_psd": lambda f: spgm.fit_psd(M, f(w)),
    "nearest, axes": lambda f: spgm.nearest_psd(f(X)),
    "nearest, weights": lambda f: spgm.nearest_covariance(X, weights=f(v)),
    "nearest, mask": lambda f: spgm.nearest_psd(X, fixed=f(X > 1)),
    "nearest, bounds": lambda f: spgm.nearest_psd(X, subject_to=spgm.Box(0, f(X))),
    "LeastSquares": lambda f: spgm.LeastSquares(A.T, f(w)),
    "LeastSquares, default index": lambda f: spgm.LeastSquares(
        pd.DataFrame(A.T.to_numpy()), f(M[0].reset_index(drop=True))
    ),
    "Quadratic": lambda f: spgm.Quadratic(X, f(v)),
    "Quadratic, polars": lambda f: spgm.Quadratic(pl.DataFrame(X.to_dict("list")), f(v)),
    "ProcrustesObjective": lambda f: spgm.ProcrustesObjective(A, f(B)),
    "minimize, x0": lambda f: spgm.minimize(spgm.Quadratic(X, v), f(v)),
    "minimize, set": lambda f: spgm.minimize(spgm.LeastSquares(A.T, w), [0] * 3, spgm.Box(0, f(v))),
    "Box": lambda f: spgm.Box(-v, f(v)),
    "BoxSection": lambda f: spgm.BoxSection(0, v, f(v), 1),
    "AffineSet": lambda f: spgm.AffineSet(X, f(v)),
    "Polyhedron": lambda f: spgm.Polyhedron(X, f(v)),
    "Preimage": lambda f: spgm.Preimage(X, spgm.Box(0, f(v))),
    "Intersection": lambda f: spgm.Intersection(spgm.Halfspace(v, 1), spgm.L2Ball(9, f(v))),
    "project": lambda f: spgm.Hyperplane(v, 1).project(f(v)),
}


@pytest.mark.parametrize("door", DOORS)
def test_every_door_takes_aligned_labels_and_refuses_reversed_ones(door):
    DOORS[door](lambda labelled: labelled)
    with pytest.raises(ValueError, match=r"different orders.*reindex.*by position"):
        DOORS[door](lambda labelled: labelled.iloc[::-1])


def test_samples_that_each_lack_another_day_are_refused():
    with pytest.raises(ValueError, match=r"2024-01-03.*position 2 in the one and 3"):
        spgm.solve_psdp(A.drop(columns=DAYS[1]), B.drop(columns=DAYS[4]))


def test_one_respelt_label_does_not_hide_moved_rows():
    with pytest.raises(ValueError, match="different orders"):
        spgm.nearest_psd(X.iloc[[1, 0, 2]].rename(index={"c": "see"}))


def test_numbers_line_up_with_the_text_of_a_header():
    with pytest.raises(ValueError, match="different orders"):
        spgm.nearest_psd(pd.DataFrame(np.eye(2), [10, 20], ["20", "10"]))


def test_transposed_dimensions_are_refused():
    square = xr.DataArray(RNG.normal(size=(3, 3)), dims=["gauge", "time"])
    with pytest.raises(ValueError, match="transpose one"):
        spgm.solve_psdp(square, square.T)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (["fx", "fy"], ["ux", "uy"]),
        (["a", "b", "c"], ["a", "B ", "see"]),
        (["x", "x", "y"], ["x", "z", "y"]),
        (["", "a", np.nan, pd.NA], ["b", "", pd.NA, np.nan]),
        (range(4), range(1, 5)),
        (["1", "2"], ["0", "1"]),
    ],
)
def test_labels_that_do_not_contradict_the_positions_pass(a, b):
    first, second = (pd.Series(1.0, pd.Index(names, dtype=object)) for names in (a, b))
    assert spgm.Box(-first, second).upper.tolist() == [1.0] * len(a)


def test_blocks_that_each_count_from_zero_take_weights_by_position():
    numbered = [
        tuple(pd.DataFrame(F.to_numpy()[:, part]) for F in (A, B))
        for part in (slice(2), slice(2, 6))
    ]
    result = spgm.solve_psdp(numbered, weights=w.reset_index(drop=True))
    assert result.x == pytest.approx(X.to_numpy())


def test_blocks_give_their_labels_to_the_result():
    assert list(spgm.solve_psdp(blocks()).to_frame().columns) == NAMES


@given(st.permutations("abcdefg"), st.permutations("abcdefg"), st.integers(1, 7))
def test_the_guard_refuses_exactly_when_a_shared_label_has_moved(a, b, n):
    a, b = a[:n], b[:n]
    try:
        refused = check_same_order([("a", a), ("b", b)]) is not None
    except ValueError:
        refused = True
    assert refused == any(a.index(name) != b.index(name) for name in set(a) & set(b))
