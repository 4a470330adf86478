"""netCDF, Zarr, virtual datasets, Parquet and Excel, as their own libraries write and read them."""

import sys
from datetime import datetime
from pathlib import Path

import cftime
import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from biortho.io.guessing import entries
from biortho.io.snapshots import read_snapshots

RAMP = np.linspace(0, 1, 96).reshape(12, 8)
T = np.arange(12) / 4
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_netcdf(name, stored, said, kind="NETCDF4", clock=(), times=T):
    with netCDF4.Dataset(name, "w", format=kind) as file:
        file.createDimension("time", None), file.createDimension("x", stored.shape[1])
        file.createVariable("time", "f8", ("time",))[:] = times
        file["time"].setncatts(dict(clock))
        field = file.createVariable("θ", stored.dtype, ("time", "x"), fill_value=said.get("_FillValue"))
        field[: len(stored)] = stored
        field.setncatts({key: value for key, value in said.items() if key != "_FillValue"})


def with_column(stored, value):
    return np.where(np.arange(8) == 2, np.array(value).astype(stored.dtype), stored)


UNSIGNED, SHORT = (60000 * RAMP).astype("u2").view("i2"), (1000 * RAMP).astype("i2")
CONVENTIONS = {
    "unsigned": (UNSIGNED, {"_Unsigned": "true", "scale_factor": 0.005}),
    "unsigned bytes": ((250 * RAMP).astype("u1").view("i1"), {"_Unsigned": "true"}),
    "unsigned fill": (with_column(UNSIGNED, -1), {"_Unsigned": "true", "_FillValue": np.int16(-1)}),
    "unsigned range": (with_column(UNSIGNED, -2), {"_Unsigned": "true", "valid_range": np.int16([0, -9])}),
    "range": (with_column(SHORT, 32000), {"valid_range": np.int16([0, 1000]), "scale_factor": 0.01}),
    "least": (with_column(RAMP, -5), {"valid_min": 0.0}),
    "most": (with_column(SHORT, 1001), {"valid_max": np.int16(1000), "add_offset": np.float32(3)}),
    "two markers": (with_column(SHORT, [[-1], [-2]] * 6), {"missing_value": np.int16([-1, -2])}),
    "default fill": (with_column(SHORT, -32767), {"scale_factor": 0.5}),
}


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("case", CONVENTIONS)
def test_values_are_those_of_netcdf4(case, kind):
    save_netcdf("a.nc", *CONVENTIONS[case], kind)
    with netCDF4.Dataset("a.nc") as file:
        expected = file["θ"][:].astype(float).filled(np.nan)
    snapshots = read_snapshots("a.nc", variable="θ")
    assert_allclose(snapshots.restore(snapshots.values), expected, rtol=1e-6)


def test_a_range_of_unpacked_numbers_hides_no_packed_one():
    save_netcdf("a.nc", with_column(SHORT, 9000), {"scale_factor": 0.1, "valid_range": [-125.0, 160.0]})
    assert_allclose(read_snapshots("a.nc").values, 0.1 * np.delete(SHORT, 2, 1))


def test_a_record_that_was_never_written_is_refused(refusal):
    save_netcdf("a.nc", SHORT[:-1], {"scale_factor": 0.5})
    assert "row 12, column 1" in refusal("a.nc")


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard", "julian"])
def test_files_with_origins_and_units_of_their_own_are_joined(calendar, refusal):
    dates = cftime.num2date(np.arange(36) * 2.5, "days since 1900-01-01", calendar)
    for part, units in enumerate(
        ["days since 1900-1-1", "hours since 1900-02-01 6:00", "days since 1900-3-1"]
    ):
        times = cftime.date2num(dates[12 * part : 12 * part + 12], units, calendar)
        save_netcdf(f"a{part}.nc", RAMP, {}, clock={"units": units, "calendar": calendar}, times=times)
    assert_allclose(read_snapshots("a*.nc").times, np.arange(36) * 2.5)
    save_netcdf("a3.nc", RAMP, {}, clock={"units": "days"})
    assert "Its times are in 'days'" in refusal("a*.nc")


@pytest.mark.parametrize("name", ["classic.nc", "new.nc", "2.zarr", "3.zarr"])
def test_a_labelled_ensemble_as_xarray_writes_it(name, monkeypatch):
    monkeypatch.setattr(entries, "BLOCK_BYTES", 64)
    fields = np.stack([with_column(RAMP, np.nan), with_column(-RAMP, np.nan)])
    axes = {"member": ["wet", "trocken ä"], "time": xr.date_range("2001", periods=12, calendar="noleap")}
    data = xr.DataArray(fields, axes | {"station": list("abcdefgh")}).to_dataset(name="u")
    if name.endswith("zarr"):
        data.to_zarr(name, zarr_format=int(name[0]), encoding={"u": {"chunks": (1, 5, 3), "_FillValue": 7.0}})
    else:
        data.to_netcdf(name, format="NETCDF4" if name == "new.nc" else "NETCDF3_64BIT")
    snapshots = read_snapshots(name)
    assert_array_equal(snapshots.restore(snapshots.values), fields.reshape(24, 8))
    assert snapshots.state_names == tuple("abdefgh")
    assert snapshots.form.trajectory_labels == ("wet", "trocken ä")
    assert snapshots.clock.dates(snapshots.times[:12]) == list(axes["time"])


def test_a_bare_zarr_array_keeps_its_zeros():
    zarr.save_array("a.zarr", RAMP, zarr_format=2)
    assert_array_equal(read_snapshots("a.zarr").values, RAMP)


@pytest.mark.parametrize(
    ("second", "told"),
    [
        ({"u": RAMP[6:]}, None),
        (None, "source 'second.h5' is missing"),
        ({"v": RAMP[6:]}, "'second.h5' lacks all or part of 'u'"),
        ({"u": RAMP[6:9]}, "'second.h5' lacks all or part of 'u'"),
        ("unmapped", "no source covers"),
    ],
)
def test_a_virtual_dataset_needs_all_its_sources(second, told, refusal):
    layout = h5py.VirtualLayout((12, 8), "f8")
    Path("run").mkdir()
    for name, rows, arrays in ("first.h5", slice(6), {"u": RAMP[:6]}), ("second.h5", slice(6, 12), second):
        if isinstance(arrays, dict):
            with h5py.File(f"run/{name}", "w") as file:
                file.update(arrays)
        if arrays != "unmapped":
            layout[rows] = h5py.VirtualSource(name, "u", (6, 8))
    with h5py.File("run/all.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    if told:
        assert told in refusal("run/all.h5")
    else:
        assert_array_equal(read_snapshots("run/all.h5").values, RAMP)


def test_rows_that_were_reserved_and_never_written_are_refused(refusal):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("stopped", (12, 8), "f8", chunks=(1, 4))[:9] = RAMP[:9]
        file.create_dataset("from rest", (12, 8), "f8", chunks=(1, 4))[1:, 4:] = 1
    assert "never written" in refusal("a.h5", variable="stopped")
    assert read_snapshots("a.h5", variable="from rest").values.sum() == 44


FRAME = pd.DataFrame(np.sin(9 * RAMP[:, :2]), pd.date_range("2024-02-25", periods=12, name="day"), ["a", "b"])


def test_parquet_keeps_its_index_precision_and_runs():
    pd.concat({"x": FRAME, "y": FRAME[:5]}, names=["run"]).astype("f4").to_parquet("a.parquet")
    snapshots = read_snapshots("a.parquet")
    assert_array_equal(snapshots.values, np.r_[FRAME, FRAME[:5]].astype("f4"), strict=True)
    assert (snapshots.trajectory_lengths, snapshots.form.trajectory_labels) == ((12, 5), ("x", "y"))
    assert snapshots.clock.dates(snapshots.times[-1]) == [datetime(2024, 2, 29)]
    assert read_snapshots("a.parquet", variable="b").state_names == ("b",)


def test_a_sheet_with_a_title_units_and_neighbours(refusal):
    book = openpyxl.Workbook()
    book.active.append(["About", "Two tanks"])
    sheet = book.create_sheet("March")
    for row in [["Tank log"], [], ["date", "a", "b, inlet"], ["", "m", "m"], *FRAME.itertuples()]:
        sheet.append(list(row))
    book.save("a.xlsx")
    snapshots = read_snapshots("a.xlsx")
    assert_allclose(snapshots.values, FRAME, rtol=1e-15)
    assert_array_equal(snapshots.times, 86400 * np.arange(12))
    assert snapshots.state_names == ("a", "b, inlet")
    book.copy_worksheet(sheet)["C7"] = "broken"
    book.save("a.xlsx")
    assert "'March' and 'March Copy'. Choose one with --sheet" in refusal("a.xlsx")
    assert "Line 7 (row 3 of the data), column 3" in refusal("a.xlsx", sheet="March Copy")


@pytest.mark.parametrize(
    ("name", "save", "package", "extra"),
    [
        ("a.xlsx", FRAME.to_excel, "openpyxl", "excel"),
        ("a.parquet", FRAME.to_parquet, "pyarrow", "parquet"),
        ("a.zarr", lambda name: zarr.save_array(name, RAMP), "zarr", "zarr"),
    ],
)
def test_a_damaged_file_and_a_missing_package_are_named(name, save, package, extra, refusal, monkeypatch):
    save(name)
    file = next(Path(name).glob("c/0/*")) if extra == "zarr" else Path(name)
    whole = file.read_bytes()
    file.write_bytes(whole[:-30])
    assert "truncated or damaged" in refusal(name)
    file.write_bytes(whole)
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install 'biortho[{extra}]'" in refusal(name)
