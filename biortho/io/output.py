"""What the writers are given, the suffixes that choose among them, and the names that formats take."""

import re
from dataclasses import dataclass
from itertools import chain, count
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

if TYPE_CHECKING:  # The command line checks a suffix before it loads NumPy.
    import numpy as np

    from biortho.data.layout import StateLayout, Variable
    from biortho.data.snapshots import Form

TEXT_SUFFIXES = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".parquet", ".xlsx")
SUFFIXES = (*ARRAY_SUFFIXES, ".nc", ".zarr", ".pvd", *TABLE_SUFFIXES)
_LONGEST_NAME = 59  # MATLAB takes 63 letters, and a number may follow.


@dataclass(frozen=True)
class Output:
    """Flattened fields (samples, entries) in the order of `layout`, with NaN where they have no value.

    Large ones are a Dask array from `blockwise.mapped`.
    """

    fields: Any
    times: "np.ndarray | None"
    lengths: tuple[int, ...]
    layout: "StateLayout"
    form: "Form"

    @property
    def runs(self) -> "np.ndarray | None":
        """The label of each sample's run, if there are several."""
        import numpy as np

        labels = self.form.trajectory_labels
        if len(set(labels)) != len(self.lengths):
            labels = tuple(str(number + 1) for number in range(len(self.lengths)))
        return np.repeat(labels, self.lengths) if len(labels) > 1 else None

    def variables(self) -> "list[tuple[Variable, np.ndarray]]":
        """Each with its fields (samples, *shape), but for those that the model does not take."""
        from biortho.io.blockwise import pieces

        _, first = next(pieces(self.fields))
        spans = [(variable, slice(block.min(), block.max() + 1)) for variable, block in self.layout.blocks()]
        filled = [(variable, span) for variable, span in spans if (first[:, span] == first[:, span]).any()]
        return [(own, self.fields[:, span].reshape(-1, *own.shape)) for own, span in filled or spans]


class Namer:
    """Gives out names that a format takes, and never the same one twice."""

    def __init__(self, suffix: str, has_groups: bool = False) -> None:
        self._suffix, self._has_groups = suffix, has_groups
        self._taken: set[str] = set()

    def __call__(self, wanted: str) -> str:
        return self.first_of(wanted)

    def first_of(self, *wanted: str) -> str:
        """The first that is free, or else the first with a number."""
        numbered = (f"{self.spelled(wanted[0])}_{number}" for number in count(2))
        name = next(
            name for name in chain(map(self.spelled, wanted), numbered) if self._key(name) not in self._taken
        )
        self._taken.add(self._key(name))
        return name

    def shortened(self, wanted: list[str]) -> list[str]:
        """Short names where those still differ."""
        short = list(map(self.short, wanted))
        return [
            self(each if short.count(each) == 1 else name) for name, each in zip(wanted, short, strict=True)
        ]

    @staticmethod
    def short(name: str) -> str:
        """Without the marks of cells, structs and patterns, and without a unit."""
        words = re.findall(r"[^\W\d]\w*", re.sub(r" [(\[].*", "", name))
        return name if re.fullmatch(r"[\w/ -]+", name) or not words else words[-1].strip("_") or name

    def spelled(self, name: str) -> str:
        if self._suffix == ".mat":
            return re.sub(r"^(?![A-Za-z])", "u", re.sub(r"(?a)\W", "_", name))[:_LONGEST_NAME]
        if self._suffix in TABLE_SUFFIXES:
            return name
        has_groups = self._has_groups and self._suffix not in (".nc", ".zarr")
        return re.sub(r"^\W|\s$|[\\\0-\x1f]" + "|/" * (not has_groups), "_", name) or "u"

    def _key(self, name: str) -> str:
        """netCDF does not tell the two spellings of é apart, nor many disks the cases of Zarr's folders."""
        return normalize("NFC", name.casefold() if self._suffix == ".zarr" else name)
