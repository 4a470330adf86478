"""Time and memory to place 16 sensors among 100,000 entries from 1,000 snapshots, and to estimate a state."""

import resource
import time
import timeit

import numpy as np

import biortho

SHAPE, SAMPLES, COUNT = (250, 400), 1000, 16


def plumes():
    """A spot that moves and breathes. Its 1,000 states need all the modes that the estimator allows."""
    y, x = (np.linspace(0, 1, length) for length in SHAPE)
    states = np.empty((SAMPLES, *SHAPE))
    for state, t in zip(states, np.linspace(0, 20, SAMPLES), strict=True):
        width = 0.1 + 0.02 * np.sin(3 * t)
        np.outer(
            np.exp(-(((y - 0.5 - 0.3 * np.sin(t)) / width) ** 2)),
            np.exp(-(((x - 0.5 - 0.3 * np.cos(0.7 * t)) / width) ** 2)),
            state,
        )
    return states.reshape(SAMPLES, -1)


def main():
    data = plumes()
    noise = 0.01 * np.linalg.norm(data) / np.sqrt(data.size)
    model = biortho.fit(data[::5], latent=3, steps=2000, members=1).model
    start, processor = time.perf_counter(), time.process_time()
    sensors = biortho.place_sensors(model, data, count=COUNT, noise=noise)
    print(
        f"placing: {time.perf_counter() - start:.1f} s, {time.process_time() - processor:.1f} s of processor"
    )
    print(f"peak memory, with the {data.nbytes / 1e9:.1f} GB of snapshots:", end=" ")
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

    readings = data[::10, sensors.rows] + noise * np.random.default_rng(0).standard_normal(
        (SAMPLES // 10, COUNT)
    )
    for label, count, call in (
        ("one at a time", len(readings), lambda: [sensors.estimate(one)[0] for one in readings]),
        ("in a batch", len(readings), lambda: sensors.estimate(readings)),
        ("with standard deviations", 10, lambda: sensors.estimate(readings[:10], return_std=True)),
    ):
        print(f"an estimate, {label}: {1e3 * min(timeit.repeat(call, number=1, repeat=5)) / count:.2f} ms")


if __name__ == "__main__":
    main()
