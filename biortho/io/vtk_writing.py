"""States as a series of VTK files on the mesh that they came from."""

import shutil
from itertools import count
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from biortho.errors import InputError
from biortho.files import write_atomically
from biortho.io.output import Output
from biortho.io.snapshots.vtk_files import CELLS, import_meshio


def write_series(index: Path, output: Output) -> None:
    """Write a .vtu file for each step into a new folder, and only then the .pvd `index`."""
    mesh = output.form.mesh
    if mesh is None:
        raise InputError("A .pvd series needs the mesh of a VTK file. Let --out end in .h5, .npz or .csv.")
    meshio = import_meshio()
    folders = (index.with_name(f"{index.stem}-steps{f'-{number}' * (number > 1)}") for number in count(1))
    folder = next(folder for folder in folders if not folder.exists())
    variables = [(variable, fields) for variable, fields in output.variables() if not np.isnan(fields).all()]
    cells = mesh.cells or [("vertex", np.arange(len(mesh.points))[:, None])]
    cuts = np.cumsum([len(block) for block in mesh.cells])[:-1]
    # ParaView needs a different time for each file, which several trajectories do not have.
    has_times = output.times is not None and (np.diff(output.times) > 0).all()
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    folder.mkdir()
    try:
        for step in range(len(output.fields)):
            at_points = {v.name: fields[step] for v, fields in variables if v.axes[0] != CELLS}
            in_cells = {v.name: np.split(fields[step], cuts) for v, fields in variables if v.axes[0] == CELLS}
            name = f"{folder.name}/step{step:04}.vtu"
            meshio.vtu.write(index.parent / name, meshio.Mesh(mesh.points, cells, at_points, in_cells))
            time = output.times[step] if output.times is not None and has_times else step
            ElementTree.SubElement(collection, "DataSet", timestep=str(time), file=name)
        write_atomically(index, ElementTree.tostring(root, "utf-8", xml_declaration=True))
    except BaseException:
        shutil.rmtree(folder)
        raise
