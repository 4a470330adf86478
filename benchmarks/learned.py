"""Forecasts from snapshots alone: `biortho.reduce` beside its rivals, and its cost as the data grow.

pip install -e ".[benchmarks]"
python benchmarks/learned.py --wake-file vonKarman_a.dat
python benchmarks/learned.py --cost
"""

import argparse
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import biortho
from biortho.dynamics import Burgers, GinzburgLandau, VortexShedding, simulate
from biortho.training import Execution

NOISE = 0.01


@dataclass(frozen=True)
class Data:
    """Trajectories (K, N, n). Forecasts from `starts` are compared with `test`, which has no added noise."""

    training: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    starts: np.ndarray
    dt: float
    order: int


def divided(x, training, validation, dt, order):
    parts = np.split(np.asarray(x), [training, training + validation])
    return Data(*parts, parts[2][:, 0], dt, order)


def wake_model():
    starts = np.random.default_rng(0).uniform(-1, 1, (62, 3))
    return divided(simulate(VortexShedding(), starts, 0.1, 200).x, 24, 8, 0.1, 2)


def ginzburg_landau():
    size, phase = np.random.default_rng(0).random((2, 56))
    return divided(GinzburgLandau().impulse_responses(size * np.exp(2j * np.pi * phase)).x, 20, 6, 0.5, 4)


def burgers():
    system = Burgers(256)
    return divided(system.simulate(system.random_initial_conditions(56), 0.02, 75).x, 20, 6, 0.02, 3)


def cylinder(path):
    data = biortho.read_snapshots(path)
    parts = np.split(data.values[None], [len(data.values) * 3 // 5, len(data.values) * 4 // 5], axis=1)
    return Data(*parts, parts[2][:, 0], float(np.diff(data.times).mean()), 2)


def noisy(data):
    """White noise of 1% of the entries' deviation from their means, in all that a method gets to see."""
    generator, size = np.random.default_rng(1), NOISE * np.sqrt(data.training.var((0, 1)).mean())
    seen = {name: getattr(data, name) for name in ("training", "validation", "starts")}
    return replace(data, **{name: x + size * generator.standard_normal(x.shape) for name, x in seen.items()})


def ours(data, options):
    from learned_peers import mean_error

    result = biortho.reduce(
        data.training, data.order, dt=data.dt, validation=data.validation, execution=Execution(), **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        states = result.rom.forecast(data.starts, data.dt, data.test.shape[1] - 1).x.numpy()
    return mean_error(states, data.test), result.chosen.name


def timed(method, *arguments):
    start = time.perf_counter()
    return *method(*arguments), time.perf_counter() - start


def compare(sets, efforts):
    from learned_peers import PEERS, linear_floor, tuned

    names = [*(f"biortho, {effort}" for effort in efforts), *PEERS]
    print(f"| Data | Order | {' | '.join(names)} | Floor of a linear basis | Ratio | Dynamics chosen |")
    print("|---" * (len(names) + 5) + "|")
    ratios = []
    for label, make in sets.items():
        clean = make()
        for name, data in ((label, clean), (f"{label}, 1% noise", noisy(clean))):
            own = [timed(ours, data, options) for options in efforts.values()]
            others = [timed(tuned, package, data) for package in PEERS]
            ratios.append(min(error for error, _, _ in others) / own[0][0])
            cells = [f"{error:.2g} ({seconds:.0f} s)" for error, _, seconds in own + others]
            cells = [
                name,
                str(data.order),
                *cells,
                f"{linear_floor(data):.2g}",
                f"{ratios[-1]:.2g}",
                own[0][1],
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nRatio: geometric mean {np.exp(np.log(ratios).mean()):.2g}, least {min(ratios):.2g}")


def spirals(count, length):
    """Slow spirals onto the wake model's limit cycle, as fields with a shift mode and harmonics."""
    radius, phase = np.random.default_rng(0).random((2, count))
    start = 10 ** (radius - 3) * np.exp(2j * np.pi * phase)
    system, dt = VortexShedding(mu=0.05, a=-0.05, epsilon=1), 300 / length
    x = simulate(system, np.c_[start.real, start.imag, np.zeros(count)], dt, length - 1).x.numpy()
    place, shift = np.linspace(0, 20, 200), x[..., 2:]
    wave = (x[..., :1] + 1j * x[..., 1:2]) * np.exp(-1j * place - ((place - 12 + 5 * shift) / 5) ** 2)
    return 1 + (wave + 0.2 * wave**2 + 0.05 * wave**3).real + shift * np.exp(-(((place - 5) / 4) ** 2)), dt


def cost():
    biortho.reduce(spirals(2, 600)[0][:, :30], 2, dt=1, execution=Execution())  # Compiles the kernel.
    seconds = []
    for count, length in ((10, 1200), (100, 1200), (10, 12_000)):
        x, dt = spirals(count, length)
        start = time.perf_counter()
        result = biortho.reduce(x, 2, dt=dt, execution=Execution())
        seconds.append(time.perf_counter() - start)
        size, ratio = f"{count} trajectories of {length:,} snapshots", seconds[-1] / seconds[0]
        print(f"{size}: {seconds[-1]:.0f} s, {ratio:.1f} times the first. {result.verdict()}", flush=True)


def main():
    sets = {"Wake model": wake_model, "Ginzburg-Landau": ginzburg_landau, "Burgers": burgers}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--wake-file", type=Path, help="vonKarman_a.dat, from pysindy's examples")
    parser.add_argument("--only", choices=[*sets, "Cylinder"], nargs="+", help="data sets (all)")
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    parser.add_argument("--cost", action="store_true", help="time reduce on ever more data instead")
    args = parser.parse_args()
    if args.tiny:
        x = simulate(VortexShedding(), np.random.default_rng(0).uniform(-1, 1, (4, 3)), 0.1, 12).x
        return compare({"Wake model": lambda: divided(x, 2, 1, 0.1, 2)}, {"hurried": {"time_limit": 0.1}})
    if args.cost:
        return cost()
    if args.wake_file:
        sets["Cylinder"] = partial(cylinder, args.wake_file)
    return compare(
        {name: make for name, make in sets.items() if name in (args.only or sets)},
        {"full": {}, "quick": {"effort": "quick"}},
    )


if __name__ == "__main__":
    main()
