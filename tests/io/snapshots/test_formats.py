"""Each binary format, against the library that writes it."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from biortho.io.guessing import entries
from biortho.io.snapshots import read_snapshots

TIMES = np.arange(7) * 0.25


def save_v73(path, **variables):
    """As MATLAB lays a file out: transposed arrays, compound complex numbers, cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, category = group.create_group(name), "struct"
            for field, member in value.items():
                put(item, field, member)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[put(store, f"r{len(store)}", member).ref] for member in value]
            item, category = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            item, category = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
        elif scipy.sparse.issparse(value):
            item, category = group.create_group(name), "double"
            item.update(data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr))
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            stored = np.atleast_2d(value).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            item, category = group.create_dataset(name, data=stored, compression="gzip"), "double"
        item.attrs["MATLAB_class"] = np.bytes_(category)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v5(path, compress=False, **variables):
    def cell(members):
        array = np.empty(len(members), object)
        array[:] = members
        return array

    content = {name: cell(value) if isinstance(value, list) else value for name, value in variables.items()}
    scipy.io.savemat(path, content, do_compression=compress)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


MATLAB = {
    "v6.mat": save_v5,
    "v7.mat": lambda path, **variables: save_v5(path, compress=True, **variables),
    "v73.mat": save_v73,
}
WRITERS = {**MATLAB, "a.npz": np.savez, "packed.npz": np.savez_compressed, "a.h5": save_hdf5}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16", "i2"])
@pytest.mark.parametrize("time_axis", [0, 2])
def test_fields_come_back_exactly(name, dtype, time_axis, tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "BLOCK_BYTES", 24)
    parts = np.random.default_rng(0).normal(scale=100, size=(2, 7, 3, 5))
    fields = (parts[0] + 1j * parts[1] if dtype[0] == "c" else parts[0]).astype(dtype)
    WRITERS[name](tmp_path / name, u=np.moveaxis(fields, 0, time_axis), t=TIMES)
    snapshots = read_snapshots(tmp_path / name)
    assert_array_equal(snapshots.restore(snapshots.values), fields)
    assert_array_equal(snapshots.times, TIMES)
    assert snapshots.values.dtype == (np.float64 if dtype in ("f8", "c16") else np.float32)
    assert snapshots.values.flags.c_contiguous


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused(name, tmp_path, states, refusal):
    path = tmp_path / name
    WRITERS[name](path, t=TIMES, u=states)
    whole = path.read_bytes()
    for size in (60, 140, len(whole) - 100, len(whole) - 3):
        path.write_bytes(whole[:size])
        assert "truncated or damaged" in refusal(path)


@pytest.mark.parametrize("name", ["v7.mat", "a.npz"])
def test_a_checksum_catches_a_changed_byte(name, tmp_path, refusal):
    path = tmp_path / name
    WRITERS[name](path, u=np.random.default_rng(0).integers(256, size=(90, 80), dtype=np.uint8))
    content = bytearray(path.read_bytes())
    content[6000] ^= 1
    path.write_bytes(content)
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("name", MATLAB)
class TestMatlab:
    def test_a_bare_matrix_has_the_shape_that_matlab_shows(self, name, tmp_path, states):
        MATLAB[name](tmp_path / name, U=states, title="wake")
        assert_array_equal(read_snapshots(tmp_path / name).values, states)

    def test_a_bare_field_has_time_last(self, name, tmp_path):
        MATLAB[name](tmp_path / name, U=np.ones((3, 4, 7)))
        assert read_snapshots(tmp_path / name).field_shape == (3, 4)

    def test_cells_are_trajectories(self, name, tmp_path, states):
        MATLAB[name](tmp_path / name, U=[states.T, states[:4].T], t=[TIMES, TIMES[:4]])
        snapshots = read_snapshots(tmp_path / name)
        assert_array_equal(snapshots.values, np.vstack([states, states[:4]]))
        assert_array_equal(snapshots.times, np.r_[TIMES, TIMES[:4]])
        assert_array_equal(read_snapshots(tmp_path / name, variable="U{2}").values, states[:4])

    def test_a_solvers_struct_has_its_times_in_x(self, name, tmp_path, states):
        MATLAB[name](tmp_path / name, sol={"solver": "ode45", "x": TIMES, "y": states.T})
        snapshots = read_snapshots(tmp_path / name)
        assert_array_equal(snapshots.values, states)
        assert snapshots.variable == "sol.y"

    def test_sparse_snapshots(self, name, tmp_path, states):
        states[states < 0] = 0
        MATLAB[name](tmp_path / name, U=scipy.sparse.csc_array(states.T), t=TIMES)
        assert_array_equal(read_snapshots(tmp_path / name).values, states)


def test_a_struct_array_of_runs(tmp_path, states):
    runs = np.array([(TIMES, states.T), (TIMES[:3], states[:3].T)], [("t", object), ("u", object)])
    scipy.io.savemat(tmp_path / "v5.mat", {"data": runs})
    save_v73(tmp_path / "v73.mat", data={field: list(runs[field]) for field in "tu"})
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        for field in "tu":
            del file["data"][field].attrs[
                "MATLAB_class"
            ]  # Which tells a struct array from a struct of cells.
    for name in ("v5.mat", "v73.mat"):
        snapshots = read_snapshots(tmp_path / name)
        assert (snapshots.variable, snapshots.trajectory_lengths) == ("data(*).u", (7, 3))
        assert_array_equal(snapshots.values[7:], states[:3])


def test_matlab_v4(tmp_path, states):
    scipy.io.savemat(tmp_path / "old.mat", {"u": states.T, "t": TIMES}, format="4")
    assert_array_equal(read_snapshots(tmp_path / "old.mat").values, states)


def test_scipys_sparse_npz(tmp_path, states):
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(states))
    assert_array_equal(read_snapshots(tmp_path / "sparse.npz").values, states)


def test_hdf5_groups_are_trajectories_with_their_own_times(tmp_path, states, refusal):
    path = tmp_path / "runs.h5"
    arrays = {"0/u": states, "0/grid/t": TIMES, "1/u": states[:3], "1/grid/t": 9 + TIMES[:3]}
    save_hdf5(path, **arrays, **{"0/p": states, "1/p": states[:3]})
    with h5py.File(path, "r+") as file:
        file["0/loop"], file["gone"] = file["0"], h5py.SoftLink("/nowhere")
    assert "'*/p' (2 arrays) and '*/u' (2 arrays)" in refusal(path)
    snapshots = read_snapshots(path, variable="u")
    assert snapshots.trajectory_lengths == (7, 3)
    assert_array_equal(snapshots.times, np.r_[TIMES, 9 + TIMES[:3]])


def test_hdf5_dimension_scales_settle_a_square_matrix(tmp_path, states):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.update(u=states[:5].T, time=TIMES[:5])
        file["time"].make_scale()
        file["u"].dims[1].attach_scale(file["time"])
    assert_array_equal(read_snapshots(tmp_path / "a.nc").values, states[:5])


def test_netcdf_packing_and_fill_values(tmp_path, refusal):
    path = tmp_path / "a.nc"
    with h5py.File(path, "w") as file:
        file["u"] = np.int16([[1, 2], [3, 4], [5, 6]])
        file["u"].attrs.update(scale_factor=0.1, add_offset=273.0, _FillValue=np.int16(-999))
    assert_allclose(read_snapshots(path).values, [[273.1, 273.2], [273.3, 273.4], [273.5, 273.6]], rtol=1e-15)
    with h5py.File(path, "r+") as file:
        file["u"][2, 0] = -999
    assert "missing value (NaN) at row 3, column 1" in refusal(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path, npy_file, npz_file, text_file, states, refusal):
    trap = np.array([Trap(tmp_path / "ran")])
    assert "pickled Python objects" in refusal(npy_file(trap))
    assert "pickle" in refusal(text_file(pickle.dumps(trap), "data.npy"))
    assert_array_equal(read_snapshots(npz_file(u=states, settings=trap)).values, states)
    assert not (tmp_path / "ran").exists()


def test_the_content_decides_the_format(tmp_path, npy_file, text_file, states):
    snapshots = read_snapshots(npy_file(states).rename(tmp_path / "data.csv"))
    assert_array_equal(snapshots.values, states)
    assert "Despite its name" in snapshots.notes[1]
    assert read_snapshots(text_file("1.5 2\n0.5 1\n", "ascii.mat")).values.shape == (2, 2)


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html><html>404</html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"CDF\x01\0\0\0\0", "netCDF-3"),
        (b"# Created by Octave 9\n# name: u\n1 2\n", "save -v7"),
        (np.linspace(0, 1, 99).tobytes(), "binary file of an unknown kind"),
        (bytes(4096), "binary file of an unknown kind"),
        (b"\x93NUMPY\x01\0\x76\0{'descr': '<f8", "truncated or damaged"),
    ],
)
def test_a_foreign_file_is_named(content, told, text_file, refusal):
    assert told in refusal(text_file(content, "data.mat")).partition("data.mat: ")[2]


def test_arrays_appended_to_one_npy_are_not_lost(tmp_path, states, refusal):
    with (tmp_path / "two.npy").open("wb") as file:
        np.save(file, states)
        np.save(file, states)
    assert "np.savez" in refusal(tmp_path / "two.npy")


def test_paths_that_are_no_file(tmp_path, npy_file, states, refusal):
    npy_file(states)
    assert "folder, not a file. It holds 'data.npy'" in refusal(tmp_path)
    assert "Did you mean 'data.npy'?" in refusal(tmp_path / "date.npy")
    assert "got ndarray" in refusal(states)


def test_an_array_without_snapshots(npy_file, refusal):
    assert "0 × 5" in refusal(npy_file(np.empty((0, 5))))
    assert "scalar" in refusal(npy_file(np.float64(3)))
