"""Random states are written in every format, and come back whole through biortho and the format's library."""

import re
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import biortho
from biortho.data.layout import StateLayout, Variable
from biortho.data.snapshots import LONG, Form, Snapshots, StoredArray
from biortho.io.output import TABLE_SUFFIXES
from biortho.io.writing import SUFFIXES, write_states

SEEDS = [*range(9), 11, 14, 23, 50]  # The last few once found faults.
# Neighbours become one name if they are cleaned carelessly.
NAMES = ["U:0", "U:1", "T (in)", "T (out)", "u.mean", "v.mean", "α", "β", "a/b", "a_b", "a", "u'", "u", "U"]
NAMES += ['2" pipe', "p<0 & q", "=1+1", "-dp", "a,b", "file", "allow_pickle", "names", "w" * 70, "w" * 71]
CLOCKS = [{}, {"units": "hours since 2001-02-03"}, {"units": "days since 0001-01-01", "calendar": "360_day"}]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def some_names(random, count):
    start = random.integers(len(NAMES))
    return [NAMES[(start + k) % len(NAMES)] for k in range(count)]


def random_runs(random):
    """Lengths, and times that start again, carry on or are unknown."""
    count = random.integers(1, 4)
    lengths = [7] * count if random.random() < 0.5 else random.integers(7, 10, count).tolist()
    gap = random.choice([0, 0.5, 50])
    times = np.concatenate([gap * k + np.arange(length) / 4 for k, length in enumerate(lengths)])
    labels = ("east", "wést", "a b")[:count] if random.random() < 0.5 and count > 1 else ()
    return tuple(lengths), times if random.random() < 0.8 else None, labels


def random_source(random, kind):
    """The layout and form of a table of signals, a long table, or arrays with their axes in any order."""
    dated = (
        Form(origin=datetime(2024, 2, 28, 6), time_name="date")
        if random.random() < 0.5
        else Form(time_name="t")
    )
    names, x = some_names(random, random.integers(2, 4)), np.sort(random.random(5))
    if kind == "signals":
        return StateLayout((len(names),), names=tuple(names)), dated
    if kind == "long":
        layout = StateLayout.stacking([Variable(name, (5,), ("x",)) for name in names], coordinates={"x": x})
        return layout, replace(dated, table=LONG, points={"x": x})
    axes = [{"x": 5}, {"x": 5, "y": 4}, {"y": 4}]
    variables, arrays, runs = [], [], {"run": 2} if random.random() < 0.5 else {}
    for name in names[: random.integers(1, 4)]:
        sizes = axes[random.integers(3)] | {"time": 7} | runs
        order = random.permutation(list(sizes)).tolist()
        field = tuple(axis for axis in order if axis in "xy")
        variables.append(Variable(name, tuple(sizes[axis] for axis in field), field))
        places = order.index("time"), order.index("run") if runs else None
        arrays.append(StoredArray((name,), tuple(sizes[axis] for axis in order), tuple(order), *places))
    used = {axis: x[: 5 - (axis == "y")] for variable in variables for axis in variable.axes}
    form = Form(arrays=tuple(arrays), time_name="time", attributes={"time": CLOCKS[random.integers(3)]})
    return StateLayout.stacking(variables, coordinates=used), form


def random_snapshots(random, kind):
    layout, form = random_source(random, kind)
    if random.random() < 0.5:
        layout = replace(
            layout, mask=(np.arange(layout.size) == random.integers(layout.size)).reshape(layout.shape)
        )
    lengths, times, labels = random_runs(random)
    values = random.normal(size=(sum(lengths), layout.size)).astype(random.choice(["f4", "f8"]))
    return Snapshots.of(values, lengths, layout, times=times, form=replace(form, trajectory_labels=labels))


def arrays_in(path):
    """By the format's own library. A table gives its columns."""
    if path.suffix in TABLE_SUFFIXES:
        sep = {".csv": ",", ".tsv": "\t"}.get(path.suffix, " ")
        read = {".parquet": pd.read_parquet, ".xlsx": pd.read_excel}.get(path.suffix)
        is_bare = read is None and re.match(r"-?\d\.\d|NaN", path.read_text())
        table = read(path) if read else pd.read_csv(path, sep=sep, header=None if is_bare else 0)
        return {str(name): column.to_numpy() for name, column in table.items()}
    if path.suffix in (".nc", ".zarr"):
        return {name: x.values for name, x in xr.load_dataset(path, decode_times=False).variables.items()}
    if path.suffix in (".h5", ".hdf5"):
        with h5py.File(path) as file:
            keys = []
            file.visit(keys.append)
            return {key: file[key][()] for key in keys if isinstance(file[key], h5py.Dataset)}
    if path.suffix == ".npy":
        return {"": np.load(path)}
    arrays = np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path)
    return {name: arrays[name] for name in arrays if not name.startswith("__")}


def holders(arrays, values):
    """The names of the arrays that hold these numbers, each of which must be there once."""
    names, counts = [], np.zeros(values.size, int)
    for name, array in arrays.items():
        if array.dtype.kind == "f":
            found = np.isclose(values.reshape(-1, 1), array.ravel(), rtol=1e-7, atol=0).sum(1)
            names, counts = names + [name] * bool(found.any()), counts + found
    assert counts.min() >= 1 and counts.mean() < 1.02
    return names


@pytest.mark.parametrize("suffix", [suffix for suffix in SUFFIXES if suffix not in (".pvd", ".hdf5", ".dat")])
@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_is_lost_or_merged(seed, suffix):
    given = random_snapshots(np.random.default_rng(seed), ["signals", "long", "arrays"][seed % 3])
    path, is_table = Path(f"out{suffix}"), suffix in TABLE_SUFFIXES
    write_states(path, given.values, given, given.times, given.trajectory_lengths)
    arrays = arrays_in(path)
    holders(arrays, given.values)
    if suffix == ".npy":
        return
    fields = given.restore(given.values).reshape(len(given.values), -1)
    columns = [np.intersect1d(block, given.layout.kept) for _, block in given.layout.blocks()]
    titles = [holders(arrays, fields[:, kept])[0] for kept in columns]
    assert len(set(titles)) == len(titles)

    options = (
        {"time_axis": "rows"}
        if is_table
        else {"variable": [title.replace("run1/", "run*/").replace("run1_", "run*_") for title in titles]}
    )
    if suffix in (".npz", ".mat") and given.form.arrays and len(titles) > 1:
        options["variable"], given = options["variable"][:1], first_variable(given)
    if suffix in (".npz", ".mat"):  # These do not say which axis is which.
        options |= unlabelled_axes(given, arrays[titles[0]], titles[0])
    found = biortho.read_snapshots(path, **options)
    assert_allclose(found.values, given.values, rtol=1e-7)
    assert found.trajectory_lengths == given.trajectory_lengths
    assert_array_equal(
        np.isnan(found.restore(found.values[0])).ravel(), np.isnan(given.restore(given.values[0])).ravel()
    )
    if given.layout.names or (is_table and given.form.table == LONG):
        assert found.layout.names == given.layout.names
        assert [v.name for v in found.layout.variables] == [
            v.name for v in given.layout.variables
        ] or not is_table
    if given.form.trajectory_labels:
        assert found.form.trajectory_labels == given.form.trajectory_labels
    if given.times is None:
        assert found.times is None
    else:
        assert_allclose(given.clock.convert(found.times, found.clock), given.times, atol=1e-9)
        assert (found.clock.origin is None) == (given.clock.origin is None) or (
            is_table and given.form.arrays
        )


def first_variable(given):
    variable, block = next(given.layout.blocks())
    mask = None if given.layout.mask is None else given.layout.mask.ravel()[block]
    layout = StateLayout.stacking([variable], mask=mask)
    return replace(given, values=given.values[:, : layout.size], layout=layout)


def unlabelled_axes(given, array, title):
    stored = given.form.arrays[0] if given.form.arrays else StoredArray((), (), (), 0, None)
    if stored.trajectory is None or array.ndim == len(stored.shape):
        return {"time_axis": stored.time, "trajectory_axis": stored.trajectory}
    return {"time_axis": stored.time - (stored.trajectory < stored.time)}


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_on_a_mesh_is_lost_or_merged(seed):
    random = np.random.default_rng(seed)
    first, second, third = names = some_names(random, 3)
    cells = [("triangle", [[0, 1, 2]]), ("quad", [[1, 2, 3, 4]]), ("triangle", [[0, 2, 4]])]
    at_points = {"A": np.r_[np.nan if seed % 2 else 1, np.ones(4)], "B": np.ones((5, 3))}
    meshio.Mesh(random.random((5, 3)), cells, at_points, {"C": [[1.0]] * 3}).write("mesh.vtu")
    text = Path("mesh.vtu").read_text()
    for old, name in zip("ABC", names, strict=True):
        text = text.replace(f'"{old}"', '"' + "".join(f"&#{ord(sign)};" for sign in name) + '"')
    Path("mesh.vtu").write_text(text)
    like, (lengths, times, labels) = biortho.read_snapshots("mesh.vtu"), random_runs(random)
    values = random.normal(size=(sum(lengths), like.layout.size))
    write_states(
        "out.pvd", values, replace(like, form=replace(like.form, trajectory_labels=labels)), times, lengths
    )

    found = biortho.read_snapshots("out.pvd")
    assert_array_equal(found.values, values)
    assert_array_equal(found.layout.coordinates["cells"], like.layout.coordinates["cells"])
    assert [variable.name for variable in found.layout.variables] == names
    assert found.trajectory_lengths == lengths and (not labels or found.form.trajectory_labels == labels)
    assert times is None or np.array_equal(found.times, times)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(ElementTree.parse("out.pvd").findall(".//DataSet")[-1].get("file"))
    reader.Update()
    at_points, in_cells = reader.GetOutput().GetPointData(), reader.GetOutput().GetCellData()
    last = [
        vtk_to_numpy(x).ravel()
        for x in (at_points.GetArray(first), at_points.GetArray(second), in_cells.GetArray(third))
    ]
    assert_array_equal(np.concatenate(last), like.restore(values[-1]))


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
def test_a_failed_write_leaves_the_older_output_whole(suffix, monkeypatch):
    given = random_snapshots(np.random.default_rng(0), "signals")
    for values in -given.values, given.values:
        write_states(f"out{suffix}", values, given, given.times, given.trajectory_lengths)
    replace_path = Path.replace
    monkeypatch.setattr(Path, "replace", lambda path, _: replace_path(path, "no/such/folder"))
    with pytest.raises(OSError, match=f"out{suffix}"):
        write_states(f"out{suffix}", 2 * given.values, given)
    assert [path.name for path in Path().iterdir()] == [f"out{suffix}"]
    assert_allclose(biortho.read_snapshots(f"out{suffix}").values, given.values, rtol=1e-7)


def test_the_default_install_needs_no_extra():
    program = """
import sys
sys.modules.update(dict.fromkeys(["dask", "h5netcdf", "meshio", "openpyxl", "pyarrow", "vtkmodules", "zarr"]))
import numpy as np, biortho
from biortho.io.writing import write_states
np.savez("in.npz", t=np.arange(5.0), u=np.random.default_rng(0).random((5, 3)))
given = biortho.read_snapshots("in.npz")
for name in "a.nc", "a.h5", "a.mat", "a.npz", "a.npy", "a.csv":
    write_states(name, given.values, given, given.times)
    assert (biortho.read_snapshots(name).values == given.values).all(), name
"""
    subprocess.run([sys.executable, "-c", program], check=True)
