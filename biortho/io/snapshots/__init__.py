"""Reading snapshots from NumPy, MATLAB, HDF5, netCDF, VTK and text files, and from series of them."""

from biortho.data.snapshots import Snapshots, restore_fields
from biortho.io.snapshots.reader import read_snapshots

__all__ = ["Snapshots", "read_snapshots", "restore_fields"]
