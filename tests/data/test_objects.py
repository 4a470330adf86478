"""Lists of trajectories, and xarray's and pandas' objects."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_array_equal

import biortho
from biortho.data.objects import as_snapshots

T, X = np.arange(8) / 4, np.array([0, 0.5, 1.5])
U, V = np.random.default_rng(0).normal(size=(2, 8, 3))
DAYS = pd.date_range("2024-02-25", periods=8)
ARRAY = xr.DataArray(U, {"time": T, "x": X}, name="u")
FRAME = pd.DataFrame(U, columns=list("abc"))
TIDY = ARRAY.to_dataframe()

TIMED = {
    "DataArray": (ARRAY, U, T),
    "time last": (ARRAY.T, U, T),
    "dates": (xr.DataArray(U.T, {"x": X, "valid": DAYS}), U, 86400 * np.arange(8)),
    "times along steps": (xr.DataArray(U.T, {"time": ("step", T)}, ("x", "step")), U, T),
    "Dataset": (xr.Dataset({"u": ARRAY, "v": (("x", "time"), V.T), "area": ("x", X)}), np.c_[U, V], T),
    "bounds": (xr.Dataset({"u": ARRAY, "time_bnds": (("time", "nv"), np.c_[T, T])}), U, T),
    "Dataset of series": (FRAME.set_index(pd.Index(T, name="t")).to_xarray(), U, T),
    "time column": (FRAME.assign(time=T, remarks="ok"), U, T),
    "time index": (FRAME.set_index(T), U, T),
    "date index": (FRAME.set_index(DAYS.tz_localize("UTC")), U, 86400 * np.arange(8)),
    "periods": (FRAME.set_index(DAYS.to_period()), U, 86400 * np.arange(8)),
    "date column": (FRAME.assign(when=DAYS).convert_dtypes(), U, 86400 * np.arange(8)),
    "dates across": (FRAME.set_index(DAYS).T, U, 86400 * np.arange(8)),
    "tidy": (TIDY, U, T),
    "tidy without index": (TIDY.reset_index(), U, T),
    "melted": (FRAME.assign(t=T).melt("t"), U, T),
    "Series": (pd.Series(U[:, 0], T), U[:, :1], T),
    "a ramp is a state": (FRAME.assign(a=T), np.c_[T, U[:, 1:]], None),
    "bare frame": (pd.DataFrame(U.astype(np.float32)), U.astype(np.float32), None),
    "bare DataArray": (xr.DataArray(U), U, None),
}


@pytest.mark.parametrize("kind", TIMED)
def test_labels_give_the_axes_their_roles(kind):
    data, values, times = TIMED[kind]
    snapshots = as_snapshots(data)
    assert_array_equal(snapshots.values, values, strict=True)
    assert_array_equal(snapshots.times, times)


TRAJECTORIES = {
    "arrays": [U, V],
    "tensors": (torch.tensor(U), torch.tensor(V)),
    "nested lists": [U.tolist(), V.tolist()],
    "frames in two orders": [FRAME, pd.DataFrame(V, columns=list("abc"))[list("cab")]],
    "DataArrays": [ARRAY, ARRAY.copy(data=V).T.isel(x=[2, 1, 0])],
    "an ensemble": xr.concat([ARRAY, ARRAY.copy(data=V)], "member").transpose("time", "x", "member"),
    "joined frames": pd.concat([FRAME, pd.DataFrame(V, columns=list("abc"))], keys=["slow", "fast"]),
    "stacked": np.stack([U, V]),
}


@pytest.mark.parametrize("kind", TRAJECTORIES)
def test_trajectories(kind):
    snapshots = as_snapshots(TRAJECTORIES[kind], stacked=True)
    assert_array_equal(snapshots.values, np.r_[U, V])
    assert snapshots.trajectory_lengths == (8, 8)


@pytest.mark.parametrize(
    ("data", "told"),
    [
        ([U, V[:, :2]], "trajectory 1: .*3 values, but these have 2"),
        ([FRAME, FRAME.rename(columns={"b": "d"})], "trajectory 1: .*column 'b'"),
        ([U, np.where(V > 1, np.nan, V)], r"trajectory 1: .*\] is NaN"),
        (FRAME.mask(FRAME > 1), r"Row 3, column 1 \('a'\)"),
        (ARRAY.where(ARRAY < 1), "row 3, column 1"),
        (xr.Dataset({"u": ("i", T), "v": ("j", X)}), "dimension named time"),
    ],
)
def test_faults_are_placed(data, told):
    with pytest.raises(biortho.InputError, match=told):
        as_snapshots(data)


@pytest.mark.parametrize(
    "wrap", [lambda x: x, np.ma.masked_invalid, lambda x: xr.DataArray(x, dims=["t", "x"])]
)
def test_fit_masks_and_remembers(wrap, tmp_path):
    given = np.c_[U[:, :1], np.full(8, np.nan), U[:, 1:]]
    biortho.save(biortho.fit(wrap(given), 3).model, tmp_path / "model.safetensors")
    model = biortho.load(tmp_path / "model.safetensors")
    np.testing.assert_allclose(model.layout.restore(model(U).detach()), given)
    assert np.isnan(given[:, 1]).all()
