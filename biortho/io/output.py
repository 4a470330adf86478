"""What the writers are given, and the suffixes that choose among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The command line checks a suffix before it loads NumPy.
    import numpy as np

    from biortho.data.layout import StateLayout, Variable
    from biortho.data.snapshots import Form

TEXT_SUFFIXES = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
SUFFIXES = (*ARRAY_SUFFIXES, ".nc", ".pvd", *TEXT_SUFFIXES)


@dataclass(frozen=True)
class Output:
    """Flattened fields (samples, entries) in the order of `layout`, with NaN where they have no value."""

    fields: "np.ndarray"
    times: "np.ndarray | None"
    lengths: tuple[int, ...]
    layout: "StateLayout"
    form: "Form"

    def variables(self) -> "Iterator[tuple[Variable, np.ndarray]]":
        """Each with its fields (samples, *shape)."""
        for variable, block in self.layout.blocks():
            yield variable, self.fields[:, block.min() : block.max() + 1].reshape(-1, *variable.shape)
