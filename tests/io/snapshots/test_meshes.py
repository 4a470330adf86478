"""Meshes as VTK's own writers, meshio and solvers save them."""

import sys
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOHDF, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkImagingCore import vtkRTAnalyticSource
from vtkmodules.vtkIOParallelXML import vtkXMLPImageDataWriter

from biortho.io.snapshots import read_snapshots
from biortho.io.snapshots.members import source_files

T = np.array([0, 0.1, 0.25])
NAMES = ["rho", "u", "v w"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def converted(grid, kind):
    kind.SetInputData(grid)
    kind.Update()
    return kind.GetOutput()


def box(kind="image", shift=0):
    grid = vtkCommonDataModel.vtkImageData()
    grid.SetDimensions(4, 3, 1 if kind == "surface" else 3)
    grid.SetOrigin(3 * shift, 0, 0)
    filters = {"voxels": vtkAppendFilter, "surface": vtkGeometryFilter}
    return converted(grid, filters[kind]()) if kind in filters else grid


def add(place, name, values):
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    place.AddArray(array)
    return values.ravel()


def filled(grid, seed, names="ab"):
    """Puts random fields on the grid, the last in its cells. Returns them by name."""
    random, (*first, last) = np.random.default_rng(seed), names
    fields = {n: add(grid.GetPointData(), n, random.normal(size=grid.GetNumberOfPoints())) for n in first}
    return fields | {last: add(grid.GetCellData(), last, random.normal(size=(grid.GetNumberOfCells(), 3)))}


def save(grid, name, *settings):
    writer = {
        ".vti": vtkIOXML.vtkXMLImageDataWriter,
        ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter,
        ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
        ".vtm": vtkIOXML.vtkXMLMultiBlockDataWriter,
        ".vtk": vtkIOLegacy.vtkDataSetWriter,
        ".vtkhdf": vtkIOHDF.vtkHDFWriter,
    }[Path(name).suffix]()
    for setting in settings:
        getattr(writer, setting)()
    writer.SetInputData(grid)
    writer.SetFileName(name)
    writer.Write()


@pytest.mark.parametrize(
    ("kind", "suffix", "settings"),
    [
        ("image", "vti", "EncodeAppendedDataOff SetCompressorTypeToNone"),
        ("image", "vti", "SetCompressorTypeToLZ4 SetByteOrderToBigEndian"),
        ("voxels", "vtu", "SetCompressorTypeToLZMA SetHeaderTypeToUInt64"),
        ("voxels", "vtu", "SetDataModeToAscii"),
        ("surface", "vtp", "SetDataModeToBinary"),
        ("image", "vtk", ""),
        ("voxels", "vtk", "SetFileTypeToBinary"),
        ("surface", "vtk", "SetFileTypeToBinary"),
        ("voxels", "vtkhdf", ""),
    ],
)
def test_each_encoding_and_a_file_that_is_cut_short(kind, suffix, settings, refusal, capfd):
    states = []
    for step, time in enumerate(T):
        grid = box(kind)
        states.append(np.concatenate(list(filled(grid, step, NAMES).values())))
        add(grid.GetFieldData(), "TimeValue", np.array([time]))
        save(grid, f"step{step}.{suffix}", *settings.split())
    snapshots = read_snapshots(f"step*.{suffix}")
    assert_allclose(snapshots.values, states, rtol=1e-10)
    assert_array_equal(snapshots.times, T)
    assert [variable.name for variable in snapshots.layout.variables] == NAMES

    last, window = Path(f"step2.{suffix}"), vtkCommonCore.vtkOutputWindow.GetInstance()
    last.write_bytes(last.read_bytes()[: last.stat().st_size * 3 // 4])
    assert f"step2.{suffix}: This" in refusal(f"step*.{suffix}")
    assert vtkCommonCore.vtkOutputWindow.GetInstance() is window
    assert "ERR" not in capfd.readouterr().err


def save_blocks(grids, step):
    blocks = vtkCommonDataModel.vtkMultiBlockDataSet()
    for number, grid in enumerate(grids):
        blocks.SetBlock(2 * number, grid)
    save(blocks, f"step{step}.vtm")


def save_pieces(grids, step):
    for number, grid in enumerate(grids):
        save(grid, f"step{step}_{number}.vtu")
    Path(f"step{step}.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">'
        '<PPointData><PDataArray type="Float64" Name="a"/></PPointData>'
        '<PCellData><PDataArray type="Float64" Name="b" NumberOfComponents="3"/></PCellData>'
        '<PPoints><PDataArray type="Float32" NumberOfComponents="3"/></PPoints>'
        + "".join(f'<Piece Source="step{step}_{number}.vtu"/>' for number in (0, 1))
        + "</PUnstructuredGrid></VTKFile>"
    )


def save_parts(grids, step):
    for number, grid in enumerate(grids):
        save(grid, f"step{step}_{number}.vtu")
    items = [
        f'<DataSet timestep="{T[k]}" part="{j}" file="step{k}_{j}.vtu"/>' for j in (0, 1) for k in range(3)
    ]
    Path("all.pvd").write_text(f"<VTKFile><Collection>{''.join(items)}</Collection></VTKFile>")


@pytest.mark.parametrize("save_step", [save_blocks, save_pieces, save_parts])
def test_pieces_are_joined_and_a_missing_one_is_refused(save_step, refusal):
    states = []
    for step in range(3):
        grids = [box("voxels", shift) for shift in (0, 1)]
        fields = [filled(grid, [step, number]) for number, grid in enumerate(grids)]
        states.append(np.concatenate([piece[name] for name in "ab" for piece in fields]))
        save_step(grids, step)
    assert_array_equal(read_snapshots(".").values, states)
    pieces = sorted(Path().rglob("*.vtu"))
    assert set(pieces) < set(source_files(Path()))
    pieces[-1].unlink()
    assert "step2" in refusal(".")


@pytest.mark.parametrize("ghosts", [0, 1])
def test_a_grid_in_pieces_is_the_whole_grid(ghosts):
    source, writer = vtkRTAnalyticSource(), vtkXMLPImageDataWriter()
    source.SetWholeExtent(0, 5, 0, 4, 0, 3)
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetNumberOfPieces(3), writer.SetEndPiece(2), writer.SetGhostLevel(ghosts)
    writer.SetFileName("wave.pvti")
    writer.Write()
    source.UpdateWholeExtent()
    assert_array_equal(
        read_snapshots("wave.pvti").values, [vtk_to_numpy(source.GetOutput().GetPointData().GetArray(0))]
    )


def test_a_field_that_one_block_lacks_is_masked_there():
    inside, wall = box(), box("surface", 1)
    ours, theirs = filled(inside, 0, "ab"), filled(wall, 1, "ac")
    save_blocks([inside, wall], 0)
    expected = np.concatenate([ours["a"], theirs["a"], ours["b"], theirs["c"]])
    assert_array_equal(read_snapshots("step0.vtm").values, [expected])


def test_ghost_cells_are_left_out_and_namesakes_kept_apart():
    grid = box("voxels")
    at_points, in_cells = filled(grid, 0, "ab")["a"], add(grid.GetCellData(), "a", np.arange(12.0))
    add(grid.GetCellData(), "vtkGhostType", np.uint8([1, 32, 2] + [0] * 9))
    save(grid, "one.vtu")
    assert_array_equal(read_snapshots("one.vtu", variable="a").values, [in_cells[2:]])
    assert_array_equal(read_snapshots("one.vtu", variable="a (points)").values, [at_points])


CORNERS, TRIANGLES = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]) / 3, np.array([[0, 1, 2], [0, 2, 3]])
P, VELOCITY = np.random.default_rng(0).normal(size=(3, 4)), np.random.default_rng(1).normal(size=(3, 4, 2))


def save_with_meshio(data_format):
    with meshio.xdmf.TimeSeriesWriter("flow.xdmf", data_format=data_format) as writer:
        writer.write_points_cells(CORNERS, [("triangle", TRIANGLES)])
        for step, time in enumerate(T):
            writer.write_data(time, point_data={"p": P[step], "u": VELOCITY[step]})


def save_as_dolfinx():
    """A series for each function, on a mesh that it includes. No array states its precision."""
    with h5py.File("flow.h5", "w") as file:
        file["Mesh/mesh/geometry"], file["Mesh/mesh/topology"] = CORNERS, TRIANGLES
        series = ""
        for name, fields, kind in ("p", P[..., None], "Scalar"), ("u", VELOCITY, "Vector"):
            series += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
            for time, field in zip(T, fields, strict=True):
                key = f"/Function/{name}/" + f"{time:.17g}".replace(".", "_")
                file[key] = field
                series += (
                    f'<Grid Name="{name}" GridType="Uniform"><xi:include xpointer="xpointer(/Xdmf/Domain/'
                    "Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])\"/>"
                    f'<Time Value="{time}"/><Attribute Name="{name}" AttributeType="{kind}" Center="Node">'
                    f'<DataItem Dimensions="4 {field.shape[1]}" Format="HDF">flow.h5:{key}</DataItem>'
                    "</Attribute></Grid>"
                )
            series += "</Grid>"
    Path("flow.xdmf").write_text(
        '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf Version="3.0" '
        'xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh" GridType="Uniform">'
        '<Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3"><DataItem '
        'Dimensions="2 3" NumberType="Int" Format="HDF">flow.h5:/Mesh/mesh/topology</DataItem></Topology>'
        '<Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="HDF">flow.h5:/Mesh/mesh/geometry'
        f"</DataItem></Geometry></Grid>{series}</Domain></Xdmf>"
    )


@pytest.mark.parametrize(
    "save_series", [lambda: save_with_meshio("HDF"), lambda: save_with_meshio("XML"), save_as_dolfinx]
)
def test_xdmf_series(save_series, tmp_path, monkeypatch):
    save_series()
    monkeypatch.chdir(tmp_path.parent)
    for path in tmp_path, tmp_path / "flow.xdmf":
        snapshots = read_snapshots(path)
        assert_array_equal(snapshots.values, np.c_[P, VELOCITY.reshape(3, -1)])
        assert_array_equal(snapshots.times, T)
    assert_array_equal(snapshots.layout.coordinates["points"][:, :2], CORNERS)


def test_xdmf_grids_that_are_cut_from_one_array(refusal):
    fields = np.random.default_rng(0).normal(size=(3, 2, 3, 4))
    with h5py.File("all.h5", "w") as file:
        file["u"] = fields
    steps = "".join(
        '<Grid><Topology TopologyType="3DCoRectMesh" Dimensions="2 3 4"/>'
        '<Geometry GeometryType="ORIGIN_DXDYDZ"><DataItem Dimensions="3">0 0 0</DataItem>'
        '<DataItem Dimensions="3">1 1 1</DataItem></Geometry><Attribute Name="u" Center="Node">'
        '<DataItem ItemType="HyperSlab" Dimensions="1 2 3 4">'
        f'<DataItem Dimensions="3 4">{step} 0 0 0 1 1 1 1 1 2 3 4</DataItem>'
        '<DataItem Dimensions="3 2 3 4" Format="HDF">all.h5:/u</DataItem></DataItem></Attribute></Grid>'
        for step in range(3)
    )
    text = (
        f'<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    )
    Path("all.xmf").write_text(text)
    assert_array_equal(read_snapshots("all.xmf").values, fields.reshape(3, -1))
    Path("all.xmf").write_text(text.replace(">1 1 1<", ">1 1<"))
    assert "only 2 numbers" in refusal("all.xmf")
    Path("all.xmf").write_text(text.replace("<Grid>", '<Grid><Time Value="0"/>'))
    assert "a time twice" in refusal("all.xmf")


def test_the_arrays_of_dolfinx_without_their_index_and_the_reverse(refusal):
    save_as_dolfinx()
    snapshots = read_snapshots("flow.h5", variable="u")
    assert_array_equal(snapshots.values, VELOCITY.reshape(3, -1))
    assert_array_equal(snapshots.times, T)
    assert "'Function/p/*' (3 arrays) and 'Function/u/*'" in refusal("flow.h5")
    Path("flow.h5").unlink()
    assert "'flow.h5', which is missing" in refusal("flow.xdmf")


def test_a_missing_package_is_named(refusal, monkeypatch):
    save_with_meshio("XML")
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    assert "pip install 'biortho[vtk]'" in refusal("flow.xdmf")
