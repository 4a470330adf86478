"""States as named arrays, with their axes in the order of the file that they came from."""

import io
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from biortho.data.layout import Variable
from biortho.data.snapshots import StoredArray
from biortho.errors import InputError
from biortho.io.output import Output
from biortho.io.snapshots import formats

_LARGEST_MAT_ARRAY = 2**31


class _Array(NamedTuple):
    values: np.ndarray
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, str] = {}


def bare(array: np.ndarray, name: str, suffix: str) -> bytes:
    return _packed({name: _Array(array)}, suffix)


def arrays(output: Output, suffix: str) -> bytes:
    """A .npy file holds the fields alone. The others also hold times, coordinates and names."""
    form, layout = output.form, output.layout
    if suffix == ".npy" and len(layout.variables) > 1:
        return bare(output.fields.reshape(-1, *layout.shape), "", suffix)
    named: dict[str, _Array] = {}
    for number, (variable, fields) in enumerate(output.variables()):
        stored = form.arrays[number] if form.arrays else None
        if not np.isnan(fields).all():  # Otherwise the model does not take this variable.
            named |= _variable(variable, fields, stored, output, suffix)
    for axis, positions in layout.coordinates.items():
        axes = (_name(axis), "dimension")[: positions.ndim]
        named.setdefault(_name(axis), _Array(positions, axes, form.attributes.get(axis, {})))
    if layout.names and suffix != ".nc":
        named.setdefault("names", _Array(np.array(layout.names)))
    return _packed(named, suffix, is_classic=form.format == formats.NETCDF3)


def _variable(
    variable: Variable, fields: np.ndarray, stored: StoredArray | None, output: Output, suffix: str
) -> dict[str, _Array]:
    """Its arrays and its times. Trajectories get an axis or an array each, if they had that."""
    form, lengths, times = output.form, output.lengths, output.times
    name, clock = _name(variable.name) or "snapshots", _name(form.time_name) or "time"
    clock = clock if clock != name and "{" not in form.time_name else "t"
    said = form.attributes.get(variable.name, {})
    units = (
        {"units": f"seconds since {form.origin}"} if form.origin else form.attributes.get(form.time_name, {})
    )
    axes = [_name(axis) or f"{name}_axis{number}" for number, axis in enumerate(variable.axes)]
    if stored is None or stored.time is None:
        stored = StoredArray(("",), (0, *variable.shape), (), 0, None)
    has_axis = stored.trajectory is not None and len(set(lengths)) == 1
    is_split = len(lengths) > 1 and (
        len(stored.members) > 1 or (stored.trajectory is not None and not has_axis)
    )
    if not is_split or suffix in (".npy", ".nc"):
        named = {name: _Array(*_arranged(fields, len(lengths) * has_axis, stored, clock, axes), said)}
        if times is not None:
            is_shared = has_axis and (times.reshape(len(lengths), -1) == times[: lengths[0]]).all()
            named[clock] = _Array(times[: lengths[0]] if is_shared else times, (clock,), units)
        return named
    cuts = np.cumsum(lengths)[:-1]
    pieces = [_arranged(piece, 0, stored, clock, axes)[0] for piece in np.split(fields, cuts)]
    clocks = [] if times is None else np.split(times, cuts)
    if suffix == ".mat" and "{" in stored.members[0]:
        cell = np.empty((len(pieces), 1 + bool(clocks)), object)
        for row, piece in enumerate(pieces):
            cell[row, 0] = clocks[row].reshape((-1, 1) if stored.time == 0 else (1, -1)) if clocks else None
            cell[row, -1] = piece
        return {name: _Array(cell)}
    is_same = len(stored.members) == len(pieces) and all(map(_is_plain, stored.members))
    titles = stored.members if is_same else [f"run{k}/{name}" for k in range(1, len(pieces) + 1)]
    named = {title: _Array(piece, (), said) for title, piece in zip(titles, pieces, strict=True)}
    for title, vector in zip(titles, clocks, strict=False):
        group = title.rpartition("/")[0]
        named[f"{group}/{clock}" if group else "_".join([clock, *re.findall(r"\d+", title)])] = _Array(
            vector, (), units
        )
    return named


def _arranged(
    fields: np.ndarray, trajectories: int, stored: StoredArray, clock: str, axes: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Fields (samples, *shape) with the stored axes, even those of length one; and the axes' names."""
    leading = {stored.trajectory: (trajectories, "run")} if trajectories else {}
    leading[stored.time] = (len(fields) // (trajectories or 1), clock)
    rest = [axis for axis in range(len(stored.shape)) if axis not in (stored.time, stored.trajectory)]
    long, labels = iter(axes), stored.labels or ("",) * len(stored.shape)
    described = leading | {
        axis: (stored.shape[axis], next(long) if stored.shape[axis] > 1 else labels[axis] or f"axis{axis}")
        for axis in rest
    }
    order = np.argsort(list(described)).tolist()  # type: ignore[arg-type]
    shape, titles = zip(*described.values(), strict=True)
    return fields.reshape(shape).transpose(order), tuple(titles[axis] for axis in order)


def _is_plain(name: str) -> bool:
    return re.fullmatch(r"[\w/ -]+", name) is not None


def _name(name: str) -> str:
    """Without the marks of cells, structs and patterns, and without a unit."""
    if _is_plain(name):
        return name
    words = re.findall(r"[^\W\d]\w*", re.sub(r" [(\[].*", "", name))
    return words[-1].strip("_") if words else ""


def _packed(named: dict[str, _Array], suffix: str, is_classic: bool = False) -> bytes:
    stream = io.BytesIO()
    plain: dict[str, Any] = {name: array.values for name, array in named.items()}
    if suffix == ".npy":
        np.save(stream, next(iter(plain.values())))
    elif suffix == ".npz":
        np.savez(stream, **plain)
    elif suffix == ".mat":
        from scipy.io import savemat

        if max(array.nbytes for array in plain.values()) >= _LARGEST_MAT_ARRAY:
            raise InputError("a .mat file holds no array of 2 GB or more. Let --out end in .h5 or .npy.")
        savemat(
            stream,
            {re.sub(r"(?a)^(?=[^A-Za-z])", "u", re.sub(r"(?a)\W", "_", k)): v for k, v in plain.items()},
        )
    elif suffix == ".nc":
        return _netcdf({name.replace("/", "_"): array for name, array in named.items()}, is_classic)
    else:
        _write_hdf5(stream, named)
    return stream.getvalue()


def _netcdf(named: dict[str, _Array], is_classic: bool) -> bytes:
    if any(np.iscomplexobj(array.values) for array in named.values()):
        raise InputError("netCDF holds no complex numbers. Let --out end in .h5, .npz or .mat.")
    sizes: dict[str, int] = {}
    for name, array in named.items():
        shape = zip(array.axes, array.values.shape, strict=True)
        axes = (axis if sizes.setdefault(axis, size) == size else f"{axis}{size}" for axis, size in shape)
        named[name] = array._replace(axes=tuple(axis.replace("/", "_") for axis in axes))
    sizes = {
        a: size for array in named.values() for a, size in zip(array.axes, array.values.shape, strict=True)
    }
    stream = io.BytesIO()
    if not is_classic:
        _write_hdf5(stream, named, sizes)
        return stream.getvalue()
    from scipy.io import netcdf_file

    with netcdf_file(stream, "w", version=2) as file:
        for axis, size in sizes.items():
            file.createDimension(axis, size)
        for name, array in named.items():
            variable = file.createVariable(name, array.values.dtype, array.axes)
            variable[:] = array.values
            for key, text in array.attributes.items():
                setattr(variable, key, text.encode())
        file.flush()
        return stream.getvalue()


def _write_hdf5(stream: io.BytesIO, named: dict[str, _Array], dimensions: Mapping[str, int] = {}) -> None:
    """With dimension scales, which make it netCDF-4 if all `dimensions` are given."""
    import h5py

    with h5py.File(stream, "w") as file:
        for name, array in named.items():
            file[name] = array.values.astype(object) if array.values.dtype.kind == "U" else array.values
            file[name].attrs.update({key: np.bytes_(text.encode()) for key, text in array.attributes.items()})
        scales = {name for name, array in named.items() if array.axes == (name,)}
        for name in scales:
            file[name].make_scale(name)
        for axis in [axis for axis in dimensions if axis not in scales]:
            if axis in file:  # netCDF's name for a variable that is not its dimension's coordinate.
                file.move(axis, f"_nc4_non_coord_{axis}")
                named[f"_nc4_non_coord_{axis}"] = named.pop(axis)
            file.create_dataset(axis, (dimensions[axis],), "f4").make_scale(formats.EMPTY_DIMENSION)
            scales.add(axis)
        for name in set(named) - scales:
            for dimension, axis in zip(file[name].dims, named[name].axes, strict=False):
                if axis in scales and len(file[axis]) == file[name].shape[named[name].axes.index(axis)]:
                    dimension.attach_scale(file[axis])
                elif axis in named:
                    dimension.label = axis
