"""`reduce` on a few measured signals, beside a polynomial NARX model that is tuned on validation data.

    python benchmarks/measured.py FOLDER [--only NAME ...] [--effort quick full]

FOLDER holds SNLS80mV.csv (the Silverbox, by Wigren and Schoukens), and sloshing.mat and inverted_flag.mat
(from the examples of SSMLearn). The simulated plants need no files. Seconds are those of the processor.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.io import loadmat
from scipy.signal import butter, lfilter

import biortho
from biortho.training import Execution

GIVEN = 50  # Samples of a forced test record that a model sees before it forecasts.
VALIDATED = 5000  # The most samples of a record on which the rival is tuned.


@dataclass
class Problem:
    """Records are pairs (y, u), with u None for a free response. Those are scored in `delays` coordinates."""

    training: list
    tests: list
    latent: int
    delays: int = 0
    unit: float = 1.0


def silverbox(folder):
    u, y = np.loadtxt(folder / "SNLS80mV.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    training, multisine, arrow = (
        (y[a:b], u[a:b]) for a, b in ((40650, 105712), (105712, 127400), (100, 40575))
    )
    return Problem([training], [multisine, arrow], 2, unit=1000)


def sloshing(folder):
    runs = [(y[t >= 1], None) for t, y in loadmat(folder / "sloshing.mat")["xData"]]
    return Problem([runs[0], runs[2]], [runs[1]], 2, delays=5)


def flag(folder):
    runs = [(y[0], None) for _, y in loadmat(folder / "inverted_flag.mat")["xData"]]
    return Problem(runs[:17], runs[18:], 2, delays=25)  # Row 17 repeats row 7.


def respond(rate, x, u, step, parts, limit=lambda x: x):
    """The states under inputs that are held for `parts` midpoint steps."""
    states = []
    for value in u:
        states.append(x)
        for _ in range(parts):
            x = limit(x + step * rate(x + step / 2 * rate(x, value), value))
    return np.array(states)


def noise(generator, count, cutoff):
    values = lfilter(*butter(6, cutoff), generator.standard_normal(count + 500))[500:]
    return values / values.std()


def tanks(generator, count=1024):
    """A pump fills a tank that drains into another. Both can overflow."""

    def rate(x, u):
        flow = np.sqrt(np.maximum(x, 0))
        upper = 0.04 * u - 0.047 * flow[0]
        return np.array([upper, 0.06 * flow[0] - 0.062 * flow[1] + 0.5 * max(upper, 0) * (x[0] > 9.99)])

    u = np.clip(2.8 + 0.9 * noise(generator, count, 0.03) + 0.5 * noise(generator, count, 0.11), 0.3, 7)
    x = respond(rate, np.full(2, 5.0), u, 2.0, 2, lambda x: x.clip(0, 10))
    return x[:, 1] + 0.03 * generator.standard_normal(count), u


def drives(generator, count=500):
    """A motor turns a pulley through an elastic belt. The sensor gives the speed without its sign."""

    def rate(x, u):
        return np.array([4 * (u - x[0]), 25 * x[2], 25 * (x[0] - x[1]) - 8 * x[2]])

    u = 0.4 + np.repeat(generator.choice([-1, 1], count // 5) * generator.uniform(0.2, 1.5, count // 5), 5)
    x = respond(rate, np.zeros(3), u, 0.005, 4)
    return 3 * np.abs(x[:, 1]) + 0.02 * generator.standard_normal(count), u


def simulated(plant, latent, seed, tests=3, **size):
    generator = np.random.default_rng(seed)
    records = [plant(generator, **size) for _ in range(1 + tests)]
    return Problem(records[:1], records[1:], latent)


PROBLEMS = {
    "silverbox": silverbox,
    "sloshing": sloshing,
    "flag": flag,
    "tanks": lambda _: simulated(tanks, 2, seed=100),
    "drives": lambda _: simulated(drives, 3, seed=100),
}


class Narx:
    """The next output as a polynomial of `lags` earlier ones, `gap` samples apart, and of the inputs."""

    def __init__(self, records, lags, gap, degree, ridge):
        self.name = f"{lags} lags" + f" {gap} apart" * (gap > 1) + f", degree {degree}"
        self.back, self.input_back = 1 + gap * np.arange(lags), np.arange(lags + 1)
        self.scale = np.concatenate([y for y, _ in records]).std()
        self.input_scale = records[0][1] is not None and np.concatenate([u for _, u in records]).std()
        rows = [np.arange(self.back[-1], len(y)) for y, _ in records]
        known = np.vstack([self.regressors(y, u, own) for (y, u), own in zip(records, rows, strict=True)])
        self.terms = np.array(list(combinations_with_replacement(range(known.shape[1]), degree)))
        features = np.ones((len(known), len(self.terms)))
        for factor in self.terms.T:
            features *= known[:, factor]
        wanted = np.concatenate([y[own] for (y, _), own in zip(records, rows, strict=True)])
        gram = features.T @ features + ridge * len(wanted) * np.eye(len(self.terms))
        self.weights = np.linalg.solve(gram, wanted @ features)

    def regressors(self, y, u, rows):
        inputs = [] if u is None else [u[rows[:, None] - self.input_back] / self.input_scale]
        return np.hstack([y[rows[:, None] - self.back] / self.scale, *inputs, np.ones((len(rows), 1))])

    def __call__(self, past, steps, u):
        y = np.r_[past, np.full(steps, np.nan)]
        for row in range(len(past), len(y)):
            y[row] = self.regressors(y, u, np.array([row]))[0, self.terms].prod(1) @ self.weights
            if not abs(y[row]) < 1e3 * self.scale:
                break
        return y[len(past) :]


def narx(problem, given, tiny):
    """Tuned on the forecast error of a quarter of the training data, and then fitted to all."""
    records = problem.training
    if len(records) > 1:
        training, held = [r for k, r in enumerate(records) if k % 4], records[::4]
    else:
        (y, u), cut = records[0], len(records[0][0]) - min(len(records[0][0]) // 4, VALIDATED)
        training, held = [(y[:cut][-4 * VALIDATED :], u[:cut][-4 * VALIDATED :])], [(y[cut:], u[cut:])]
    if problem.delays:
        shapes = [(k, (given - 1) // (k - 1), d) for k, d in product((2, 3, 5), (1, 3, 5, 7)) if k * d < 30]
    else:
        shapes = [(k, 1, d) for k, d in product((2, 3, 5, 8), (1, 2, 3)) if k * d < 20]
    settings = [(*shape, ridge) for shape in shapes[: 1 if tiny else None] for ridge in (1e-10, 1e-7, 1e-4)]
    errors = [np.mean(scores(problem, Narx(training, *own), held, given)) for own in settings]
    return Narx(records, *settings[np.argmin(errors)])


def scores(problem, forecast, records, given):
    """The RMS error of forced records. For free ones, mean ‖y − ŷ‖ over the largest ‖y‖, in percent."""
    found = []
    for y, u in records:
        misses = forecast(y[:given], len(y) - given, u) - y[given:]
        if problem.delays:
            norms = [np.linalg.norm(sliding_window_view(own, problem.delays), axis=1) for own in (misses, y)]
            found.append(100 * norms[0].mean() / norms[1].max())
        else:
            found.append(problem.unit * np.sqrt(np.mean(misses**2)))
    return np.nan_to_num(found, nan=np.inf, posinf=np.inf)


def last_amplitude(forecast, records, given):
    """The swing in the last quarter of the forecasts, over that of the data."""
    ends = [(forecast(y[:given], len(y) - given, u), y, len(y) // 4) for y, u in records]
    return np.mean([np.ptp(ours[-count:]) / np.ptp(y[-count:]) for ours, y, count in ends])


def ours(problem, effort, dynamics):
    y, u = [y[:, None] for y, _ in problem.training], [u for _, u in problem.training]
    options = {"effort": effort, "dynamics": dynamics, "execution": Execution()}
    result = biortho.reduce(y, problem.latent, dt=1.0, u=None if problem.delays else u, **options)

    def forecast(past, steps, u):
        return result.rom.forecast_after(past, steps, u=u).y[0, 1:, 0].numpy()

    forecast.name, forecast.length = result.chosen.name, result.rom.history.length
    return forecast


def timed(work, *arguments):
    started = time.process_time()
    return work(*arguments), time.process_time() - started


def compare(name, problem, efforts, tiny):
    dynamics = "linear" if tiny else "auto"
    methods = {f"biortho, {effort}": timed(ours, problem, effort, dynamics) for effort in efforts}
    window = max(forecast.length for forecast, _ in methods.values())
    given = max(problem.delays or GIVEN, window)
    methods["polynomial NARX"] = timed(narx, problem, given, tiny)
    for method, (forecast, seconds) in methods.items():
        errors = ", ".join(f"{error:.3g}" for error in scores(problem, forecast, problem.tests, given))
        amplitude = f"{last_amplitude(forecast, problem.tests, given):.2f}" if problem.delays else ""
        print(f"| {name} | {method} | {forecast.name} | {given} | {errors} | {amplitude} | {seconds:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", help="without it, only the simulated plants run")
    parser.add_argument("--only", nargs="+", choices=PROBLEMS)
    parser.add_argument("--effort", nargs="+", choices=("quick", "full"), default=("quick", "full"))
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    args = parser.parse_args()
    print("| Data | Method | Model | Samples given | Error of each test | Last amplitude | Seconds |")
    print("|---|---|---|---|---|---|---|")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        small = simulated(tanks, 2, seed=0, tests=1, count=300)
        if args.tiny:
            compare("tanks", small, ["quick"], tiny=True)
            return
        ours(small, "quick", "linear")  # Compiles the kernels.
        for name in args.only or (PROBLEMS if args.folder else ("tanks", "drives")):
            compare(name, PROBLEMS[name](args.folder), args.effort, tiny=False)


if __name__ == "__main__":
    main()
