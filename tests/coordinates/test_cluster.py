"""The passes on a real cluster of two worker processes, on loopback."""

import os
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_array_equal

from biortho import InputError
from biortho.coordinates.scaling import choose_scaling
from biortho.coordinates.space import Coordinates
from biortho.data.objects import as_snapshots

pytestmark = pytest.mark.usefixtures("small_blocks")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "threads_per_worker": 1,
    "silence_logs": 50,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, processes=True, **LOOPBACK) as cluster:
        yield cluster


def compressed(array):
    matrix, rows = as_snapshots(array, lazy=True).values, np.arange(100)
    return Coordinates.of(matrix, rows, choose_scaling(matrix, rows), 4).compress(matrix)


def test_a_cluster_gives_the_same_bits_also_for_chunks_that_it_holds(cluster, pulses):
    array = da.from_array(pulses, chunks=(60, 300))
    alone = compressed(array)
    with Client(cluster), get_task_stream() as stream:
        assert_array_equal(compressed(array), alone)
        assert_array_equal(compressed(array.persist()), alone)
    assert len({task["worker"] for task in stream.data if "run" in str(task["key"])}) == 2


def test_a_killed_worker_loses_nothing(cluster, pulses, tmp_path):
    flag, own_process = tmp_path / "killed", os.getpid()

    def die_once(block, block_id=None):
        if block_id == (1, 1) and os.getpid() != own_process and not Path(flag).exists():
            Path(flag).touch()
            os._exit(1)
        return block

    array = da.from_array(pulses, chunks=(60, 300)).map_blocks(die_once, dtype=float)
    alone = compressed(array)
    with Client(cluster):
        assert_array_equal(compressed(array), alone)
    assert flag.exists()


def test_a_damaged_chunk_is_named(cluster, pulses, tmp_path):
    array = zarr.create_array(tmp_path / "x.zarr", data=pulses, chunks=(60, 600))
    (tmp_path / "x.zarr/c/1/0").write_bytes(b"not a chunk")
    with Client(cluster), pytest.raises(InputError, match=r"\[60:120, 0:600\].*damaged"):
        compressed(array)


@pytest.mark.parametrize("what", ["workers", "scheduler"])
def test_a_cluster_that_stops_gives_one_message(what, pulses):
    array = da.from_array(pulses, chunks=(60, 300))
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster),
    ):
        matrix = as_snapshots(array, lazy=True).values
        scaling = choose_scaling(matrix, np.arange(100))
        cluster.sync(cluster.workers[0].close if what == "workers" else cluster.scheduler.close)
        with pytest.raises(InputError, match="cluster stopped"):
            Coordinates.of(matrix, np.arange(100), scaling, 4)
