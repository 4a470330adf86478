"""Reading snapshots from NumPy, MATLAB, HDF5 and text files."""

from biortho.io.snapshots.reader import read_snapshots
from biortho.io.snapshots.result import Snapshots, restore_fields

__all__ = ["Snapshots", "read_snapshots", "restore_fields"]
