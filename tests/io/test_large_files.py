"""Files that stay on disk read like those in memory, and output in blocks is that made at once."""

import pickle

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from biortho import InputError, read_snapshots
from biortho.coordinates import normalized
from biortho.coordinates.scaling import choose_scaling
from biortho.data import lazy
from biortho.data.lazy import LazyMatrix
from biortho.data.objects import as_snapshots
from biortho.io import blockwise
from biortho.io.writing import write_states

U, V = np.random.default_rng(0).normal(size=(2, 3, 14, 5, 4)).astype(np.float32)
U[..., 1, 2] = V[..., 1, 2] = np.nan
FLOW = xr.Dataset(
    {"u": (("run", "time", "y", "x"), U), "v": (("run", "time", "y", "x"), V)}, {"time": 0.5 * np.arange(14)}
)


def saved(kind, folder):
    """The path, and the options that read it."""
    one = FLOW.isel(run=0)
    if kind == "npy":
        np.save(folder / "u.npy", np.asfortranarray(U[0].transpose(1, 2, 0)))
        return folder / "u.npy", {"time_axis": -1}
    if kind == "complex":
        with h5py.File(folder / "u.h5", "w") as file:
            file["run1/u"], file["run2/u"] = (U + 1j * V)[0], (U + 1j * V)[1, :9]
        return folder / "u.h5", {"variable": "run*/u", "time_axis": 0}
    if kind == "packed":
        packing = {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32767, "chunksizes": (4, 2, 4)}
        one.to_netcdf(folder / "u.nc", encoding={"u": packing})
        return folder / "u.nc", {"variable": "u"}
    if kind == "zarr":
        FLOW.transpose("run", "y", "time", "x").to_zarr(folder / "u.zarr", zarr_format=2)
        return folder / "u.zarr", {"variable": "u,v"}
    for step in range(14):
        if kind == "npz steps":
            np.savez(folder / f"step{step}.npz", u=np.nan_to_num(U[0, step], nan=-9999))
        else:
            one.isel(time=[step]).to_netcdf(folder / f"step{step}.nc")
    return folder, {"variable": "u"}


@pytest.mark.parametrize("kind", ["npy", "complex", "packed", "zarr", "npz steps", "nc steps"])
def test_a_file_over_the_limit_stays_on_disk(kind, tmp_path):
    path, options = saved(kind, tmp_path)
    whole = read_snapshots(path, **options)
    opened = read_snapshots(path, max_memory=1000, lazy=True, **options)
    values = pickle.loads(pickle.dumps(as_snapshots(opened, lazy=True).values))
    assert isinstance(values, LazyMatrix) and values.dtype == whole.values.dtype
    assert_array_equal(np.asarray(values), whole.values)
    assert_array_equal(opened.layout.mask, whole.layout.mask)
    assert opened.trajectory_lengths == whole.trajectory_lengths
    assert_array_equal(opened.times, whole.times)
    center = choose_scaling(values, np.arange(len(values))).center
    assert center == pytest.approx(whole.values.mean(0), abs=1e-6)


@pytest.mark.parametrize("chunks", [None, {"time": 5, "y": 2}])
def test_a_large_dataset_is_not_read(chunks, monkeypatch):
    whole = as_snapshots(FLOW)
    monkeypatch.setattr(lazy, "_LARGE", 100)
    opened = as_snapshots(FLOW.chunk(chunks) if chunks else FLOW, lazy=True)
    assert opened.values.is_in_memory == (chunks is None)
    assert_array_equal(opened.values[:], whole.values)


def test_a_file_that_is_cut_short_later_is_named(tmp_path):
    path, options = saved("npy", tmp_path)
    opened = read_snapshots(path, max_memory=1000, lazy=True, **options)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"u\.npy cannot be read"):
        choose_scaling(opened.values, np.arange(14))


@pytest.mark.parametrize("kind", ["npy", "complex", "zarr"])
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat", ".nc", ".zarr", ".csv"])
def test_output_in_blocks_is_that_made_at_once(kind, suffix, tmp_path, monkeypatch):
    if (kind, suffix) == ("complex", ".nc"):
        pytest.skip("netCDF holds no complex numbers")
    path, options = saved(kind, tmp_path)
    like = read_snapshots(path, **options)
    first, second = (tmp_path / f"{name}{suffix}" for name in ("first", "second"))
    write_states(first, like.values, like, like.times, like.trajectory_lengths)
    monkeypatch.setattr(blockwise, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(normalized, "_BLOCK_ENTRIES", 50)
    write_states(second, LazyMatrix.of(like.values), like, like.times, like.trajectory_lengths)
    found, expected = held_in(second), held_in(first)
    assert found.keys() == expected.keys()
    for name in found:
        assert_array_equal(found[name], expected[name])


def held_in(path):
    if path.suffix == ".npy":
        return {"": np.load(path)}
    if path.suffix == ".npz":
        return dict(np.load(path))
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            file.visit((names := []).append)
            return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}
    if path.suffix in (".nc", ".zarr"):
        return {name: array.values for name, array in xr.load_dataset(path).variables.items()}
    return {"": np.frombuffer(path.read_bytes()[128 * (path.suffix == ".mat") :], np.uint8)}
