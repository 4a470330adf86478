"""Writing an array in the format that a file's name asks for."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from biortho.errors import InputError
from biortho.files import write_atomically

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_LARGEST_MAT_ARRAY = 2**31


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
