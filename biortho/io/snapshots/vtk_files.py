"""The fields in a VTK file, which meshio parses."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from biortho.data.layout import POINTS
from biortho.data.memory import require_room
from biortho.data.wording import listed
from biortho.errors import InputError
from biortho.io.guessing import entries, names
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import EACH_ARRAY, Request
from biortho.io.snapshots import formats

CELLS = "cells"
_GRIDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
_LEGACY_TIME = re.compile(rb"\n(?:TIME|Time|TimeValue) 1 1 (double|float)\r?\n")


def import_meshio() -> Any:
    try:
        import meshio
    except ImportError:
        raise InputError("VTK files need meshio. Install it with: pip install 'biortho[vtk]'") from None
    return meshio


def read_mesh(path: Path, kind: str, request: Request) -> Any:
    meshio = import_meshio()
    require_room("The file", path.stat().st_size, request.max_memory)
    with path.open("rb") as file:
        head = file.read(4096)
    declared = re.search(rb"<VTKFile[^>]*?\stype=.(\w+)|\nDATASET +(\w+)", head)
    dataset = (declared[1] or declared[2]).decode() if declared else ""
    if dataset == "PUnstructuredGrid":
        sources = [piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]
        return _merged([read_mesh(path.parent / source, kind, request) for source in sources])
    if dataset == "POLYDATA" or (
        kind == formats.VTK_XML and dataset not in ("UnstructuredGrid", "PolyData", *_GRIDS)
    ):
        raise InputError(f"VTK's {dataset} is not read. Save it from ParaView as .vtu, after Merge Blocks.")
    try:
        if kind == formats.VTK_XML:
            return meshio.vtu.read(path) if dataset == "UnstructuredGrid" else _read_grid(path, dataset)
        mesh = meshio.vtk.read(path)
    except (meshio.ReadError, meshio._exceptions.CorruptionError, AssertionError, AttributeError) as error:
        raise ValueError(str(error) or "meshio cannot read it") from error
    if time := _LEGACY_TIME.search(head):  # meshio drops it.
        rest, dtype = head[time.end() :], ">f8" if time[1] == b"double" else ">f4"
        is_binary = b"\nBINARY" in head[: time.start()]
        mesh.field_data["time"] = np.frombuffer(rest, dtype, 1) if is_binary else float(rest.split()[0])
    return mesh


def arrays_of(mesh: Any) -> list[Entry]:
    """The data at points and in cells, their positions, and the time. Of namesakes, the cells' is kept."""
    fields = {name: (POINTS, values) for name, values in mesh.point_data.items()}
    fields |= {name: (CELLS, np.concatenate(blocks)) for name, blocks in mesh.cell_data.items()}
    found = [
        entries.in_memory(name, values, kind="field", axis_labels=(axis, *[""] * (values.ndim - 1)))
        for name, (axis, values) in fields.items()
    ]
    found.append(entries.in_memory(POINTS, mesh.points))
    if mesh.cell_data and all(isinstance(block.data, np.ndarray) for block in mesh.cells) and mesh.cells:
        centres = np.concatenate([mesh.points[block.data].mean(1) for block in mesh.cells])
        found.append(entries.in_memory(CELLS, centres))
    times = [
        np.ravel(value) for key, value in mesh.field_data.items() if key == "TimeValue" or names.is_time(key)
    ]
    return found + [entries.in_memory("time", time) for time in times[:1]]


def for_one_step(found: list[Entry], request: Request) -> Request:
    """A file is one snapshot. By default it stacks all fields but labels, which are whole numbers."""
    fields = [entry for entry in found if entry.kind == "field"]
    wanted = [variable.name for variable in request.layout.variables] if request.layout else []
    chosen = [entry for entry in fields if entry.name in wanted]
    chosen = chosen or [entry for entry in fields if entry.dtype.kind == "f"] or fields
    if not fields:
        raise InputError("The file holds a mesh, and no data on it.")
    if not request.variables and (others := [entry.label for entry in fields if entry not in chosen]):
        request.note(f"Left out {listed(others)}; --variable chooses the fields.")
    variables = request.variables or tuple(entry.name for entry in chosen)
    return replace(request, variables=variables, time_axis=EACH_ARRAY, is_step=True)


def _merged(pieces: list[Any]) -> Any:
    """The parts that the processes of a solver wrote. Points on their borders come once for each."""
    first, starts = pieces[0], np.cumsum([0, *(len(piece.points) for piece in pieces)])
    return import_meshio().Mesh(
        np.concatenate([piece.points for piece in pieces]),
        [
            (block.type, block.data + start)
            for piece, start in zip(pieces, starts, strict=False)
            for block in piece.cells
        ],
        {name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in first.point_data},
        {name: [block for piece in pieces for block in piece.cell_data[name]] for name in first.cell_data},
        first.field_data,
    )


def _read_grid(path: Path, dataset: str) -> Any:
    """meshio opens only .vtu, but its decoder serves for the arrays of all XML formats."""
    from meshio import Mesh
    from meshio.vtk._vtk_42 import _generate_cells, _generate_points
    from meshio.vtu._vtu import VtuReader, _parse_raw_binary

    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        root = _parse_raw_binary(str(path))
    decoder = object.__new__(VtuReader)
    decoder.header_type, decoder.byte_order = root.get("header_type", "UInt32"), root.get("byte_order")
    decoder.compression = root.get("compressor")
    decoder.appended_data = root.findtext("AppendedData", "").strip()[1:]

    def arrays(tag: str) -> dict[str, np.ndarray]:
        items = root.iterfind(f".//{tag}/DataArray")
        return {item.get("Name", str(number)): decoder.read_data(item) for number, item in enumerate(items)}

    grid, (piece, *more) = root.find(dataset), root.findall(".//Piece")
    if more or grid is None:
        raise InputError(
            "The mesh comes in several pieces. Save it from ParaView as .vtu, after Merge Blocks."
        )
    extent = np.array(piece.get("Extent", "0 0").split(), int).reshape(-1, 2)
    if dataset == "ImageData":
        origin, spacing = (np.array(grid.get(key, "1 1 1").split(), float) for key in ("Origin", "Spacing"))
        axes = [
            start + step * np.arange(a, b + 1)
            for start, step, (a, b) in zip(origin, spacing, extent, strict=True)
        ]
    else:
        axes = [axis.ravel() for axis in arrays("Coordinates").values()]
    points = _generate_points(axes) if axes else next(iter(arrays("Points").values()))
    cells = []
    if dataset in _GRIDS:
        lengths = np.ptp(extent, axis=1)
        shape = {1: "line", 2: "quad", 3: "hexahedron"}[int(np.count_nonzero(lengths))]
        cells = [(shape, _generate_cells(lengths + 1)[0].reshape(np.prod(lengths[lengths > 0]), -1)[:, 1:])]
    in_cells = {name: [values] for name, values in arrays("CellData").items()} if cells else {}
    return Mesh(points, cells, arrays("PointData"), in_cells, arrays("FieldData"))
