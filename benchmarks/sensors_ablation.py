"""What the model adds to 8 sensors under 1% noise: `fit`'s model, POD in its place, and no model at all.

    python benchmarks/sensors_ablation.py [FOLDER] [--tiny]

Families are placed on 16 runs and tested on 12 new ones. The public files in FOLDER are tested on every fifth
snapshot. `place_sensors` closes the decoder of either model. With effort="quick" it uses neither.
"""

import argparse
import time
from pathlib import Path

import field_families
import numpy as np
from families import FILES, NOISE, relative

import biortho
from biortho.coordinates.splits import split_snapshots
from biortho.models import LinearProjection

COUNT = 8


def pod_model(x, latent):
    modes = np.linalg.svd(x - x.mean(0), full_matrices=False)[2][:latent].T.copy()
    model = LinearProjection.from_pair(modes, modes)
    model.center += model.center.new_tensor(x.mean(0))
    return model


def row(name, snapshots, new, latent, effort):
    x = np.vstack(snapshots)
    noise, model = NOISE * np.sqrt(np.mean(x**2)), biortho.fit(snapshots, latent, effort=effort).model
    draws, cells = noise * np.random.default_rng(0).normal(size=(20, len(new), COUNT)), []
    for own, placing in ((model, effort), (pod_model(x, latent), effort), (model, "quick")):
        began = time.process_time()
        sensors = biortho.place_sensors(own, snapshots, COUNT, noise, effort=placing)
        seconds = time.process_time() - began
        # Few states get several draws of the noise.
        readings = new[:, sensors.rows] + draws[: 1 + 300 // len(new)]
        states, deviations, _ = sensors.estimate(readings, return_std=True, return_flags=True)
        truth = np.broadcast_to(new, states.shape)
        covered = np.mean(np.abs(states - truth) < 1.96 * deviations)
        cells.append(f"{relative(states, truth):.3%}, covering {covered:.0%} ({seconds:.0f} s)")
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--tiny", action="store_true", help="a few snapshots of one run")
    args = parser.parse_args()
    print("| Data | `fit`'s model | POD as the model | No model |\n|---|---|---|---|")
    if args.tiny:
        (run,) = field_families.sample("drift", 1, seed=0)[1]
        row("drift, one run", [run[:7:2]], run[1:6:2], 1, "quick")
        return
    for name in ("burgers", "drift"):
        runs, new = field_families.sample(name, 16, seed=0)[1], field_families.sample(name, 12, 1, 0.05)[1]
        row(f"{name}, new runs", list(runs), np.vstack(new), 3, "full")
    for name in FILES if args.folder else ():
        x = biortho.read_snapshots(args.folder / name).values
        split = split_snapshots(len(x), regular=True)
        row(f"`{name}`", [x[split.seen]], x[split.held_out], 2, "full")


if __name__ == "__main__":
    main()
