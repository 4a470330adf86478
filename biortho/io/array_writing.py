"""States as named arrays, with their axes in the order of the file that they came from."""

import re
import zipfile
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from biortho.data.layout import Variable
from biortho.data.snapshots import StoredArray
from biortho.errors import InputError
from biortho.io import blockwise
from biortho.io.output import Namer, Output
from biortho.io.snapshots import formats

_LARGEST_MAT_ARRAY = 2**31
_LABELLED = (".nc", ".zarr")  # xarray writes these, so each axis has a name and one length.


class _Array(NamedTuple):
    values: np.ndarray
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, str] = {}


def write_bare(path: Path, array: np.ndarray, name: str, suffix: str) -> None:
    _save(path, {name: _Array(array)}, suffix)


def write_arrays(path: Path, output: Output, suffix: str) -> None:
    """A .npy file holds the fields alone. The others also hold times, runs, coordinates and names."""
    if suffix == ".npy" and len(output.layout.variables) > 1:
        write_bare(path, output.fields.reshape(-1, *output.layout.shape), "", suffix)
    else:
        _save(path, _Arrays(output, suffix).named, suffix, output.form.format == formats.NETCDF3)


class _Arrays:
    """Gathers in `named` all that a file holds, each under a name of its own."""

    def __init__(self, output: Output, suffix: str) -> None:
        form, layout, variables = output.form, output.layout, output.variables()
        groups = {variable.name.partition("/")[0] for variable in layout.variables if "/" in variable.name}
        has_groups = bool(form.arrays) and groups.isdisjoint(variable.name for variable in layout.variables)
        self._output, self._suffix, self._name = output, suffix, Namer(suffix, has_groups)
        self.named: dict[str, _Array] = {}
        self._axes: dict[tuple[str, int], str] = {}
        titles = self._name.shortened([variable.name or "snapshots" for variable, _ in variables])
        is_unnamed = not form.time_name or "{" in form.time_name
        self._clock = self._name.first_of("time" if is_unnamed else Namer.short(form.time_name), "t", "time")
        stored = dict(zip((variable.name for variable in layout.variables), form.arrays, strict=False))
        for title, (variable, fields) in zip(titles, variables, strict=True):
            self._add_variable(title, variable, fields, stored.get(variable.name))
        for axis, positions in layout.coordinates.items():
            name = self._axis(axis, len(positions))
            others = [self._axis("dimension", length) for length in positions.shape[1:]]
            self.named[name] = _Array(positions, (name, *others), self._attributes(axis))
        known: list = [[variable.name for variable in layout.variables], *layout.coordinates.values()]
        if layout.names and not any(np.array_equal(layout.names, names) for names in known):
            label = layout.variables[0].axes[0] or f"{titles[0]}_axis0" if len(layout.shape) == 1 else "entry"
            axis = self._axis(label, len(layout.names))
            self.named[self._name("names")] = _Array(np.array(layout.names), (axis,))

    def _axis(self, label: str, length: int) -> str:
        if (label, length) not in self._axes:
            self._axes[label, length] = self._name(Namer.short(label))
        return self._axes[label, length]

    def _attributes(self, name: str) -> dict[str, str]:
        said = self._output.form.attributes.get(name, {})
        return {key: text for key, text in said.items() if key not in ("bounds", "climatology")}

    def _add_variable(
        self, title: str, variable: Variable, fields: np.ndarray, stored: StoredArray | None
    ) -> None:
        """Trajectories get an axis or an array each if they had that, and otherwise a vector of labels."""
        lengths, times = self._output.lengths, self._output.times
        if stored is None or stored.time is None:
            stored = StoredArray(("",), (0, *variable.shape), (), 0, None)
        said = self._attributes(variable.name)
        said = said if variable.name in (title, "") else {"long_name": variable.name} | said
        labels = [axis or f"{title}_axis{number}" for number, axis in enumerate(variable.axes)]
        had_axis = stored.trajectory is not None
        has_axis = had_axis and len(set(lengths)) == 1
        if has_axis and times is not None and self._suffix != ".npy":  # The runs must share their times.
            has_axis = not np.ptp(times.reshape(len(lengths), -1), 0).any()
        is_split = len(lengths) > 1 and (len(stored.members) > 1 or (had_axis and not has_axis))
        if is_split and self._suffix not in (".npy", *_LABELLED):
            pieces = [fields[start:stop] for start, stop in pairwise([0, *np.cumsum(lengths)])]
            self._add_runs(title, [self._arranged(piece, stored, labels, said) for piece in pieces], stored)
            self._add_labels(once_each=True)
            return
        self.named[title] = self._arranged(fields, stored, labels, said, len(lengths) * has_axis)
        if times is not None:
            self._add_times(self._clock, times[: lengths[0]] if has_axis else times)
        self._add_labels(once_each=has_axis)

    def _add_labels(self, once_each: bool) -> None:
        """Those of the runs. Unless they have axes or arrays of their own, one for each snapshot."""
        output, runs = self._output, self._output.runs
        if runs is None or (once_each and not output.form.trajectory_labels):
            return
        name = self._axis(output.form.trajectory_name or "run", len(output.lengths))
        runs = runs.astype(int) if all(re.fullmatch(r"0|[1-9]\d{0,8}", run) for run in set(runs)) else runs
        ends = np.cumsum(output.lengths) - 1
        self.named[name] = _Array(runs[ends], (name,)) if once_each else _Array(runs, (self._clock,))

    def _add_times(self, name: str, times: np.ndarray) -> None:
        form = self._output.form
        said = form.clock.attributes | ({} if form.origin else self._attributes(form.time_name))
        self.named[name] = _Array(times, (name,), said)
        if self._suffix in (".npz", ".mat"):  # Their arrays have no attributes.
            self.named |= {
                f"{name}_{key}": _Array(np.array(said[key])) for key in ("units", "calendar") if key in said
            }

    def _add_runs(self, title: str, pieces: list[_Array], stored: StoredArray) -> None:
        times = self._output.times
        clocks = [] if times is None else np.split(times, np.cumsum(self._output.lengths)[:-1])
        if self._suffix == ".mat" and "{" in stored.members[0]:
            cell = np.empty((len(pieces), 1 + bool(clocks)), object)
            shape = (-1, 1) if stored.time == 0 else (1, -1)
            for row, piece in enumerate(pieces):
                cell[row, 0] = clocks[row].reshape(shape) if clocks else None
                cell[row, -1] = np.asarray(piece.values)
            self.named[title] = _Array(cell)
            return
        paths = list(stored.members)
        if len(paths) != len(pieces) or paths != list(map(Namer.short, paths)):
            paths = [f"run{number + 1}/{title}" for number in range(len(pieces))]
        for path, piece in zip(paths, pieces, strict=True):
            self.named[self._name.spelled(path)] = piece._replace(axes=())
        for path, vector in zip(paths, clocks, strict=False):
            group = path.rpartition("/")[0]
            name = f"{group}/{self._clock}" if group else "_".join([self._clock, *re.findall(r"\d+", path)])
            self._add_times(self._name.spelled(name), vector)

    def _arranged(
        self,
        fields: np.ndarray,
        stored: StoredArray,
        labels: list[str],
        said: Mapping[str, str],
        runs: int = 0,
    ) -> _Array:
        """Fields (samples, *shape) with the stored axes, even those of length one."""
        form = self._output.form
        axes = {stored.trajectory: (runs, self._axis(form.trajectory_name or "run", runs))} if runs else {}
        axes[stored.time] = (len(fields) // (runs or 1), self._clock)
        long, short = iter(labels), stored.labels or ("",) * len(stored.shape)
        for axis, length in enumerate(stored.shape):
            if axis not in (stored.time, stored.trajectory):
                label = next(long) if length > 1 or not form.arrays else short[axis] or f"axis{axis}"
                axes[axis] = (length, self._axis(label, length))
        order = np.argsort(list(axes)).tolist()  # type: ignore[arg-type]
        shape, names = zip(*axes.values(), strict=True)
        return _Array(fields.reshape(shape).transpose(order), tuple(names[axis] for axis in order), said)


def _save(path: Path, named: dict[str, _Array], suffix: str, is_classic: bool = False) -> None:
    if suffix == ".npy":
        with path.open("wb") as file:
            blockwise.save_npy(file, next(iter(named.values())).values)
    elif suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:  # np.savez takes some names for its own keywords.
            for name, array in named.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    blockwise.save_npy(member, array.values)
    elif suffix == ".mat":
        from scipy.io import savemat

        if max(array.values.nbytes for array in named.values()) >= _LARGEST_MAT_ARRAY:
            raise InputError("a .mat file holds no array of 2 GB or more. Let --out end in .h5 or .npy.")
        savemat(path, {name: np.asarray(array.values) for name, array in named.items()}, appendmat=False)
    elif suffix in _LABELLED:
        with _block_by_block(named):
            _save_labelled(path, named, suffix, is_classic)
    else:
        _save_hdf5(path, named)


def _block_by_block(named: dict[str, _Array]) -> AbstractContextManager:
    """And never on a cluster. Dask is an extra, which only arrays that are not in memory need."""
    if all(isinstance(array.values, np.ndarray) for array in named.values()):
        return nullcontext()
    return formats.require("dask", "dask").config.set(scheduler="synchronous")


def _save_labelled(path: Path, named: dict[str, _Array], suffix: str, is_classic: bool) -> None:
    import xarray

    data = xarray.Dataset({name: (axes, values, said) for name, (values, axes, said) in named.items()})
    data = data.set_coords([name for name, array in named.items() if array.values.dtype.kind in "Ui"])
    if suffix == ".zarr":
        formats.require("zarr", "zarr")
        # Zarr's chunks are all of one size, and its version 3 has no settled type for text.
        even = data.chunk({axis: max(sizes) for axis, sizes in data.chunks.items()}) if data.chunks else data
        even.to_zarr(path, zarr_format=2)
    elif any(np.iscomplexobj(array.values) for array in named.values()):
        raise InputError("netCDF holds no complex numbers. Let --out end in .h5, .npz or .mat.")
    else:
        try:
            data.to_netcdf(path, engine="netcdf4", format="NETCDF3_64BIT" if is_classic else "NETCDF4")
        except RuntimeError as error:  # As for a full disk.
            raise OSError(str(error)) from error


def _save_hdf5(path: Path, named: dict[str, _Array]) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        for name, (values, _, said) in named.items():
            if isinstance(values, np.ndarray):
                file[name] = values.astype(object) if values.dtype.kind == "U" else values
            else:
                dataset = file.create_dataset(name, values.shape, values.dtype)
                for index, block in blockwise.pieces(values):
                    dataset[index] = block
            file[name].attrs.update({key: np.bytes_(text.encode()) for key, text in said.items()})
        scales = {name for name, array in named.items() if array.axes == (name,)}
        for name in scales:
            file[name].make_scale(name)
        for name in set(named) - scales:
            for dimension, axis in zip(file[name].dims, named[name].axes, strict=False):
                if axis in scales:
                    dimension.attach_scale(file[axis])
                elif axis in named or axis in ("time", "run"):
                    dimension.label = axis
