import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io

from biortho.io.guessing import entries
from biortho.io.snapshots import read_snapshots


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["u"] = array


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.npz": np.savez,
    "a.mat": lambda path, array: scipy.io.savemat(path, {"u": array}),
    "packed.mat": lambda path, array: scipy.io.savemat(path, {"u": array}, do_compression=True),
    "a.h5": save_hdf5,
}


def peak_while(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("time_axis", ["rows", "columns"])
def test_reading_makes_no_second_copy(name, time_axis, tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "BLOCK_BYTES", 2**16)
    array = np.ones((1000, 2000), np.float32)
    WRITERS[name](tmp_path / name, array)
    peak = peak_while(lambda: read_snapshots(tmp_path / name, time_axis=time_axis))
    assert array.nbytes < peak < 1.2 * array.nbytes


@pytest.mark.parametrize("name", WRITERS)
def test_an_array_over_the_limit_is_refused_unread(name, tmp_path, refusal):
    path = tmp_path / name
    WRITERS[name](path, np.ones((1000, 2000), np.float32))
    message = refusal(path, max_memory="1MB")
    assert "(1000 × 2000) as float32 needs 8 MB of memory, and the limit is 1 MB" in message
    assert "--max-memory 8MB" in message
    assert peak_while(lambda: refusal(path, max_memory="1MB")) < 10**6
    assert read_snapshots(path, max_memory="8MB").values.shape == (1000, 2000)


def test_the_default_limit_refuses_what_no_machine_holds(tmp_path, refusal):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("u", (10**7, 10**7), "f8", chunks=(10, 10))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        )
    for name in ("huge.h5", "huge.npy"):
        assert "needs 800 TB" in refusal(tmp_path / name)


def test_cells_and_text_obey_the_limit(tmp_path, refusal):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"u": np.ones((100, 100))}}, do_compression=True)
    np.savetxt(tmp_path / "a.txt", np.ones((100, 100)), "%d")
    for name in ("a.mat", "a.txt"):
        assert "the limit is 10.2 kB" in refusal(tmp_path / name, max_memory="10KiB")
