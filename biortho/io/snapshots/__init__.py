"""Reading snapshots from files of arrays, meshes and tables, and from series of them."""

from biortho.data.snapshots import Snapshots, restore_fields
from biortho.io.snapshots.reader import read_snapshots

__all__ = ["Snapshots", "read_snapshots", "restore_fields"]
