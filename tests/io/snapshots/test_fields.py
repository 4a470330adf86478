"""Masks, rounding in imaginary parts, MATLAB's cells of times and states, and netCDF."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

from biortho.io.snapshots import read_snapshots

RANDOM = np.random.default_rng(0)
FIELD = RANDOM.normal(size=(9, 3, 4))
LAND = np.arange(12).reshape(3, 4) % 5 == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("marker", [np.nan, -9999, -999.9, 1e20, -1e34, 9.96921e36, np.finfo("f").max])
def test_a_fixed_mask_is_left_out_and_a_moving_gap_refused(marker, dtype, npy_file, refusal):
    field = np.where(LAND, marker, FIELD).astype(dtype)
    snapshots = read_snapshots(npy_file(field))
    assert_array_equal(snapshots.values, field[:, ~LAND], strict=True)
    assert_array_equal(snapshots.restore(snapshots.values), np.where(LAND, np.nan, field))
    assert "Left out 3 points" in " ".join(snapshots.notes)
    field[7, 2, 0] = marker
    assert "index [7, 2, 0]" in refusal(npy_file(field))
    assert np.isnan(read_snapshots(npy_file(field), keep_gaps=True).values).sum() == 9 * 3 + 1


@pytest.mark.parametrize("constant", [0, -1000, 101325, 1e9, 2.5e25])
def test_other_constants_are_states(constant, npy_file):
    assert read_snapshots(npy_file(np.where(LAND, constant, FIELD))).values.shape == (9, 12)


def test_a_model_without_a_layout_gets_the_state_that_it_was_fitted_on(npy_file):
    assert read_snapshots(npy_file(np.where(LAND, -999, FIELD)), state_size=12).values.shape == (9, 12)
    assert read_snapshots(npy_file(FIELD + 0j), state_size=24).values.shape == (9, 24)


def test_an_empty_column_is_masked_and_one_of_nonsense_is_not(text_file, refusal):
    snapshots = read_snapshots(text_file("t,a,b,c\n0,1.5,,2\n1,2.5,,4\n2,0.5,,3\n"))
    assert snapshots.state_names == ("a", "c") and snapshots.layout.names == ("a", "b", "c")
    assert "1.2.3" in refusal(text_file("t,a,b\n0,1.5,1.2.3\n1,2.5,1.2.3\n2,0.5,1.2.3\n"))
    assert "missing" in refusal(text_file("a,b\nnan,nan\nnan,nan\n"))


@pytest.mark.parametrize(
    ("field", "is_complex"),
    [
        (np.fft.ifft(np.fft.fft(1e5 + FIELD)), False),
        (np.fft.ifft(np.fft.fft(FIELD.astype(np.float32))), False),
        (FIELD + 1e-9j * FIELD[::-1], True),
        (1e-20 * (FIELD + 1j * FIELD[::-1]), True),
        (np.where(LAND, 1e15, FIELD + 1j * FIELD[::-1]), True),
    ],
)
def test_only_rounding_is_dropped_from_imaginary_parts(field, is_complex, npy_file):
    snapshots = read_snapshots(npy_file(field))
    assert snapshots.is_complex == is_complex
    assert_array_equal(snapshots.restore(snapshots.values), field if is_complex else field.real)


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


CELLS = {
    "rows": lambda runs: cell([[t[None], x.T] for t, x in runs]),
    "columns": lambda runs: cell([[t[None], x.T] for t, x in runs]).T,
    "as ode45 gives them": lambda runs: cell([[t[:, None], x] for t, x in runs]),
    "states first": lambda runs: cell([[x.T, t[None]] for t, x in runs]),
    "nested": lambda runs: cell([[cell([[t[None], x.T]]) for t, x in runs]]),
    "alternating": lambda runs: cell([[item for t, x in runs for item in (t[None], x.T)]]),
    "with a parameter": lambda runs: cell([[t[None], x.T, 0.5] for t, x in runs]),
}


@pytest.mark.parametrize("kind", CELLS)
@pytest.mark.parametrize(
    ("lengths", "n"), [((6, 6, 6), 4), ((6, 5), 4), ((5, 5), 5), ((6, 6, 7), 1), ((6,), 2)]
)
def test_cells_of_times_and_states(kind, lengths, n, tmp_path):
    runs = [(np.arange(length) / 4, np.cumsum(RANDOM.random((length, n)), 0)) for length in lengths]
    savemat(tmp_path / "runs.mat", {"runs": CELLS[kind](runs)})
    snapshots = read_snapshots(tmp_path / "runs.mat")
    assert snapshots.trajectory_lengths == lengths
    assert_array_equal(snapshots.values, np.concatenate([x for _, x in runs]))
    assert_array_equal(snapshots.times, np.concatenate([t for t, _ in runs]))


def test_a_cell_with_two_quantities_needs_a_choice(tmp_path, refusal):
    savemat(tmp_path / "runs.mat", {"runs": cell([[np.arange(4.0), x, -x] for x in FIELD[:2]])})
    assert "--variable 'runs{*}{2}'" in refusal(tmp_path / "runs.mat")
    assert_array_equal(read_snapshots(tmp_path / "runs.mat", variable="runs{*}{3}").values[4:], -FIELD[1].T)


@pytest.mark.parametrize("version", [1, 2])
def test_classic_netcdf_with_packing_a_fill_value_and_bounds(version, tmp_path):
    packed = np.where(LAND, -32767, np.round(1000 * FIELD)).astype("i2")
    with netcdf_file(tmp_path / "sea.nc", "w", version=version) as file:
        for name, size in ("day", None), ("depth", 1), ("row", 3), ("lon", 4), ("two", 2):
            file.createDimension(name, size)
        day = file.createVariable("day", "d", ("day",))
        day[:], day.units, day.bounds = np.arange(9), "days since 1990-1-1", "edges"
        file.createVariable("edges", "d", ("day", "two"))[:] = np.arange(18).reshape(9, 2)
        file.createVariable("row", "f", ("row",))[:] = [5, 3, 4]
        sst = file.createVariable("sst", "h", ("day", "depth", "row", "lon"))
        sst[:], sst.scale_factor, sst.add_offset, sst._FillValue = (
            packed[:, None],
            1e-3,
            20.0,
            np.int16(-32767),
        )
    snapshots = read_snapshots(tmp_path / "sea.nc")
    assert_allclose(snapshots.values, 20 + FIELD[:, ~LAND], atol=1e-3)
    assert_array_equal(snapshots.times, np.arange(9))
    assert_array_equal(snapshots.layout.coordinates["row"], [5, 3, 4])
    (tmp_path / "cut.nc").write_bytes((tmp_path / "sea.nc").read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        read_snapshots(tmp_path / "cut.nc")


def test_bounds_in_netcdf_4(tmp_path):
    with h5py.File(tmp_path / "sea.nc", "w") as file:
        file["time"], file["spans"], file["sst"] = np.arange(9.0), np.ones((9, 2)), FIELD
        file["time"].attrs["bounds"] = "spans"
    assert_array_equal(read_snapshots(tmp_path / "sea.nc").values, FIELD.reshape(9, -1))


def test_a_stray_marker_is_a_gap_if_it_stands_far_out(npy_file, refusal):
    values = FIELD.reshape(27, 4).copy()
    values[5, 1] = -9999
    assert "the no-data marker -9999 at row 6, column 2" in refusal(npy_file(values))
    values[6, 1] = -5000
    assert_array_equal(read_snapshots(npy_file(values)).values, values)
