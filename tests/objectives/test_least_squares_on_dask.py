import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import spgm
from tests.support import extra, normal

da = extra("dask.array")


@pytest.mark.parametrize("chunks", [(40, 6), (7, 4), ((1, 0, 39), (6,))])
@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, lambda b: da.from_array(b, chunks=11)])
def test_any_chunking_matches_the_formula(chunks, columns, complex_, wrap):
    rng = np.random.default_rng(0)
    A, b, x = (normal(rng, *s, complex_=complex_) for s in [(40, 6), (40, *columns), (6, *columns)])
    objective = spgm.LeastSquares(da.from_array(A, chunks=chunks), wrap(b))
    assert objective.value(x) == pytest.approx(np.linalg.norm(A @ x - b) ** 2 / 2, rel=1e-13)
    assert_allclose(objective.gradient(x), A.conj().T @ (A @ x - b), rtol=1e-12)


def test_value_and_gradient_read_each_block_once():
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    data = da.ones((40, 4), chunks=(10, 4)).map_blocks(read, meta=np.empty((0, 0)))
    objective = spgm.LeastSquares(data[:, :3], data[:, 3])
    assert reads == []
    assert objective.value_and_gradient(np.ones(3))[0] == 80
    assert reads == [10] * 4


def test_bad_data_is_reported_with_its_place():
    A = np.ones((40, 3))
    A[37, 1] = np.nan
    A = da.from_array(A, chunks=10)
    with pytest.raises(ValueError, match=r"A\[37, 1\] is NaN"):
        spgm.minimize(spgm.LeastSquares(A, np.ones(40)), np.zeros(3))
    with pytest.raises(ValueError, match=r"b\[37\] is NaN"):
        spgm.minimize(spgm.LeastSquares(A[:, :1], A[:, 1]), [0])
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        spgm.LeastSquares(A[A[:, 0] > 0], np.ones(40))
    with pytest.raises(ValueError, match=r"\(40, 3\).*\(39,\)"):
        spgm.LeastSquares(A, np.ones(39))


def test_the_solver_runs_on_rows_spread_over_two_processes():
    distributed = extra("distributed")
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(2000, 8)), rng.normal(size=2000)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        rows = da.from_array(A, chunks=(500, 8)).persist()
        distributed.wait(rows)
        objective = spgm.LeastSquares(rows, da.from_array(b, chunks=500).persist())
        with distributed.get_task_stream(client) as stream:
            result = spgm.minimize(objective, np.ones(8), spgm.NonNegative())
    assert result.success
    assert_allclose(result.x, nnls(A, b)[0], atol=1e-9)
    assert len({task["worker"] for task in stream.data}) == 2
