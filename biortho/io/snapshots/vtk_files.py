"""The fields on a mesh, from any file that VTK's own readers open."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from biortho.data.layout import POINTS
from biortho.data.memory import require_room
from biortho.data.wording import listed
from biortho.errors import InputError
from biortho.io.guessing import entries, names
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import EACH_ARRAY, Request
from biortho.io.snapshots import formats, xdmf

CELLS = "cells"
_GHOSTS = "vtkGhostType"
_DUPLICATE, _HIDDEN = 1, {POINTS: 2, CELLS: 32}  # The bits of that array.
_AT_POINTS = " (points)"  # Marks a field at points whose name one in cells has too.


class Mesh(NamedTuple):
    """All blocks as one `vtkUnstructuredGrid` without data, and the points of its cells in a row."""

    grid: Any
    connectivity: np.ndarray


class _Block(NamedTuple):
    data: Any
    fields: dict[tuple[str, str], np.ndarray]  # By their axis and name.


def vtk(module: str) -> Any:
    return formats.require(f"vtkmodules.{module}", "vtk")


@contextmanager
def reporting() -> Iterator[None]:
    """Raise what VTK would only print, before it goes on with missing or stale numbers."""
    core = vtk("vtkCommonCore")
    window, former = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(former)
        core.vtkLogger.SetStderrVerbosity(verbosity)
    if "error" in window.GetOutput().lower():
        raise OSError(window.GetOutput().splitlines()[1].split("): ", 1)[-1])


def steps(path: Path, request: Request) -> list[tuple[float | None, Callable[[], Any]]]:
    """Each time in the file, with a function that reads VTK's data object at that time."""
    kind = formats.detect_format(path, request)
    if kind not in formats.MESHES:
        raise InputError(f"This is a {kind} file, and no mesh.")
    with formats.damage_as(kind), reporting():
        reader = _reader(path, kind, request)
        reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())

    def read(time: float | None) -> Any:
        with reporting():
            reader.Update() if time is None else reader.UpdateTimeStep(time)
        return reader.GetOutputDataObject(0)

    return [(time, partial(read, time)) for time in times or [None]]


def _reader(path: Path, kind: str, request: Request) -> Any:
    if kind == formats.XDMF:
        reader = vtk("vtkIOXdmf2").vtkXdmfReader()
        reader.ReadFromInputStringOn()
        reader.SetInputString(xdmf.completed(path))
        return reader
    if kind == formats.VTK_HDF:
        reader = vtk("vtkIOHDF").vtkHDFReader()
        reader.SetFileName(str(path))
        return reader
    require_room("The file", path.stat().st_size, request.max_memory)
    if kind == formats.VTK_LEGACY:
        return _legacy_reader(path)
    with path.open("rb") as file:
        declared = re.search(rb"<VTKFile[^>]*?\stype=.(?:vtk)?(\w+)", file.read(4096))
    readers, name = vtk("vtkIOXML"), declared[1].decode() if declared else "GenericDataObject"
    reader = getattr(readers, f"vtkXML{name}Reader", readers.vtkXMLGenericDataObjectReader)()
    reader.SetFileName(str(path))
    return reader


def _legacy_reader(path: Path) -> Any:
    reader = vtk("vtkIOLegacy").vtkGenericDataObjectReader()
    reader.SetFileName(str(path))
    for attribute in ("Scalars", "Vectors", "Tensors", "Normals", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{attribute}On")()  # By default, only the first of each.
    content = np.memmap(path, mode="r")
    if b"\nASCII" in bytes(content[:400]).upper() and not bytes(content[-1:]).isspace():
        # If a file is cut off within a number, VTK makes up the rest without a word.
        reader.ReadFromInputStringOn()
        reader.SetInputString(path.read_text(errors="replace") + "\n")
    return reader


def arrays_of(parts: list[Any], request: Request) -> tuple[list[Entry], Mesh]:
    """The fields, positions and time of data objects that make up one mesh, block after block."""
    leaves = [leaf for part in parts for leaf in _leaves(part)]
    blocks = _blocks(leaves)
    if not blocks:
        raise InputError("The file holds a mesh, and no data on it.")
    keys = sorted(
        dict.fromkeys(key for block in blocks for key in block.fields), key=lambda key: key[0] == CELLS
    )
    found = []
    for axis, name in keys:
        title = name + _AT_POINTS * (axis == POINTS and (CELLS, name) in keys)
        found += [_field(title, axis, name, blocks, request)] if name != _GHOSTS else []
    grid = _merged([block.data for block in blocks])
    points, cells = _array(grid.GetPoints().GetData()), grid.GetCells()
    connectivity = _array(cells.GetConnectivityArray()) if cells else np.empty(0, int)
    found.append(entries.in_memory(POINTS, points))
    if any(axis == CELLS for axis, _ in keys):
        found.append(
            entries.in_memory(CELLS, _centres(points, connectivity, _array(cells.GetOffsetsArray())))
        )
    notes = [item for data in (*parts, *leaves) for item in _arrays(data.GetFieldData()).items()]
    times = [
        time for name, time in notes if time.size == 1 and (name == "TimeValue" or names.is_instant(name))
    ]
    return found + [entries.in_memory("time", time) for time in times[:1]], Mesh(grid, connectivity)


def for_one_step(found: list[Entry], request: Request) -> Request:
    """A mesh holds one snapshot. By default it stacks all fields but labels, which are whole numbers."""
    fields = [entry for entry in found if entry.kind == "field"]
    wanted = [variable.name for variable in request.layout.variables] if request.layout else []
    usual = [entry for entry in fields if not entry.name.endswith(_AT_POINTS)] or fields
    chosen = [entry for entry in fields if entry.name in wanted]
    chosen = chosen or [entry for entry in usual if entry.dtype.kind == "f"] or usual
    if not request.variables and (others := [entry.label for entry in fields if entry not in chosen]):
        request.note(f"Left out {listed(others)}; --variable chooses the fields.")
    variables = request.variables or tuple(entry.name for entry in chosen)
    return replace(request, variables=variables, time_axis=EACH_ARRAY, is_step=True)


def _leaves(data: Any) -> Iterator[Any]:
    if data is not None and data.IsA("vtkCompositeDataSet"):
        items = data.NewIterator()
        items.InitTraversal()
        while not items.IsDoneWithTraversal():
            yield from _leaves(items.GetCurrentDataObject())
            items.GoToNextItem()
    elif data is not None and data.IsA("vtkDataSet") and data.GetNumberOfPoints():
        yield data


def _blocks(leaves: list[Any]) -> list[_Block]:
    """Those with data. Solvers that write each field on a copy of the mesh get one block for all."""
    blocks: list[_Block] = []
    for leaf in leaves:
        places = {POINTS: leaf.GetPointData(), CELLS: leaf.GetCellData()}
        fields = {(axis, name): array for axis in places for name, array in _arrays(places[axis]).items()}
        others = (block for block in blocks if not block.fields.keys() & fields.keys())
        if twin := next((block for block in others if _are_twins(block.data, leaf)), None):
            twin.fields.update(fields)
        elif fields.keys() - {(POINTS, _GHOSTS), (CELLS, _GHOSTS)}:
            blocks.append(_Block(leaf, fields))
    return blocks


def _are_twins(first: Any, second: Any) -> bool:
    ours, theirs = (_array(_merged([data]).GetPoints().GetData()) for data in (first, second))
    return first.GetNumberOfCells() == second.GetNumberOfCells() and np.array_equal(ours, theirs)


def _field(title: str, axis: str, name: str, blocks: list[_Block], request: Request) -> Entry:
    """NaN stands where a block lacks the field, hides an entry, or only copies its neighbour's."""
    sample = next(block.fields[axis, name] for block in blocks if (axis, name) in block.fields)
    pieces = []
    for data, fields in blocks:
        count = data.GetNumberOfPoints() if axis == POINTS else data.GetNumberOfCells()
        piece = (
            fields[axis, name]
            if (axis, name) in fields
            else np.full((count, *sample.shape[1:]), np.float32("nan"))
        )
        piece = piece if len(piece) == count else piece.reshape(count, -1)  # XDMF's vectors come flat.
        # A grid that was joined from pieces has no copies left, whatever their marks say.
        has_copies = len(blocks) > 1 or not hasattr(data, "GetExtent")
        if (axis, _GHOSTS) in fields and request.layout is None:
            piece = piece.astype(np.result_type(piece, np.float32))
            piece[fields[axis, _GHOSTS] & (_HIDDEN[axis] | _DUPLICATE * has_copies) > 0] = np.nan
        pieces.append(piece)
    values = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    entry = entries.in_memory(title, values, kind="field", axis_labels=(axis, *[""] * (values.ndim - 1)))
    return entry if sample.dtype.kind == "f" else replace(entry, dtype=sample.dtype)


def _merged(datasets: list[Any]) -> Any:
    """Points on the border of two blocks come once for each."""
    joiner = vtk("vtkFiltersCore").vtkAppendFilter()
    joiner.SetOutputPointsPrecision(joiner.DOUBLE_PRECISION)
    for data in datasets:
        bare = data.NewInstance()
        bare.CopyStructure(data)
        bare.GetPointData().Initialize()
        bare.GetCellData().Initialize()
        if len(datasets) == 1 and bare.IsA("vtkUnstructuredGrid"):
            return bare
        joiner.AddInputData(bare)
    joiner.Update()
    return joiner.GetOutput()


def _centres(points: np.ndarray, connectivity: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The mean of each cell's points, by which models know their cells."""
    from scipy.sparse import csr_array

    corners = csr_array((np.ones(len(connectivity)), connectivity, offsets), (len(offsets) - 1, len(points)))
    corners.check_format()
    return corners @ points / np.maximum(np.diff(offsets), 1)[:, None]


def _arrays(data: Any) -> dict[str, np.ndarray]:
    arrays = enumerate(data.GetArray(number) for number in range(data.GetNumberOfArrays()))
    numeric = [(number, array) for number, array in arrays if array and not array.IsA("vtkBitArray")]
    return {array.GetName() or str(number): _array(array) for number, array in numeric}


def _array(array: Any) -> np.ndarray:
    return vtk("util.numpy_support").vtk_to_numpy(array)
