"""Reading snapshots from NumPy, MATLAB, HDF5 and text files."""

from biortho.experiments.snapshots.reader import read_snapshots
from biortho.experiments.snapshots.result import Snapshots, restore_fields

__all__ = ["Snapshots", "read_snapshots", "restore_fields"]
