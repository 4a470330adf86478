"""States as a series of VTK files on the mesh that they came from."""

import shutil
from itertools import count
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from biortho.errors import InputError
from biortho.files import write_atomically
from biortho.io.blockwise import each_row
from biortho.io.output import Output
from biortho.io.snapshots.vtk_files import CELLS, reporting, vtk


def write_series(index: Path, output: Output) -> None:
    """Write a .vtu file for each step into a new folder, and only then the .pvd `index`."""
    if output.form.mesh is None:
        raise InputError("A .pvd series needs the mesh of a VTK file. Let --out end in .h5, .npz or .csv.")
    folders = (index.with_name(f"{index.stem}-steps{f'-{number}' * (number > 1)}") for number in count(1))
    folder = next(folder for folder in folders if not folder.exists())
    # ParaView needs a different time for each file. Where runs share theirs, only the files hold them.
    times, runs = output.times, output.runs
    marks = times if times is not None and (np.diff(times) > 0).all() else range(len(output.fields))
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    variables = [(variable, each_row(fields)) for variable, fields in output.variables()]
    folder.mkdir()
    try:
        for step, mark in enumerate(marks):
            grid = output.form.mesh.grid.NewInstance()
            grid.CopyStructure(output.form.mesh.grid)
            for variable, fields in variables:
                _add(
                    grid.GetCellData() if variable.axes[0] == CELLS else grid.GetPointData(),
                    variable.name,
                    next(fields),
                )
            if times is not None:
                _add(grid.GetFieldData(), "TimeValue", times[step : step + 1])
            name = f"{folder.name}/step{step:04}.vtu"
            _write(index.parent / name, grid)
            run = {} if runs is None else {"run": str(runs[step])}
            ElementTree.SubElement(collection, "DataSet", run, timestep=str(mark), file=name)
        write_atomically(index, ElementTree.tostring(root, "utf-8", xml_declaration=True))
    except BaseException:
        shutil.rmtree(folder)
        raise


def _add(place: Any, name: str, values: np.ndarray) -> None:
    array = vtk("util.numpy_support").numpy_to_vtk(values, deep=True)
    array.SetName(escape(name, {'"': "&quot;"}))  # VTK writes a name as it is.
    place.AddArray(array)


def _write(path: Path, grid: Any) -> None:
    writer = vtk("vtkIOXML").vtkXMLUnstructuredGridWriter()
    writer.SetDataModeToBinary()  # Unlike appended data, this is well-formed XML for any reader.
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    with reporting():
        writer.Write()
