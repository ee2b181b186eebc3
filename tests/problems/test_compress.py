import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import spgm
from spgm.core.tolerances import EPS
from spgm.problems.psdp.reduction import numerical_rank
from spgm.problems.streaming import is_streamed, sources
from tests.support import ROOT, conditioned, extra, normal, planted, right_side

KINDS = ["array", "list", "memmap", "transposed memmap", "hdf5", "csr", "coo", "dask", "dask tiles"]


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Return a function that puts an array into a kind of storage, which takes many reads."""
    monkeypatch.setattr(sources, "READ_ENTRIES", 1)
    files = []

    def stored(kind, M):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        if kind.endswith("memmap"):
            turn = np.transpose if kind.startswith("transposed") else np.asanyarray
            np.save(path, np.ascontiguousarray(turn(M)))
            return turn(np.load(path, mmap_mode="r"))
        if kind == "hdf5":
            files.append(extra("h5py").File(path, "w"))
            return files[-1].create_dataset("M", data=M, chunks=(*M.shape[:-1], 70))
        if kind.startswith("dask"):
            chunks = (2, 97)[-M.ndim :] if kind == "dask tiles" else (-1, 600)[-M.ndim :]
            return extra("dask.array").from_array(M, chunks)
        sparse = {"csr": scipy.sparse.csr_matrix, "coo": scipy.sparse.coo_array}
        return ({"array": np.array, "list": np.ndarray.tolist} | sparse)[kind](M)

    yield stored
    for file in files:
        file.close()


def pairs(A, B, width):
    return ((A[:, i : i + width], B[:, i : i + width]) for i in range(0, A.shape[1], width))


def assert_equivalent(compressed, A, B):
    """‖XA − B‖ depends on the data only through the Gram matrix of [A; B]."""
    n, m = A.shape
    assert [(type(M), M.shape) for M in compressed] == [(np.ndarray, (n, min(m, 2 * n)))] * 2
    L, M = np.vstack(compressed), np.vstack([A, B])
    G = M @ M.conj().T
    assert np.abs(L @ L.conj().T - G).max() <= 1e-13 * np.abs(G).max()


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_storage_gives_an_equivalent_problem(store, kind, complex_):
    rng = np.random.default_rng(0)
    A, B = normal(rng, 3, 2900), normal(rng, 3, 2900, complex_=complex_)
    stored = store(kind, A), store(kind, B)
    assert is_streamed(stored[0]) == (kind not in ("array", "list"))
    assert_equivalent(spgm.compress_samples(*stored), A, B)
    assert_equivalent(spgm.compress_samples([stored, stored]), np.tile(A, 2), np.tile(B, 2))


@pytest.mark.parametrize("other", ["array", "memmap", "hdf5", "coo", "dask tiles"])
@pytest.mark.parametrize("lazy", range(3), ids=["A", "B", "weights"])
def test_dask_mixes_with_other_storage(store, lazy, other):
    rng = np.random.default_rng(1)
    A, B, w = normal(rng, 3, 1900), normal(rng, 3, 1900), rng.random(1900)
    a, b, weights = (store("dask" if i == lazy else other, M) for i, M in enumerate([A, B, w]))
    assert_equivalent(spgm.compress_samples(a, b, weights=weights), A * w, B * w)


@pytest.mark.parametrize("dtype", ["?", "i1", ">i2", "u8", "f2", "f4", ">f8", "c8"])
@pytest.mark.parametrize("kind", ["memmap", "dask"])
def test_any_type_of_number_is_reduced_in_double_precision(store, kind, dtype):
    A, B = np.random.default_rng(2).uniform(-1, 120, (2, 3, 1300)).astype(int).clip(0).astype(dtype)
    compressed = spgm.compress_samples(store(kind, A), store(kind, B))
    assert_equivalent(compressed, A.astype(complex), B.astype(complex))


@given(st.integers(1, 6), st.lists(st.integers(0, 1500), min_size=1, max_size=9).filter(sum))
def test_blocks_may_have_any_widths_and_turn_complex_late(n, widths):
    rng = np.random.default_rng(widths)
    blocks = [tuple(normal(rng, 2, n, w, complex_=i == 4)) for i, w in enumerate(widths)]
    A, B = (np.hstack(side) for side in zip(*blocks, strict=True))
    w = rng.random(sum(widths))
    assert_equivalent(spgm.compress_samples(iter(blocks), weights=w), A * w, B * w)


@given(
    st.integers(1, 5),
    st.lists(st.integers(0, 7) | st.integers(500, 700), min_size=1, max_size=12).filter(sum),
    st.integers(1, 5),
)
def test_dask_arrays_may_have_any_chunks(n, widths, height):
    da = extra("dask.array")
    A, B = normal(np.random.default_rng(widths), 2, n, sum(widths))
    a, b = da.from_array(A, (height, tuple(widths))), da.from_array(B, (-1, tuple(widths[::-1])))
    assert_equivalent(spgm.compress_samples(a, b), A, B)


def test_a_producer_may_reuse_its_buffer_and_finds_it_unchanged():
    A, B = normal(np.random.default_rng(3), 2, 2, 900)

    def producer():
        buffer = np.empty((2, 2, 100))
        for pair in pairs(A, B, 100):
            buffer[:] = pair
            yield buffer[0], buffer[1]
            assert np.array_equal(buffer, pair)

    assert_equivalent(spgm.compress_samples(producer(), weights=np.full(900, 2)), 2 * A, 2 * B)


def test_dask_reads_each_chunk_once_though_all_three_inputs_need_it():
    da = extra("dask.array")
    M, reads = normal(np.random.default_rng(4), 3, 4000), []

    def read(block, block_id):
        reads.append(block_id)
        return block

    A = da.from_array(M, (3, 400)).map_blocks(read, meta=M[:0, :0])
    compressed = spgm.compress_samples(A, 2 * A, weights=abs(A[0]), progress=True)
    assert sorted(reads) == [(0, i) for i in range(10)]
    assert_equivalent(compressed, M * abs(M[0]), 2 * M * abs(M[0]))


def routes(store, A, B, **options):
    yield spgm.compress_samples(pairs(A, B, 37), **options)
    for kind in ("memmap", "dask"):
        yield spgm.compress_samples(store(kind, A), store(kind, B), **options)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("rank", [8, 5])
def test_streamed_dask_and_in_memory_answers_agree_at_condition_1e6(store, rank, complex_):
    rng = np.random.default_rng(5)
    U = np.linalg.qr(normal(rng, 8, rank, complex_=complex_))[0]
    A = U @ conditioned(rng, rank, 3000, 1e6, complex_=complex_)
    B = U @ right_side(rng, U.conj().T @ A, "noisy")
    expected = spgm.solve_psdp(A, B, tol=1e-11)
    for A2, B2 in routes(store, A, B):
        assert numerical_rank(np.linalg.svd(A2, compute_uv=False), 8) == rank
        result = spgm.solve_psdp(A2, B2, tol=1e-11)
        assert (result.status, result.rank) == (expected.status, expected.rank)
        assert result.gap <= 1e-11 * result.fun
        assert result.residual == pytest.approx(expected.residual, rel=1e-11, abs=0)
        assert result.residual == pytest.approx(np.linalg.norm(result.x @ A - B), rel=1e-10, abs=0)
        assert np.linalg.norm(result.x - expected.x) <= 1e-4 * np.linalg.norm(expected.x)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "csr", "dask tiles", "blocks"])
def test_solve_psdp_streams_by_itself_with_weights_and_options(store, kind):
    rng = np.random.default_rng(11)
    A = conditioned(rng, 4, 2000, 1e6)
    B, w = right_side(rng, A, "noisy"), rng.integers(0, 3, 2000)
    expected = spgm.solve_psdp(A * w, B * w, min_eigenvalue=0.1, tol=1e-11)
    B[:, w == 0] = np.nan
    given = [pairs(A, B, 300)] if kind == "blocks" else [store(kind, A), store(kind, B)]
    result = spgm.solve_psdp(*given, weights=w, min_eigenvalue=0.1, tol=1e-11)
    assert result.success
    assert result.residual == pytest.approx(expected.residual, rel=1e-10, abs=0)


def test_the_condition_number_is_not_squared(store):
    rng = np.random.default_rng(6)
    A = conditioned(rng, 6, 3000, 1e10)
    B, _ = planted(rng, A, 3)
    for A2, _ in routes(store, A, B):
        sigma = np.linalg.svd(A2, compute_uv=False)
        assert sigma == pytest.approx(np.geomspace(1, 1e-10, 6), rel=1e-5, abs=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("period", [1, 3, 1000])
@pytest.mark.parametrize("route", ["array", "blocks", "dask"])
def test_a_million_repeated_samples_do_not_raise_the_rank(route, period, seed):
    rng = np.random.default_rng(seed)
    rank = min(period, 2)
    block = rng.random((3, rank)) @ rng.random((rank, period))
    A = np.tile(block, 10**6 // period)
    if route == "dask":
        A = extra("dask.array").from_array(A, (3, 50_000), name=False)
    A2, _ = spgm.compress_samples(*([pairs(A, A, 999)] if route == "blocks" else [A, A]))
    sigma = np.linalg.svd(A2, compute_uv=False)
    assert numerical_rank(sigma, 3) == rank, sigma / sigma[0] / EPS


@pytest.mark.parametrize(("a", "b"), [(1e150, 1e150), (1e-150, 1e-150), (1e-290, 1e290)])
def test_extreme_units_neither_overflow_nor_underflow(store, a, b):
    A, B = normal(np.random.default_rng(7), 2, 3, 3000, complex_=True)
    for A2, B2 in routes(store, a * A, b * B):
        assert_equivalent((A2 / a, B2 / b), A, B)


def test_a_zero_weight_hides_a_missing_sample_of_b(store):
    rng = np.random.default_rng(8)
    A, B, w = normal(rng, 3, 2000), normal(rng, 3, 2000), rng.integers(0, 3, 2000)
    for compressed in routes(store, A, np.where(w == 0, np.nan, B), weights=w):
        assert_equivalent(compressed, A * w, B * w)


@pytest.mark.parametrize("kind", ["array", "memmap", "hdf5", "csr", "dask tiles", "blocks"])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A", np.nan, r"A\[2, 2345\] is NaN"),
        ("B", -np.inf, r"B\[2, 2345\] is infinite"),
        ("weights", np.nan, r"weights\[2345\] is NaN"),
        ("weights", -2, r"weights\[2345\] is -2"),
    ],
)
def test_a_late_fault_is_reported_with_its_position(store, kind, name, value, message):
    data = {"A": np.ones((3, 3000)), "B": np.ones((3, 3000)), "weights": np.ones(3000)}
    data[name][(2, 2345)[-data[name].ndim :]] = value
    A, B, weights = data.values()
    given = [pairs(A, B, 100)] if kind == "blocks" else [store(kind, A), store(kind, B)]
    with pytest.raises(ValueError, match=message):
        spgm.compress_samples(*given, weights=weights)


ONES = np.ones((2, 5))
GOOD = [(ONES, ONES)] * 3


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ([[*GOOD, (ONES, ONES[:, :4])]], {}, ValueError, r"block 3.*sample 15.*\(2, 4\)"),
        ([[*GOOD, (ONES.T, ONES.T)]], {}, ValueError, "block 3.*5 rows.*have 2"),
        ([[*GOOD, (ONES[0], ONES[0])]], {}, ValueError, "block 3.*two-dimensional"),
        ([[*GOOD, ONES]], {}, TypeError, "block 3.*expected a pair"),
        ([iter([])], {}, ValueError, "no samples"),
        ([GOOD], {"weights": np.ones(14)}, ValueError, "block 2.*only 14"),
        ([GOOD], {"weights": np.ones(16)}, ValueError, "16 entries.*15 samples"),
        ([ONES], {}, TypeError, "B is missing"),
        ([ONES, ONES.T], {}, ValueError, "same shape"),
        ([ONES[:, :0], ONES[:, :0]], {}, ValueError, "A is empty"),
        ([ONES, ONES.astype(str)], {}, TypeError, "B must hold numbers"),
        ([np.ma.masked_equal(ONES, 1), ONES], {}, ValueError, "A has masked"),
        ([ONES, ONES], {"weights": ONES}, ValueError, "one entry per sample"),
        ([ONES, ONES], {"weights": [1, 2]}, ValueError, "2 entries.*5 samples"),
        ([ONES, ONES], {"weights": 1j * ONES[0]}, TypeError, "weights must be real"),
        ([1e200 * ONES, ONES], {"weights": 1e200 * ONES[0]}, ValueError, "overflows"),
        ([ONES, ONES], {"progress": "yes"}, ValueError, "progress must be"),
    ],
)
def test_bad_input_is_refused(arguments, options, error, message):
    with pytest.raises(error, match=message):
        spgm.compress_samples(*arguments, **options)


def test_dask_chunks_of_unknown_size_are_refused_with_the_remedy(store):
    A = store("dask", ONES)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        spgm.compress_samples(A[:, A[0] > 0], ONES)


def test_frames_whose_labels_are_in_different_orders_are_refused():
    A = extra("pandas").DataFrame(ONES, index=["x", "y"])
    with pytest.raises(ValueError, match="different orders"):
        spgm.compress_samples(A, A.iloc[::-1])


@pytest.mark.parametrize("kind", ["memmap", "dask"])
def test_the_bar_counts_every_sample_and_auto_is_silent_off_a_terminal(store, kind, capsys):
    A = store(kind, np.ones((2, 3000)))
    spgm.compress_samples(A, A, progress="auto")
    assert capsys.readouterr().err == ""
    spgm.compress_samples(A, A, progress=True)
    assert "3.00k/3.00k" in capsys.readouterr().err


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_unsaved_changes_to_a_memory_map_survive(store, mode):
    A = np.load(store("memmap", np.zeros((2, 3000))).filename, mmap_mode=mode)
    A[:] = changed = normal(np.random.default_rng(9), 2, 3000)
    assert_equivalent(spgm.compress_samples(A, A), changed, changed)
    assert np.array_equal(A, changed)


def test_memory_does_not_grow_with_the_number_of_blocks():
    block = normal(np.random.default_rng(10), 10, 1000)
    peaks = []
    for count in (30, 1000):
        tracemalloc.start()
        spgm.compress_samples((block, block) for _ in range(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="needs Linux")
def test_a_memory_map_does_not_stay_resident(store):
    A = store("memmap", np.ones((4, 50_000)))

    def resident():
        report = Path("/proc/self/smaps").read_text().split(str(A.filename))[1]
        return 1024 * int(report.split("Rss:")[1].split()[0])

    A.sum()
    assert resident() >= A.nbytes
    spgm.compress_samples(np.asarray(A), A)
    assert resident() == 0


def test_streaming_imports_nothing_optional():
    code = (
        "import sys; from spgm.problems.streaming import *; assert not is_streamed([[1]]);"
        "compress_samples([[1, 2, 3]], [[4, 5, 6]]); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert {"dask", "h5py", "scipy.sparse", "tqdm"}.isdisjoint(loaded)
