"""A model remembers its layout: files are matched to it, and states go back in their form."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

import biortho
from biortho.cli.main import main
from biortho.io.writing import write_states

T, X, Y = np.arange(8) / 4, np.array([0, 0.5, 1.5]), np.array([10.0, 20.0])
FIELD = np.random.default_rng(0).normal(size=(8, 3, 2))
U, V = FIELD.transpose(2, 0, 1)
SEA = xr.DataArray(
    np.where([[0, 1], [0, 0], [0, 0]], np.nan, FIELD), {"time": T, "lat": X, "lon": Y}, name="sst"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name, header, *columns, sep=","):
    rows = np.column_stack([np.asarray(column).astype(str) for column in columns])
    Path(name).write_text("\n".join([header, *map(sep.join, rows)]) + "\n")
    return name


def fit_exactly(name, **options):
    data = biortho.read_snapshots(name, **options)
    biortho.save(biortho.fit(data, data.values.shape[1]).model, "m.safetensors")
    return data


def codes(name, *options):
    assert main(["encode", "m.safetensors", name, "--out", "z.npy", "--overwrite", "--quiet", *options]) == 0
    return np.load("z.npy")


def there_and_back(name, out):
    codes(name)
    assert main(["decode", "m.safetensors", "z.npy", "--like", name, "--out", out, "--quiet"]) == 0
    return out


def refusal(name, capsys):
    assert main(["encode", "m.safetensors", name]) == 2
    return capsys.readouterr().err


def test_columns_are_matched_by_name(capsys):
    fit_exactly(table("a.csv", "t,a,b,c", T, U))
    expected = codes("a.csv")
    assert_array_equal(codes(table("b.csv", "C,spare,a,b", U[:, 2], [np.nan, *T[1:]], U[:, :2])), expected)
    assert_array_equal(codes(table("bare.csv", "", U)), expected)
    assert "column 'b'" in refusal(table("c.csv", "a,e,c", U), capsys)
    assert "column 'b'" in refusal(table("d.csv", "t,a,c", T, U[:, ::2]), capsys)
    assert "'b', where the data has no values" in refusal(table("e.csv", "a,b,c", T, T * np.nan, -T), capsys)
    assert_array_equal(codes("c.csv", "--by-position"), expected)


def test_fields_are_matched_by_variable_axis_and_coordinate(capsys):
    both = xr.Dataset({"sst": SEA, "ice": -SEA})
    both.to_netcdf("a.nc")
    fit_exactly("a.nc", variable="sst,ice")
    expected = codes("a.nc")
    both[["ice", "sst"]].fillna(7).transpose("lon", "time", "lat").isel(lat=[2, 1, 0]).to_netcdf("b.nc")
    assert_array_equal(codes("b.nc"), expected)
    both.assign_coords(lat=X + 1).to_netcdf("c.nc")
    assert "not on the model's grid" in refusal("c.nc", capsys)
    both[["sst"]].to_netcdf("d.nc")
    assert "variable 'ice'" in refusal("d.nc", capsys)
    both.where(both.lat < 1).to_netcdf("e.nc")
    assert "sst at lat=1.5, lon=10" in refusal("e.nc", capsys)


def test_a_transposed_field_is_refused_and_a_bare_state_is_taken(capsys):
    np.save("a.npy", SEA.values)
    fit_exactly("a.npy")
    expected = codes("a.npy")
    assert main(["decode", "m.safetensors", "z.npy", "--out", "bare.npy", "--quiet"]) == 0
    assert np.load("bare.npy").shape == (8, 5)
    assert_allclose(codes("bare.npy"), expected, atol=1e-12)
    np.save("b.npy", FIELD.transpose(0, 2, 1))
    assert "3 × 2 values, but these have 2 × 3" in refusal("b.npy", capsys)


def test_a_real_file_suits_a_complex_model():
    np.savez("a.npz", t=T, u=U + 1j * V)
    fit_exactly("a.npz")
    assert_allclose(np.load(there_and_back("a.npz", "b.npz"))["u"], U + 1j * V)
    np.savez("real.npz", t=T, u=U)
    assert_allclose(np.load(there_and_back("real.npz", "c.npz"))["u"], U)


DAYS = [f"{day}.02.2024" for day in range(11, 19)]
TABLES = {
    "wide": lambda: table("a.csv", "time,inlet,middle,outlet", T, U),
    "dates and a dead sensor": lambda: table("a.csv", "a;b;c;dead;date", U, ["NaN"] * 8, DAYS, sep=";"),
    "runs": lambda: table("a.csv", "run,t,a,b,c", list("xxxxyyyy"), np.r_[T[:4], T[:4]], U),
    "long": lambda: table("a.csv", "t,x,u,v", np.repeat(T, 3), np.tile(X, 8), U.ravel(), V.ravel()),
    "across": lambda: table("a.csv", ",".join(["x", *(f"t={t}" for t in T)]), X, U.T),
    "sweep": lambda: table("a.csv", ",".join(["x", *(f"u @ nu={t}" for t in T)]), X, U.T),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_comes_back_cell_for_cell(kind):
    fit_exactly(TABLES[kind]())
    given, written = (
        Path(name).read_text().replace(";", ",").split()
        for name in ("a.csv", there_and_back("a.csv", "b.csv"))
    )
    for ours, theirs in zip(",".join(written).split(","), ",".join(given).split(","), strict=True):
        assert ours == theirs or float(ours) == pytest.approx(float(theirs))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_comes_back_as_xarray_wrote_it(engine):
    days = np.datetime64("2024-01-30", "ns") + np.arange(8) * np.timedelta64(1, "D")
    given = SEA.assign_coords(time=days).assign_attrs(units="K").expand_dims("depth", 1).drop_vars("lon")
    given.to_netcdf("a.nc", engine=engine)
    fit_exactly("a.nc")
    written = xr.load_dataset(there_and_back("a.nc", "b.nc"), engine=engine)["sst"]
    xr.testing.assert_allclose(written, given)
    assert written.attrs == {"units": "K"}


def test_arrays_keep_their_names_and_axes():
    savemat("a.mat", {"t": T, "x": X, "usol": U.T})
    fit_exactly("a.mat")
    codes("a.mat")
    assert main(["decode", "m.safetensors", "z.npy", "--like", "a.mat", "--quiet"]) == 0
    for name, values in ("t", T[None]), ("x", X[None]), ("usol", U.T):
        assert_allclose(loadmat("z-decoded.mat")[name], values)
    np.savez("b.npz", t=T, u=np.stack([U, V]))
    assert_allclose(np.load(there_and_back("b.npz", "c.npy")), np.stack([U, V]))
    np.savez("d.npz", run1=U, run2=V[:5])
    with h5py.File(there_and_back("d.npz", "e.h5")) as file:
        assert_allclose(file["run2"], V[:5])


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "nc", "csv", "txt"])
def test_trajectories_survive_every_format(suffix):
    cells = np.empty((2, 2), object)
    cells[0, 0], cells[0, 1], cells[1, 0], cells[1, 1] = T, U.T, T[:5], V[:5].T
    savemat("a.mat", {"runs": cells})
    given = fit_exactly("a.mat")
    written = biortho.read_snapshots(there_and_back("a.mat", f"b.{suffix}"))
    assert_allclose(written.values, given.values)
    assert_array_equal(written.times, given.times)
    assert written.trajectory_lengths == (8, 5)


def test_names_stay_text_in_a_spreadsheet():
    like = biortho.read_snapshots(table("a.csv", 't,=1+1,"@sum(a,b)",-dp', T, U))
    write_states("b.csv", U, like, T)
    with open("b.csv") as file:
        assert next(csv.reader(file)) == ["t", "'=1+1", "'@sum(a,b)", "'-dp"]
    assert biortho.read_snapshots("b.csv").state_names == like.state_names


def test_the_like_file_is_never_the_output(capsys):
    fit_exactly(table("a.csv", "t,a,b,c", T, U))
    codes("a.csv")
    assert main(["decode", "m.safetensors", "z.npy", "--like", "a.csv", "--out", "a.csv", "--overwrite"]) == 2
    assert "is the input file" in capsys.readouterr().err
