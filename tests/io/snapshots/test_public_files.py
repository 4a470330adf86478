import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from biortho.io.snapshots import read_snapshots


@pytest.mark.parametrize(
    ("name", "field", "times"), [("burgers_shock.mat", "usol", "t"), ("NLS.mat", "uu", "tt")]
)
def test_matlab_files(name, field, times, shared_data):
    snapshots, expected = read_snapshots(shared_data / name), scipy.io.loadmat(shared_data / name)
    assert_array_equal(snapshots.restore(snapshots.values), expected[field].T, strict=True)
    assert_array_equal(snapshots.times, expected[times].ravel())
    assert_array_equal(snapshots.grid[0], expected["x"].ravel())


def test_cylinder_wake(shared_data):
    path = shared_data / "vonKarman_a.dat"
    snapshots = read_snapshots(path)
    assert_array_equal(np.column_stack([snapshots.times, snapshots.values]), np.loadtxt(path))


def test_heat_equation(shared_data):
    snapshots = read_snapshots(shared_data / "data_driven_heat.h5")
    with h5py.File(shared_data / "data_driven_heat.h5") as file:
        assert_array_equal(snapshots.values, file["snapshots"][()].T)
        assert_array_equal(snapshots.times, file["time"])


def test_a_linear_system_is_described(shared_data, refusal):
    message = refusal(shared_data / "CDplayer.mat")
    assert "linear system (A, B, C) and no snapshots" in message
    assert "'A' (sparse 120 × 120), 'B' (120 × 2), 'C' (2 × 120)" in message
