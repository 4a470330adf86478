"""Time and memory of reading a folder with one file per step, beside a bare NumPy loop over the same files.

python benchmarks/read_folder.py [--steps 250 1000 4000] [--entries 10000]
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from biortho.io.snapshots import read_snapshots


def seconds(read) -> float:
    """The least processor time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def measure(steps: int, entries: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"step{step}.npy") for step in range(steps)]
        for step, file in enumerate(files):
            np.save(file, np.sin(step + np.arange(entries)))
        ours = seconds(lambda: read_snapshots(folder))
        bare = seconds(lambda: np.stack([np.load(file) for file in files]))
        tracemalloc.start()
        size = read_snapshots(folder).values.nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return (
        f"| {steps:,} | {size / 1e6:.0f} | {1e3 * ours / steps:.2f} | {ours / bare:.1f} | {peak / size:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[250, 1000, 4000])
    parser.add_argument("--entries", type=int, default=10_000, help="values in each step")
    args = parser.parse_args()
    print("| Steps | MB | ms per step | Time over a bare NumPy loop's | Peak memory over the result's |")
    print("|---|---|---|---|---|")
    for steps in args.steps:
        print(measure(steps, args.entries))


if __name__ == "__main__":
    main()
