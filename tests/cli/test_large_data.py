"""The commands on a file that is over the memory limit."""

import tracemalloc

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose

import biortho
from biortho.cli.main import main

T = 0.2 * np.arange(60)
SHAPES = np.random.default_rng(0).normal(size=(2, 3000))
FLOW = ((np.exp(-0.02 * T)[:, None] * np.c_[np.cos(T), np.sin(T)]) @ SHAPES).astype(np.float32)
ON_DISK = ["--time-axis", "rows", "--max-memory", "500kB", "--quiet"]


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the file, and its ROM in reduce/."""
    path = tmp_path_factory.mktemp("large")
    zarr.create_array(path / "flow.zarr", data=FLOW, chunks=(20, 3000))
    options = "--latent", 2, "--dt", 0.2, "--dynamics", 1, "--out", path / "reduce"
    assert run("reduce", path / "flow.zarr", *options, *ON_DISK) == 0
    return path


def test_a_forecast_takes_less_memory_than_its_output(folder):
    words = "forecast", folder / "reduce/rom.safetensors", folder / "flow.zarr", "--start", 0, *ON_DISK
    assert run(*words, "--steps", 2, "--out", folder / "short.npy") == 0
    tracemalloc.start()
    try:
        assert run(*words, "--steps", 6000, "--out", folder / "long.npy") == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    states = np.load(folder / "long.npy", mmap_mode="r")
    assert peak < states.nbytes
    assert_allclose(states[:60], FLOW, atol=1e-3)


def test_encode_and_decode_give_the_file_back(folder):
    model, codes = folder / "reduce/rom.safetensors", folder / "codes.npy"
    assert run("encode", model, folder / "flow.zarr", "--out", codes, *ON_DISK) == 0
    assert (
        run("decode", model, codes, "--like", folder / "flow.zarr", "--out", folder / "back.npy", *ON_DISK)
        == 0
    )
    assert_allclose(np.load(folder / "back.npy"), FLOW, atol=1e-4)


def test_fit_runs_on_a_scheduler_and_a_damaged_chunk_spoils_nothing(folder, tmp_path, capsys):
    zarr.create_array(tmp_path / "flow.zarr", data=FLOW, chunks=(20, 3000))
    words = "fit", tmp_path / "flow.zarr", "--latent", 2, "--out", tmp_path / "fit", *ON_DISK
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", silence_logs=50, **local) as cluster:
        with Client(cluster, set_as_default=False) as client, get_task_stream(client) as stream:
            assert run(*words, "--scheduler", cluster.scheduler_address) == 0
        assert len(stream.data) >= 4
        model = biortho.load(tmp_path / "fit/model.safetensors")
        assert_allclose(model(FLOW).detach(), FLOW, atol=1e-4)

        before = {file: file.read_bytes() for file in (tmp_path / "fit").iterdir()}
        (tmp_path / "flow.zarr/c/2/0").write_bytes(b"not a chunk")
        capsys.readouterr()
        assert run(*words, "--overwrite", "--scheduler", cluster.scheduler_address) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "flow.zarr" in message and "damaged" in message
    assert {file: file.read_bytes() for file in (tmp_path / "fit").iterdir()} == before
