"""Time and peak memory on a large float32 file: the commands, an array in memory, and a Dask cluster.

    python benchmarks/scaling.py [--states 200000] [--snapshots 1000] [--only fit reduce ...]

The file holds a pulse that circles and grows to a limit cycle, with 0.1% of noise, so that all modes are
used. Each case runs in a process of its own. It needs Linux or macOS, and room for the file twice.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np

CASES = ("imports", "fit", "reduce", "encode", "forecast", "fit in memory", "reduce in memory", "cluster")


def write_pulse(path: Path, states: int, snapshots: int) -> None:
    """Row by row, since a child's peak memory counts that of this process too."""
    angle = np.linspace(0, 2 * np.pi, states, endpoint=False, dtype=np.float32)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(states + 7 * snapshots, np.float32)
    header = {"descr": "<f4", "fortran_order": False, "shape": (snapshots, states)}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for row, t in enumerate(np.linspace(0, 50, snapshots).tolist()):
            pulse = np.exp((1 + 8 * 2.0 ** (-t / 3)) ** -0.5 * np.cos(angle - t))
            stream.write((pulse + noise[7 * row :][:states]).data)


def passes(file: Path, workers: int) -> float:
    """The seconds that compressing the file takes on so many worker processes."""
    from distributed import Client, LocalCluster

    from biortho import read_snapshots
    from biortho.coordinates.scaling import choose_scaling
    from biortho.coordinates.space import Coordinates

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        client.run(lambda: import_module("biortho.coordinates.streaming").__name__)
        data = read_snapshots(file, time_axis="rows", max_memory=1, lazy=True).values
        rows, began = np.arange(len(data)), time.perf_counter()
        Coordinates.of(data, rows, choose_scaling(data, rows), 64)
        return time.perf_counter() - began


def run_case(case: str, folder: Path, effort: str) -> str:
    """Do one case in this process, and say how it went."""
    import biortho
    from biortho.cli.main import main
    from biortho.training import Execution

    file, out = folder / "pulse.npy", folder / case
    if case == "cluster":
        one, two = (passes(file, workers) for workers in (1, 2))
        return f"{one:.0f} s on one worker, {two:.0f} s on two: {one / two:.2f} times as fast"
    if case == "fit in memory":
        return f"error {biortho.fit(np.load(file), 2, effort=effort).errors.held_out:.3g}"
    if case == "reduce in memory":
        quiet = Execution()
        result = biortho.reduce(np.load(file), 2, dt=1, effort=effort, execution=quiet)
        return f"error {result.chosen.validation_error**0.5:.3g}"
    if case == "imports":
        small = np.load(file, mmap_mode="r")[:40, :: -(-np.load(file, mmap_mode="r").shape[1] // 20)]
        biortho.fit(small.copy(), 2, steps=1, members=1)
        return "a fit of 20 entries"
    steps = len(np.load(file, mmap_mode="r")) // 4
    words = {
        "fit": ["fit", file, "--latent", 2, "--effort", effort, "--out", out],
        "reduce": ["reduce", file, "--latent", 2, "--dt", 1, "--effort", effort, "--out", out],
        "encode": ["encode", folder / "fit/model.safetensors", file, "--out", folder / "codes.npy"],
        "forecast": [
            "forecast",
            folder / "reduce/rom.safetensors",
            file,
            "--steps",
            steps,
            "--out",
            f"{out}.npy",
        ],
    }[case]
    if main(
        [*map(str, words), "--time-axis", "rows", "--max-memory", str(file.stat().st_size // 2), "--quiet"]
    ):
        sys.exit(f"biortho {case} failed")
    if case in ("encode", "forecast"):
        return f"{steps + 1:,} states written" if case == "forecast" else ""
    results = json.loads((out / "results.json").read_text())
    if case == "reduce":
        return f"error {results['held_out_errors']['biortho']:.3g}"
    return f"error {results['errors']['held_out']:.3g}; POD's {results['pod_errors']['held_out']:.3g}"


def measured(case: str, folder: Path, effort: str) -> str:
    """A row of the table."""
    command = [sys.executable, __file__, "--case", case, "--folder", str(folder), "--effort", effort]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"the case {case!r} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    seconds, cpu = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    return f"| {case} | {seconds:.0f} | {cpu:.0f} | {peak:.2f} | {lines[-1]} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--states", type=int, default=200_000)
    parser.add_argument("--snapshots", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    parser.add_argument("--effort", choices=("quick", "full"), default="quick")
    parser.add_argument("--tiny", action="store_true", help="one small case, in this process")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        print(run_case(args.case, args.folder, args.effort))
        return
    states, snapshots = (40, 40) if args.tiny else (args.states, args.snapshots)
    print(f"{states:,} entries and {snapshots:,} snapshots: {4e-9 * states * snapshots:.2g} GB\n")
    print("| Case | Seconds | CPU seconds | Peak, GB | Result |\n|---|---:|---:|---:|---|")
    with tempfile.TemporaryDirectory() as name:
        write_pulse(Path(name) / "pulse.npy", states, snapshots)
        if args.tiny:
            print(f"| imports | | | | {run_case('imports', Path(name), args.effort)} |")
        for case in () if args.tiny else args.only:
            print(measured(case, Path(name), args.effort), flush=True)


if __name__ == "__main__":
    main()
