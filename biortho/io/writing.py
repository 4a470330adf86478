"""Writing arrays and states in the format that a file's name asks for."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from biortho.data import matching
from biortho.data.lazy import LazyMatrix
from biortho.data.snapshots import Snapshots
from biortho.errors import InputError
from biortho.files import replacing
from biortho.io import array_writing, blockwise, table_writing, vtk_writing
from biortho.io.output import ARRAY_SUFFIXES, SUFFIXES, TABLE_SUFFIXES, TEXT_SUFFIXES, Output
from biortho.io.snapshots import formats
from biortho.io.table_writing import text_cell

__all__ = ["SUFFIXES", "suffix_like", "text_cell", "write_array", "write_states"]


def write_array(path: Path, array: Any, name: str) -> None:
    """Write a bare array, or one from `blockwise.mapped`, without loss. Formats with named arrays get `name`.

    Raises:
        InputError: if the array is too large for the format.
    """
    suffix = path.suffix.lower()
    if suffix not in (*ARRAY_SUFFIXES, *TEXT_SUFFIXES):
        raise InputError(f"a bare array is not written as {suffix}. --out must end in .npy, .h5 or .csv.")
    with replacing(path) as draft:
        if suffix in TEXT_SUFFIXES:
            table_writing.write_bare(draft, array, suffix)
        else:
            array_writing.write_bare(draft, array, name, suffix)


def write_states(
    path: str | os.PathLike[str],
    states: ArrayLike | LazyMatrix,
    like: Snapshots,
    times: ArrayLike | None = None,
    lengths: Sequence[int] | None = None,
) -> None:
    """Write states with the names, shape, mask and arrangement of a file that was read.

    A failed write leaves an older file whole.

    Args:
        path: its suffix names the format, and is one of `SUFFIXES`.
        states: (samples, n), with the columns of `like.values`.
        like: what `read_snapshots` returned.
        times: (samples,), in the units of `like.times`.
        lengths: the number of rows in each trajectory. By default there is one.

    Raises:
        InputError: if the shapes do not fit, or the format cannot hold these states.
    """
    target, rows = Path(path), states if isinstance(states, LazyMatrix) else np.atleast_2d(states)
    suffix = target.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{target} must end in one of {', '.join(SUFFIXES)}.")
    clock = None if times is None else np.asarray(times, np.float64)
    lengths = (len(rows),) if lengths is None else tuple(lengths)
    if rows.ndim != 2 or sum(lengths) != len(rows) or (clock is not None and clock.shape != (len(rows),)):
        raise InputError(f"States of shape {rows.shape} need one time each, and lengths that add up to them.")
    own = like.form.layout or like.layout
    places = None if own is like.layout else matching.places(like.layout, own)

    def flat_fields(block: np.ndarray) -> np.ndarray:
        fields = like.restore(block).reshape(len(block), -1)
        if places is None:
            return fields
        whole = np.full((len(block), np.prod(own.shape)), np.nan, fields.dtype)
        whole[:, places] = fields[:, like.layout.kept]
        return whole

    output = Output(blockwise.mapped(flat_fields, rows), clock, lengths, own, like.form)
    if suffix == ".pvd":
        vtk_writing.write_series(target, output)
        return
    if target.is_dir() and not formats.is_zarr(target):
        raise InputError(f"{target} is a folder. Name a file.")
    with replacing(target) as draft:
        (table_writing.write_table if suffix in TABLE_SUFFIXES else array_writing.write_arrays)(
            draft, output, suffix
        )


def suffix_like(like: Snapshots) -> str:
    """The suffix of the format that `like` was read from, or of the nearest that can be written."""
    kind, own = like.form.format, like.form.suffix
    if kind == formats.TEXT:
        return own if own in TEXT_SUFFIXES else {"\t": ".tsv", " ": ".txt"}.get(like.form.delimiter, ".csv")
    fitting = [suffix for suffix, kinds in formats.SUFFIXES.items() if kind in kinds] or [".npz"]
    return own if own in fitting else fitting[0]
