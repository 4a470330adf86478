"""Time and peak memory of `biortho fit` as the states or the snapshots grow tenfold.

    python benchmarks/scaling.py [--states 100000] [--snapshots 1000] [options of biortho fit]

Each case is the whole command in a process of its own, on a float32 file of a moving, widening pulse.
It needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float
    error: float
    pod_error: float


def write_pulse(path: Path, states: int, snapshots: int) -> None:
    """Row by row, since a child's peak memory counts that of this process too."""
    grid = np.linspace(0, 1, states, dtype=np.float32)
    header = {"descr": "<f4", "fortran_order": False, "shape": (snapshots, states)}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for t in np.linspace(0, 1, snapshots).tolist():
            stream.write(np.exp(-(((grid - 0.3 - 0.4 * t) / (0.08 + 0.04 * t)) ** 2)).astype("<f4").tobytes())


def measure(states: int, snapshots: int, options: list[str]) -> Cost:
    with tempfile.TemporaryDirectory() as name:
        file, out = Path(name) / "pulse.npy", Path(name) / "out"
        write_pulse(file, states, snapshots)
        command = [sys.executable, "-m", "biortho", "fit", str(file), "--time-axis", "rows", "--latent", "2"]
        began = time.perf_counter()
        process = subprocess.Popen([*command, "--quiet", "--out", out, *options], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(f"biortho fit failed on {snapshots} snapshots of {states} states")
        results = json.loads((out / "results.json").read_text())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    errors = (results[key]["held_out"] for key in ("errors", "pod_errors"))
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak, *errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--states", type=int, default=100_000)
    parser.add_argument("--snapshots", type=int, default=1000)
    args, options = parser.parse_known_args()
    measure(50, 20, [*options, "--steps", "1"])  # Compiles the kernels.

    print("| states | snapshots | data, GB | seconds | CPU seconds | peak, GB | held-out error | POD's |")
    print("|---:" * 8 + "|")
    n, count = args.states, args.snapshots
    costs = []
    for states, snapshots in ((n // 10, count), (n, count // 10), (n, count)):
        costs.append(cost := measure(states, snapshots, options))
        print(
            f"| {states:,} | {snapshots:,} | {4e-9 * states * snapshots:.2f} | {cost.seconds:.0f} "
            f"| {cost.cpu_seconds:.0f} | {cost.gigabytes:.2f} | {cost.error:.2g} | {cost.pod_error:.2g} |",
            flush=True,
        )
    print()
    for name, smaller in zip(("states", "snapshots"), costs, strict=False):
        print(
            f"Ten times the {name}: {costs[-1].seconds / smaller.seconds:.1f} times the time, "
            f"{costs[-1].gigabytes / smaller.gigabytes:.1f} times the memory."
        )


if __name__ == "__main__":
    main()
