"""Running a model over many rows, and writing the result to a file."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.linalg import norm  # BLAS's, which does not overflow
from torch import Tensor

from biortho.errors import InputError
from biortho.files import write_atomically
from biortho.models.autoencoder import Autoencoder
from biortho.training.fitting.normalized import row_blocks

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_LARGEST_MAT_ARRAY = 2**31


@torch.no_grad()
def encode(model: Autoencoder, states: np.ndarray) -> tuple[np.ndarray, float]:
    """The codes, and the relative error ‖X − P(X)‖ / ‖X‖ of the states that they stand for."""
    maps, codes = model.maps(), model.center.new_empty(len(states), model.widths[-1])
    miss = size = 0.0
    for rows, x in _blocks(model, states):
        codes[rows] = _finite(maps.encode(x), rows, "snapshot")
        difference = (x - maps.decode(codes[rows])).numpy().ravel()
        miss = math.hypot(miss, norm(difference, check_finite=False))
        size = math.hypot(size, norm(x.numpy().ravel(), check_finite=False))
    return codes.numpy(), miss / size if size else math.inf if miss else 0.0


@torch.no_grad()
def decode(model: Autoencoder, codes: np.ndarray) -> np.ndarray:
    maps, states = model.maps(), model.center.new_empty(len(codes), model.widths[0])
    for rows, z in _blocks(model, codes):
        states[rows] = _finite(maps.decode(z), rows, "code")
    return states.numpy()


def write_array(path: Path, array: np.ndarray, name: str) -> None:
    """Write in the format that the suffix names, without loss. Formats with named arrays get `name`."""
    suffix, stream = path.suffix.lower(), io.BytesIO()
    if suffix == ".npy":
        np.save(stream, array)
    elif suffix == ".npz":
        named: dict[str, Any] = {name: array}
        np.savez(stream, **named)
    elif suffix == ".mat":
        from scipy.io import savemat

        if array.nbytes >= _LARGEST_MAT_ARRAY:
            raise InputError("a .mat file holds no array of 2 GB or more. Let --out end in .h5 or .npy.")
        savemat(stream, {name: array})
    elif suffix in _DELIMITERS:
        np.savetxt(stream, array, "%.9g" if array.dtype == np.float32 else "%.17g", _DELIMITERS[suffix])
    else:
        import h5py

        with h5py.File(stream, "w") as file:
            file[name] = array
    write_atomically(path, stream.getvalue())


def _blocks(model: Autoencoder, values: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
    for rows in row_blocks(len(values), model.widths[0]):
        yield rows, torch.from_numpy(values[rows]).to(model.dtype)


def _finite(values: Tensor, rows: slice, kind: str) -> Tensor:
    if len(faulty := (~values.isfinite()).nonzero()):
        raise InputError(
            f"{kind} {rows.start + int(faulty[0, 0]) + 1} is too large for this model: "
            f"its result overflows {str(values.dtype).removeprefix('torch.')}."
        )
    return values
