"""Tracking with two noisy sensors, the filter beside filterpy's, and the cost of a step in Python and C."""

import argparse
import ctypes
import shutil
import subprocess
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import plants
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import biortho
from biortho.sensing import Tracker
from biortho.training import Execution

ORDERS = {"reactor": 4, "burgers": 4, "bistable": 2}
NOISES = 0.05, 0.2  # Shares of the states' standard deviation.
LINEAR_ORDERS, LINEAR_FACTORS = (2, 4, 8, 12), (1, 10, 100)
C_LOOP = """
#include "rom.c"
void loop(double *z, const double *u, long count) { while (count--) rom_step(z, u, 0, z); }
"""


def timed(work, repeats=1):
    """The last result, and the least CPU seconds."""
    seconds = []
    for _ in range(repeats):
        start, result = time.process_time(), work()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth - truth.mean((0, 1)))


def linear_filter(x, u, rows, noise, order, factor):
    """A Kalman filter on DMD with control, with `factor` times the noise that its residuals show."""
    center = x.mean((0, 1))
    modes = np.linalg.svd((x - center).reshape(-1, len(center)), full_matrices=False)[2][:order]
    z = (x - center) @ modes.T

    def drives(u):
        return np.concatenate([u[..., :-1, :], u[..., 1:, :], np.ones_like(u[..., 1:, :1])], -1)

    before, after = np.vstack(np.dstack([z[:, :-1], drives(u)])), np.vstack(z[:, 1:])
    weights = np.linalg.lstsq(before, after)[0]
    unresolved = (x - center - z @ modes)[..., rows].var((0, 1))

    def run(readings, u):
        peer, states = KalmanFilter(order, len(rows)), []
        peer.x, peer.P, peer.H = np.zeros(order), np.cov(after.T), modes[:, rows].T
        peer.F, peer.B = weights[:order].T, weights[order:].T
        peer.Q, peer.R = (
            factor * np.cov((after - before @ weights).T),
            np.diag(noise**2 + factor * unresolved),
        )
        for reading, drive in zip(readings, [None, *drives(u)], strict=True):
            if drive is not None:
                peer.predict(drive)
            peer.update(reading - center[rows])
            states.append(center + peer.x @ modes)
        return states

    return lambda readings, u: np.array(list(map(run, readings, u)))


def accuracy_row(name, rom, training, test, share, settings):
    (x, u), (truth, test_u), generator = training, test, np.random.default_rng(0)
    noise = share * x.std((0, 1)).mean()
    noisy, checks = (a + noise * generator.standard_normal(a.shape) for a in (truth, x[-2:]))
    single, placed = (biortho.place_sensors(model, list(x), 2, noise) for model in (rom.model, rom))

    def tracked(sensors, smooth=False):
        tracker = Tracker(rom, sensors)
        found = [tracker.run(y[:, sensors.rows], own, smooth) for y, own in zip(noisy, test_u, strict=True)]
        return np.array([track.x for track in found]), np.array([track.std for track in found])

    def validation_error(choice):
        return error(
            linear_filter(x[:-2], u[:-2], choice[0], noise, *choice[1])(checks[..., choice[0]], u[-2:]),
            x[-2:],
        )

    rows, best = min(((s.rows, each) for s in (single, placed) for each in settings), key=validation_error)
    linear, linear_seconds = timed(lambda: linear_filter(x, u, rows, noise, *best)(noisy[..., rows], test_u))
    alone, alone_seconds = timed(lambda: single.estimate(noisy[..., single.rows]))
    (states, std), seconds = timed(lambda: tracked(placed))
    cells = [
        f"{error(alone, truth):.3f} ({alone_seconds:.2f} s)",
        f"{error(linear, truth):.3f} ({linear_seconds:.2f} s, order {best[0]})",
        f"{error(states, truth):.3f} ({seconds:.2f} s)",
        f"{np.mean(np.abs(states - truth) < 1.96 * std):.0%}",
        f"{error(tracked(single)[0], truth):.3f}",
        f"{error(tracked(placed, True)[0], truth):.3f}",
    ]
    return f"| {name} | {share:.0%} | {' | '.join(cells)} |"


def filterpy_means(rom, tracker, readings, u, fx, hx):
    r = rom.latent_size
    points = MerweScaledSigmaPoints(r, alpha=1, beta=0, kappa=0)  # These are the cubature's.
    peer, means = UnscentedKalmanFilter(r, len(tracker.rows), rom.dt, hx, fx, points), []
    peer.x, peer.P = rom.errors.mean, rom.errors.covariance
    peer.Q, peer.R = rom.errors.process_noise(rom.dt), np.diag(tracker.variance)
    peer.sigmas_f = points.sigma_points(peer.x, peer.P)
    for reading in readings:
        peer.update(reading)
        means.append(peer.x)
        peer.predict(u=u)
    return np.array(means)


def speed_rows(rom, x, u, count):
    z, u, rows = rom.encode(x[0]), u[0], [x.shape[1] // 6, 2 * x.shape[1] // 3]
    tracker, readings = (
        Tracker(rom, rows, 0.05),
        rom.forecast(x[0], steps=count - 1, u=u).x[0, :, rows].numpy(),
    )
    ours, seconds = timed(lambda: tracker.run(readings, u).z, 3)
    yield f"| `track`, for each reading | {1e6 * seconds / count:.1f} | |"
    decoders = {
        "`rom.step` and `rom.decode`": lambda z: rom.decode(z)[rows],
        "`rom.step` and the tracker's compiled decoder": lambda z: tracker._observe(z[None], u[None])[0],
    }
    for name, hx in decoders.items():
        theirs, own = timed(lambda hx=hx: filterpy_means(rom, tracker, readings, u, rom.step, hx))
        note = f"{own / seconds:.0f} times as long; the codes differ by {np.abs(ours - theirs).max():.0e}"
        yield f"| filterpy, on {name} | {1e6 * own / count:.0f} | {note} |"
    substeps = int(np.ceil(rom.dt / rom.max_step - 1e-3))
    for name, call, note in (
        ("step", lambda: rom.step(z, u=u), f"{rom.dynamics.name}; RK4 steps: {substeps}"),
        ("rhs", lambda: rom.rhs(z, u), ""),
    ):
        seconds = min(timeit.repeat(call, timer=time.process_time, repeat=3, number=count))
        yield f"| `rom.{name}` | {1e6 * seconds / count:.1f} | {note} |"
    if shutil.which("cc"):
        with tempfile.TemporaryDirectory() as folder:
            biortho.export(rom, Path(folder, "rom.c"), functions=["step"])
            Path(folder, "loop.c").write_text(C_LOOP)
            subprocess.run(
                ["cc", "-O2", "-shared", "-fPIC", "loop.c", "-o", "loop.so", "-lm"], cwd=folder, check=True
            )
            loop = ctypes.CDLL(str(Path(folder, "loop.so"))).loop
        pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (z, u)]
        seconds = timed(lambda: loop(*pointers, ctypes.c_long(100 * count)), 3)[1]
        yield f"| `rom_step` in C, at `-O2` | {1e4 * seconds / count:.2f} | |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    tiny = parser.parse_args().tiny
    runs, steps, orders = (4, 30, {"bistable": 1}) if tiny else (10, 200, ORDERS)
    settings = [(2, 1)] if tiny else [(order, factor) for order in LINEAR_ORDERS for factor in LINEAR_FACTORS]
    print("| Plant | Noise | `estimate` | Linear filter | `track` | Covered | `estimate`'s rows | Smoothed |")
    print("|---" * 8 + "|")
    speeds = []
    for name, order in orders.items():
        (x, u, dt), (*test, _) = (getattr(plants, name)(runs, steps, seed) for seed in (0, 3))
        options = {"execution": Execution()} | ({"dynamics": "linear", "effort": "quick"} if tiny else {})
        rom, seconds = timed(lambda: biortho.reduce(list(x), order, dt=dt, u=list(u), **options).rom)  # noqa: B023
        for share in NOISES[tiny:]:
            print(
                accuracy_row(f"{name}, order {order} ({seconds:.0f} s)", rom, (x, u), test, share, settings),
                flush=True,
            )
        speeds = speeds or list(speed_rows(rom, x[0], u[0], 10 if tiny else 500))
    print("", "| Work | µs | |", "|---|---|---|", *speeds, sep="\n")


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        main()
