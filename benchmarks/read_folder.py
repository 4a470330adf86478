"""Time and memory of reading a folder with one file per step, beside a bare loop of the format's library.

python benchmarks/read_folder.py [--steps 250] [--entries 10000] [--against OTHER_CHECKOUT] [--tiny]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from importlib.util import find_spec
from pathlib import Path

import h5py
import netCDF4
import numpy as np

from biortho.io.snapshots import read_snapshots

TIMER = """
import sys, time, timeit, biortho
read = lambda: biortho.read_snapshots(sys.argv[1])
print(min(timeit.repeat(read, timer=time.process_time, repeat=5, number=1)))
"""


def save_hdf5(path, state):
    with h5py.File(path, "w") as file:
        file["u"] = state


def load_hdf5(path):
    with h5py.File(path) as file:
        return file["u"][()]


def save_netcdf(path, state):
    kind = "NETCDF3_64BIT_OFFSET" if path.suffix == ".cdf" else "NETCDF4"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", 1), file.createDimension("x", len(state))
        file.createVariable("time", "f8", ("time",))[:] = int(path.stem[4:])
        file["time"].units = "days since 2000-01-01"
        file.createVariable("u", "f8", ("time", "x"))[:] = state


def load_netcdf(path):
    with netCDF4.Dataset(path) as file:
        return file["u"][0]


def save_mesh(path, state):
    import meshio

    points = np.arange(len(state))[:, None] * [1, 0.5, 0]
    meshio.Mesh(points, [("line", np.arange(len(state) - 1)[:, None] + [0, 1])], {"u": state}).write(path)


def load_mesh(path):
    import meshio

    return meshio.read(path).point_data["u"]


FORMATS = {
    "NumPy": (".npy", np.save, np.load),
    "HDF5": (".h5", save_hdf5, load_hdf5),
    "netCDF-3": (".cdf", save_netcdf, load_netcdf),
    "netCDF-4": (".nc", save_netcdf, load_netcdf),
    "VTK": (".vtu", save_mesh, load_mesh),
    "Text": (".txt", lambda path, state: np.savetxt(path, state[: len(state) // 10]), np.loadtxt),
}


def seconds(read) -> float:
    """The least processor time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def seconds_in(checkout: Path, folder: str) -> float:
    """In a process of its own, so that both checkouts start alike."""
    settings = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output([sys.executable, "-c", TIMER, folder], cwd=checkout, env=settings))


def measure(name: str, steps: int, entries: int, other: Path | None) -> list[str]:
    suffix, save, load = FORMATS[name]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"step{step}{suffix}") for step in range(steps)]
        for step, file in enumerate(files):
            save(file, np.sin(step + np.arange(entries)))
        ours = seconds(lambda: read_snapshots(folder))
        bare = seconds(lambda: np.stack([load(file) for file in files]))
        tracemalloc.start()
        size = read_snapshots(folder).values.nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cells = [name, f"{1e3 * ours / steps:.2f}", f"{ours / bare:.1f}", f"{peak / size:.2f}"]
        if other is not None:
            here = Path(__file__).resolve().parents[1]
            cells.append(f"{seconds_in(here, folder) / seconds_in(other, folder):.2f}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=250)
    parser.add_argument("--entries", type=int, default=10_000, help="values in each step; in text, a tenth")
    parser.add_argument("--against", type=Path, help="another checkout of biortho to compare with")
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    args = parser.parse_args()
    steps, entries = (5, 100) if args.tiny else (args.steps, args.entries)
    columns = ["Format", "ms per step", "Time over a bare loop's", "Peak memory over the result's"]
    columns += ["Time over the other checkout's"] * bool(args.against)
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for name in FORMATS:
        if name != "VTK" or (find_spec("vtkmodules") and find_spec("meshio")):
            print(f"| {' | '.join(measure(name, steps, entries, args.against and args.against.resolve()))} |")


if __name__ == "__main__":
    main()
