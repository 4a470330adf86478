"""Folders, patterns and VTK series."""

import json
import tracemalloc

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import netcdf_file, savemat

from biortho.io.snapshots import read_snapshots
from biortho.io.writing import write_states

T, X = np.arange(12) / 4, np.array([0, 0.5, 1.5, 2])
U = np.random.default_rng(0).normal(size=(12, 4))


def save_hdf5(path, k):
    with h5py.File(path, "w") as file:
        file["u"], file.attrs["time"] = U[k].reshape(2, 2), T[k]


def save_netcdf(path, k):
    with netcdf_file(path, "w") as file:
        file.createDimension("time", 1)
        file.createDimension("x", 4)
        time = file.createVariable("time", "d", ("time",))
        time[:], time.units = T[k] % 1, f"days since 2001-01-0{k // 4 + 1}"
        file.createVariable("u", "d", ("time", "x"))[:] = U[k]


def save_points(path, k):
    rows = np.c_[U[k], X, 0 * X][np.roll(np.arange(4), k)]
    np.savetxt(path, rows, delimiter=",", header="u,Points:0,Points:1", comments="")


STEPS = {
    "step{k}.npy": (lambda path, k: np.save(path, U[k]), None),
    "sim_{k:04}.txt": (lambda path, k: np.savetxt(path, U[k]), None),
    "u_t{t:g}.npy": (lambda path, k: np.save(path, U[k].reshape(2, 2)), T),
    "out{k:03}.npz": (lambda path, k: np.savez(path, u=U[k], x=X, t=T[k]), T),
    "out{k}.mat": (lambda path, k: savemat(path, {"u": U[k], "time": T[k]}), T),
    "out{k}.h5": (save_hdf5, T),
    "day{k}.nc": (save_netcdf, T),
    "slice0.{k}.csv": (save_points, None),
    "{t:g}/line.xy": (lambda path, k: np.savetxt(path, np.c_[X, U[k]]), T),
    "matrix.{k}": (lambda path, k: np.savetxt(path, U[k].reshape(2, 2), header=f"t = {T[k]}"), T),
    "row{k}.csv": (lambda path, k: np.savetxt(path, U[k : k + 1], delimiter=","), None),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_file_for_each_step(name, tmp_path):
    save, times = STEPS[name]
    for k, t in enumerate(T):
        path = tmp_path / name.format(k=k, t=t)
        path.parent.mkdir(exist_ok=True)
        save(path, k)
    (tmp_path / "README.txt").write_text("A run.")
    snapshots = read_snapshots(tmp_path / "*/line.xy" if "/" in name else tmp_path)
    assert_array_equal(snapshots.values, U)
    assert_array_equal(snapshots.times, times)
    assert snapshots.trajectory_lengths == (12,)


def test_files_of_trajectories_and_stretches(tmp_path, refusal):
    for number, rows in enumerate([slice(0, 7), slice(7, 12)]):
        np.save(tmp_path / f"run{number}.npy", U[rows])
        np.savez(tmp_path / f"part{number}.npz", t=T[rows], u=U[rows].T)
    for k in range(12):
        np.save(tmp_path / f"case{k // 6}_step{k % 6}.npy", U[k])
    assert "run*.npy" in refusal(tmp_path)
    for pattern, lengths in ("run*", (7, 5)), ("part?.npz", (12,)), ("case*", (6, 6)):
        snapshots = read_snapshots(tmp_path / pattern)
        assert_array_equal(snapshots.values, U)
        assert snapshots.trajectory_lengths == lengths


def test_a_faulty_step_is_named(tmp_path, refusal):
    for k, row in enumerate(U):
        np.save(tmp_path / f"u{k}.npy", np.r_[row, np.nan] + 1j * (k > 5))
    assert_array_equal(read_snapshots(tmp_path).values[:, :4], U)
    assert "--max-memory" in refusal(tmp_path, max_memory=200)
    np.save(tmp_path / "u7.npy", [1, np.nan, 3, 4, np.nan])
    assert "u7.npy: In the array (5) there is a missing value (NaN) at index [1]" in refusal(tmp_path)
    np.save(tmp_path / "u7.npy", U[7])
    assert "u7.npy: It holds 4 values" in refusal(tmp_path)
    np.save(tmp_path / "u07.npy", U[7])
    assert "one order" in refusal(tmp_path)
    assert "No file fits" in refusal(tmp_path / "v*.npy")


def test_a_folder_takes_little_more_memory_than_its_values(tmp_path):
    for k in range(100):
        np.save(tmp_path / f"u{k}.npy", np.full(40_000, k, np.float32))
    tracemalloc.start()
    values = read_snapshots(tmp_path).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.dtype == np.float32 and peak < 1.5 * values.nbytes


POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
VELOCITY, DENSITY = np.random.default_rng(1).normal(size=(12, 4, 3)), U[:, :2] ** 2
STACKED = np.hstack([U, VELOCITY.reshape(12, -1), DENSITY])


def save_mesh(path, k, points=POINTS):
    cells, at_points = (
        [("triangle", [[0, 1, 2], [0, 2, 3]])],
        {"p": U[k], "U": VELOCITY[k], "id": np.arange(4)},
    )
    meshio.Mesh(points, cells, at_points, {"rho": [DENSITY[k]]}).write(path)


@pytest.mark.parametrize("index", ["flow.pvd", "flow.vtk.series", None])
def test_a_vtk_series_goes_there_and_back(index, tmp_path):
    names = [f"flow_{k}.{'vtk' if index and 'vtk' in index else 'vtu'}" for k in range(12)]
    for k, name in enumerate(names):
        save_mesh(tmp_path / name, k)
    pairs = list(zip(names, T, strict=True))[::-1]
    if index == "flow.pvd":
        items = "".join(f'<DataSet timestep="{t}" part="0" file="{name}"/>' for name, t in pairs)
        (tmp_path / index).write_text(
            f'<VTKFile type="Collection"><Collection>{items}</Collection></VTKFile>'
        )
    elif index:
        (tmp_path / index).write_text(json.dumps({"files": [{"name": name, "time": t} for name, t in pairs]}))
    snapshots = read_snapshots(tmp_path / (index or ""))
    assert_array_equal(snapshots.values, STACKED)
    assert_array_equal(snapshots.times, T if index else None)
    assert_array_equal(read_snapshots(tmp_path, variable="p").values, U)

    write_states(tmp_path / "out.pvd", 2 * STACKED, snapshots, T + 1)
    written = meshio.read(tmp_path / "out-steps/step0003.vtu")
    assert_array_equal(written.point_data["U"], 2 * VELOCITY[3])
    assert_array_equal(written.cell_data["rho"][0], 2 * DENSITY[3])
    assert_array_equal(read_snapshots(tmp_path / "out.pvd").times, T + 1)


def array(name, values):
    head = f'type="Float64" Name="{name}" NumberOfTuples="{len(values)}" format="ascii"'
    return f"<DataArray {head}>{' '.join(map(str, values))}</DataArray>"


GRIDS = {
    "vti": '<VTKFile type="ImageData"><ImageData WholeExtent="0 1 0 1 0 0" '
    'Origin="0 0 0" Spacing="1 1 1">{time}'
    '<Piece Extent="0 1 0 1 0 0"><PointData>{u}</PointData></Piece></ImageData></VTKFile>',
    "vtr": '<VTKFile type="RectilinearGrid"><RectilinearGrid WholeExtent="0 4 0 0 0 0">{time}'
    '<Piece Extent="0 4 0 0 0 0">'
    f"<CellData>{{u}}</CellData><Coordinates>{array('x', range(5))}{array('y', [0])}{array('z', [0])}"
    "</Coordinates></Piece></RectilinearGrid></VTKFile>",
    "vtk": "# vtk DataFile Version 3.0\nflow\nASCII\nDATASET STRUCTURED_POINTS\nFIELD FieldData 1\n"
    "TIME 1 1 double\n{t}\nDIMENSIONS 2 2 1\nORIGIN 0 0 0\nSPACING 1 1 1\nPOINT_DATA 4\n"
    "SCALARS u double 1\nLOOKUP_TABLE default\n{numbers}\n",
}


@pytest.mark.parametrize("suffix", GRIDS)
def test_vtk_grids(suffix, tmp_path, refusal):
    for k, t in enumerate(T):
        time, numbers = f"<FieldData>{array('TimeValue', [t])}</FieldData>", " ".join(map(str, U[k]))
        text = GRIDS[suffix].format(t=t, time=time, u=array("u", U[k]), numbers=numbers)
        (tmp_path / f"u{k}.{suffix}").write_text(text)
    snapshots = read_snapshots(tmp_path)
    assert_array_equal(snapshots.values, U)
    assert_array_equal(snapshots.times, T)
    (tmp_path / f"u11.{suffix}").write_text(text[:-45])
    assert f"u11.{suffix}: This" in refusal(tmp_path)


def test_a_moving_mesh_is_noted(tmp_path):
    for k in range(3):
        save_mesh(tmp_path / f"flow{k}.vtu", k, POINTS * (1 + k))
    assert "The mesh moves" in " ".join(read_snapshots(tmp_path).notes)
