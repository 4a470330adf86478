"""Time and memory to place 16 sensors among 100,000 entries from 1,000 snapshots, and to estimate a state."""

import argparse
import resource
import time
import timeit

import numpy as np

import biortho

SHAPE, SAMPLES, COUNT = (250, 400), 1000, 16


def plumes(shape, samples):
    """A spot that moves and breathes. Its 1,000 states need all the modes that the estimator allows."""
    y, x = (np.linspace(0, 1, length) for length in shape)
    states = np.empty((samples, *shape))
    for state, t in zip(states, np.linspace(0, 20, samples), strict=True):
        width = 0.1 + 0.02 * np.sin(3 * t)
        np.outer(
            np.exp(-(((y - 0.5 - 0.3 * np.sin(t)) / width) ** 2)),
            np.exp(-(((x - 0.5 - 0.3 * np.cos(0.7 * t)) / width) ** 2)),
            state,
        )
    return states.reshape(samples, -1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few small snapshots")
    tiny = parser.parse_args().tiny
    data, count = (plumes((3, 4), 6), 2) if tiny else (plumes(SHAPE, SAMPLES), COUNT)
    noise = 0.01 * np.linalg.norm(data) / np.sqrt(data.size)
    model = biortho.fit(data[:: 1 if tiny else 5], latent=1 if tiny else 3, effort="quick").model
    start = time.perf_counter()
    sensors = biortho.place_sensors(model, data, count=count, noise=noise)
    print(f"| Step | Cost |\n|---|---|\n| placing | {time.perf_counter() - start:.1f} s |")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"| peak memory, with {data.nbytes / 1e9:.1f} GB of snapshots | {peak:.2f} GB |")

    readings = data[::10, sensors.rows]
    readings = readings + noise * np.random.default_rng(0).standard_normal(readings.shape)
    for label, size, call in (
        ("one at a time", len(readings), lambda: [sensors.estimate(one)[0] for one in readings]),
        ("in a batch", len(readings), lambda: sensors.estimate(readings)),
        ("with standard deviations", 10, lambda: sensors.estimate(readings[:10], return_std=True)),
    ):
        print(
            f"| an estimate, {label} | {1e3 * min(timeit.repeat(call, number=1, repeat=5)) / size:.2f} ms |"
        )


if __name__ == "__main__":
    main()
