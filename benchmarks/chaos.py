"""Forecasts of chaos at order 10: `biortho.reduce` beside cubic operator inference, on Kuramoto-Sivashinsky.

python benchmarks/chaos.py --dt 0.25 1
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import opinf

import biortho
from biortho.training import Execution

LENGTH, POINTS, STEP = 22, 64, 0.125
PENALTIES = 10.0 ** np.arange(-5, 0.1, 0.5)
LOST = 0.5  # A forecast is valid until its error is this share of the attractor's standard deviation.


def kuramoto_sivashinsky(seed, count, dt, spin_up=250):
    """Snapshots of u_t = −u u_x − u_xx − u_xxxx, by the ETDRK4 scheme of Cox and Matthews (2002)."""
    k = 2 * np.pi * np.fft.rfftfreq(POINTS, LENGTH / POINTS)
    rate = STEP * (k**2 - k**4)
    whole, half = np.exp(rate), np.exp(rate / 2)
    # Means over a circle around each rate avoid the cancellation near zero.
    z = rate[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    halfway, first, middle, last = (
        STEP * weight.mean(1).real
        for weight in (
            np.expm1(z / 2) / z,
            (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )

    def advection(v):
        return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    v, snapshots = np.fft.rfft(0.3 * np.random.default_rng(seed).standard_normal(POINTS)) * (k > 0), []
    for _ in range((count + round(spin_up / dt)) * round(dt / STEP)):
        n0 = advection(v)
        n1 = advection(a := half * v + halfway * n0)
        n2 = advection(half * v + halfway * n1)
        n3 = advection(half * a + halfway * (2 * n2 - n0))
        v = whole * v + first * n0 + 2 * middle * (n1 + n2) + last * n3
        snapshots.append(np.fft.irfft(v))
    return np.array(snapshots[:: round(dt / STEP)][-count:])


def stretches(record, length, count):
    return np.array([record[k : k + length] for k in np.linspace(0, len(record) - length, count).astype(int)])


def valid_time(states, truth, dt):
    valid = np.linalg.norm(states - truth, axis=2) < LOST * np.sqrt(truth.var((0, 1)).sum())
    return dt * np.cumprod(valid, axis=1).sum(1).mean()


def ours(record, order, dt, **options):
    result = biortho.reduce(record, order, dt=dt, execution=Execution(), **options)
    return lambda starts, length: result.rom.forecast(starts, dt, length - 1).x.numpy(), result.chosen.name


def cubic_inference(record, order, dt, penalties=PENALTIES):
    """opinf's cubic, in discrete or continuous time. The last fifth chooses, and then joins the training."""
    mean = record.mean(0)
    modes = opinf.basis.PODBasis(num_vectors=order).fit((record - mean).T).entries
    scale = np.sqrt(record.var(0).sum())
    z, split = ((record - mean) @ modes).T / scale, len(record) * 4 // 5
    quadratic_terms, cubic_terms = order * (order + 1) // 2, order * (order + 1) * (order + 2) // 6

    def fitted(z, continuous, penalty, share):
        diagonal = penalty * np.repeat([1e-3, share, 1], [1 + order, quadratic_terms, cubic_terms])
        kind = opinf.models.ContinuousModel if continuous else opinf.models.DiscreteModel
        model = kind("cAHG", solver=opinf.lstsq.TikhonovSolver(diagonal, method="normal"))
        model.fit(*((z, opinf.ddt.ddt_uniform(z, dt, order=6)) if continuous else (z[:, :-1], z[:, 1:])))
        substeps = int(np.ceil(dt / 0.5))

        def step(z, h=dt / substeps):
            for _ in range(substeps):
                k1 = model.rhs(0, z)
                k2 = model.rhs(0, z + h / 2 * k1)
                k3 = model.rhs(0, z + h / 2 * k2)
                z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + model.rhs(0, z + h * k3))
            return z

        def forecast(starts, length):
            path = [((starts - mean) @ modes).T / scale]
            while len(path) < length:
                path.append(step(path[-1]) if continuous else model.rhs(path[-1]))
            return mean + scale * np.transpose(path, (2, 0, 1)) @ modes.T

        return forecast

    held = stretches(record[split:], min(round(100 / dt), (len(record) - split) // 2), 20)

    def validation(settings):
        return valid_time(fitted(z[:, :split], *settings)(held[:, 0], held.shape[1]), held, dt)

    best = max(product((False, True), penalties, (0.1, 1)), key=validation)
    return fitted(z, *best), f"{'continuous' if best[0] else 'discrete'}, penalty {best[1]:.1g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dt", type=float, nargs="+", default=[0.25], help="times between snapshots")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    args = parser.parse_args()
    count, order, span, starts, spin_up = (100, 2, 5, 2, 5) if args.tiny else (4000, 10, 500, 40, 250)
    limit = 0.1 if args.tiny else None
    methods = {
        "biortho": partial(ours, time_limit=limit),
        "biortho, quick": partial(ours, effort="quick", time_limit=limit),
        "opinf, cubic": partial(cubic_inference, penalties=PENALTIES[-1:] if args.tiny else PENALTIES),
    }
    print("| Step | Method | Valid time | Variance over the truth's | Blow-ups | Seconds | Chosen |")
    print("|---" * 7 + "|")
    for dt in args.dt:
        record = kuramoto_sivashinsky(args.seed, count, dt, spin_up)
        unseen = kuramoto_sivashinsky(args.seed + 1, round(8 * span / dt), dt, spin_up)
        test = stretches(unseen, round(span / dt), starts)
        for name, method in methods.items():
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                start = time.perf_counter()
                forecast, chosen = method(record, order, dt)
                seconds, states = time.perf_counter() - start, forecast(test[:, 0], test.shape[1])
                bounded = np.abs(states).max((1, 2)) < 1e3
                variance = states[bounded].var((0, 1)).sum() / test.var((0, 1)).sum()
                cells = (
                    f"{valid_time(states, test, dt):.1f} | {variance:.2f} | {(~bounded).sum()} of {starts}"
                )
            print(f"| {dt:g} | {name} | {cells} | {seconds:.0f} | {chosen} |", flush=True)


if __name__ == "__main__":
    main()
