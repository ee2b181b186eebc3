"""Two worker processes on loopback."""

import logging
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import spgm
from tests.support import conditioned, extra, right_side

distributed = extra("distributed")
da = extra("dask.array")

CHUNK, CHUNKS = 600, 16
PATIENCE = 60


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves its health pages even without a dashboard: on a free port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("workers"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.wait_for_workers(2, timeout=PATIENCE)
        yield client


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    A = conditioned(rng, 6, CHUNK * CHUNKS, 1e6, complex_=True)
    return A, right_side(rng, A, "noisy")


def assert_same_answer(compressed, A, B):
    result, expected = spgm.solve_psdp(*compressed, tol=1e-11), spgm.solve_psdp(A, B, tol=1e-11)
    assert result.success
    assert result.rank == expected.rank
    assert result.residual == pytest.approx(expected.residual, rel=1e-10, abs=0)
    assert np.linalg.norm(result.x @ A - B) == pytest.approx(expected.residual, rel=1e-10, abs=0)


def test_a_cluster_gives_the_answer_from_memory_and_shows_progress(client, data, capsys):
    A, B = data
    assert_same_answer(spgm.compress_samples(da.from_array(A, (2, CHUNK)), B, progress=True), A, B)
    assert "9.60k/9.60k" in capsys.readouterr().err


def test_a_fault_on_a_worker_arrives_with_its_position(client, data):
    A, B = data
    B[4, 9000] = np.nan
    with pytest.raises(ValueError, match=r"B\[4, 9000\] is NaN"):
        spgm.compress_samples(*(da.from_array(M, (6, CHUNK)) for M in (A, B)))


def test_the_answer_is_the_same_when_a_worker_is_lost_midway(client, data, tmp_path):
    A, B = data
    gate = tmp_path / "gate"

    def read(block, block_id):
        """Log the read. From its third read on, a worker waits for the gate to open."""
        (tmp_path / f"{os.getpid()}.{block_id[1]}").touch()
        if len(list(tmp_path.glob(f"{os.getpid()}.*"))) >= 3:
            wait_until(gate.exists)
        return block

    def wait_until(condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def chunks_read_by(pid):
        return {int(path.suffix[1:]) for path in tmp_path.glob(f"{pid}.*")}

    (address, lost), (_, kept) = client.run(os.getpid).items()
    lazy = da.from_array(A, (6, CHUNK)).map_blocks(read, meta=A[:0, :0])
    with ThreadPoolExecutor(1) as background:
        pending = background.submit(spgm.compress_samples, lazy, B)
        try:
            wait_until(lambda: len(chunks_read_by(lost)) == len(chunks_read_by(kept)) == 3)
            os.kill(lost, signal.SIGTERM)
            wait_until(lambda: address not in client.nthreads())
        finally:
            gate.touch()
        compressed = pending.result(PATIENCE)
    others = {int(path.stem) for path in tmp_path.glob("*.*")} - {lost}
    assert chunks_read_by(lost) & set().union(*map(chunks_read_by, others)), "nothing was redone"
    assert_same_answer(compressed, A, B)
