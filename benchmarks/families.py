"""`fit` beside kernel regression, a quadratic manifold, a plain autoencoder and, from parameters, EZyRB.

    python benchmarks/families.py [FOLDER] [--only NAME ...] [--plain] [--tiny]

FOLDER holds the four public files. All methods get the same snapshots, and rivals are tuned on some of them.
A family is tested on new parameter values, and a file on every fifth snapshot. With noise, the input is noisy
and the error is the distance from the clean state.
"""

import argparse
import importlib.util
import itertools
import time
import warnings
from pathlib import Path

import field_families
import numpy as np
import torch
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import biortho
from biortho.coordinates.splits import split_snapshots
from biortho.models import ReconstructionLoss, Samples, StandAE
from biortho.training import Recipe, train

FILES = ("burgers_shock.mat", "NLS.mat", "vonKarman_a.dat", "data_driven_heat.h5")
# The number of solves or of runs.
COUNTS = {"blob": 600, "pulse": 600, "front": 600, "plume": 24, "burgers": 16, "blocks": 100, "stack": 100}
NOISE = 0.01
KERNELS = (
    lambda d: np.exp(-(d**2)),
    lambda d: 1 / np.sqrt(1 + d**2),
    lambda d: (1 + d + d**2 / 3) * np.exp(-d),
)
RIDGES = 10.0 ** np.arange(-15, 2)
# The kernel regression is tuned on at most so many snapshots, and then fitted to all.
TUNING_POINTS = 700


def relative(found, x):
    return float(np.linalg.norm(found - x) / np.linalg.norm(x))


def pod(x):
    mean = x.mean(0)
    _, values, modes = np.linalg.svd(x - mean, full_matrices=False)
    return mean, modes[values > 1e-13 * values[0]]


def kernel_regression(x, validation, latent):
    """From the leading POD coordinates, raw or whitened, with the best kernel, length and ridge."""
    both = np.vstack([x, validation])
    mean, modes = pod(both)
    few = x[np.random.default_rng(0).permutation(len(x))[:TUNING_POINTS]]
    c, wanted = ((states - mean) @ modes.T for states in (few, validation))
    spread, trials = c[:, :latent].std(0), []
    for kernel, unit, length in itertools.product(KERNELS, (spread, spread[0]), 2.0 ** np.arange(-3, 4)):
        z, new = c[:, :latent] / unit / length, wanted[:, :latent] / unit / length
        values, vectors = np.linalg.eigh(kernel(cdist(z, z)))
        left, right = kernel(cdist(new, z)) @ vectors, vectors.T @ c
        for ridge in RIDGES:
            miss = np.linalg.norm(left / (values.clip(0) + ridge) @ right - wanted)
            trials.append((miss, kernel, modes[:latent].T / unit / length, ridge))
    _, kernel, encoder, ridge = min(trials, key=lambda trial: trial[0])
    z = both @ encoder
    weights = np.linalg.solve(kernel(cdist(z, z)) + ridge * np.eye(len(z)), both - mean)
    return lambda new: kernel(cdist(new @ encoder, z)) @ weights + mean


def quadratic_manifold(x, validation, latent):
    """The greedy choice of modes by Schwerdtner and Peherstorfer (2024), with the best ridge."""
    both = np.vstack([x, validation])
    mean, modes = pod(both)

    def fitted(states, chosen, ridge):
        def features(c):
            return np.stack(
                [c[:, a] * c[:, b] for a, b in itertools.combinations_with_replacement(chosen, 2)], 1
            )

        kept, c = np.isin(np.arange(len(modes)), chosen), states
        gram = features(c).T @ features(c)
        weights = np.linalg.solve(
            gram + ridge * np.trace(gram) * np.eye(len(gram)), features(c).T @ (c * ~kept)
        )
        return lambda new: new * kept + features(new) @ weights

    c, wanted, chosen = (x - mean) @ modes.T, (validation - mean) @ modes.T, []
    for _ in range(latent):
        options = [[*chosen, mode] for mode in range(min(len(modes), 30)) if mode not in chosen]
        chosen = min(options, key=lambda option: relative(fitted(c, option, 1e-10)(c), c))
    ridge = min(RIDGES[3:], key=lambda ridge: relative(fitted(c, chosen, ridge)(wanted), wanted))
    project = fitted(np.vstack([c, wanted]), chosen, ridge)
    return lambda new: project((new - mean) @ modes.T) @ modes + mean


def autoencoder(x, validation, latent, steps):
    """An unconstrained GELU network on up to 64 POD coordinates, at the better of two learning rates."""
    mean, modes = pod(x)
    modes, scale = modes[:64], np.sqrt(x.var(0).sum())
    data = [Samples(torch.tensor((states - mean) @ modes.T / scale)) for states in (x, validation)]
    size = len(modes)
    start = StandAE([size, min(size, 32), min(size, 32), min(size, 16), latent], seed=0, dtype=torch.float64)
    recipes = (Recipe(steps=steps, rate=rate, batch_size=128, warmup=0) for rate in (3e-3, 1e-2))
    runs = [train(start, ReconstructionLoss(), *data, recipe) for recipe in recipes]
    model = min(runs, key=lambda run: run.validation_loss).model
    return lambda new: model((new - mean) @ modes.T / scale).detach().numpy() @ modes * scale + mean


def radial_basis(q, x, rows):
    """POD with the SciPy interpolant that does best on the `rows`, and EZyRB with the same settings."""
    (mean, modes), others, trials = pod(x), np.setdiff1d(np.arange(len(x)), rows), []
    c = (x - mean) @ modes.T
    options = [{"kernel": kernel, "epsilon": 1} for kernel in ("thin_plate_spline", "cubic", "quintic")]
    options += [
        {"kernel": kernel, "epsilon": size}
        for kernel, size in itertools.product(
            ("gaussian", "inverse_multiquadric", "multiquadric"), 2.0 ** np.arange(-2, 5)
        )
    ]
    for option, smoothing in itertools.product(options, (1e-12, 1e-8, 1e-4)):
        found = RBFInterpolator(q[others], c[others], smoothing=smoothing, **option)(q[rows])
        trials.append((np.linalg.norm(found - c[rows]), option, smoothing))
    _, option, smoothing = min(trials, key=lambda trial: trial[0])
    if importlib.util.find_spec("ezyrb") is None:
        interpolant = RBFInterpolator(q, c, smoothing=smoothing, **option)
        return lambda new: interpolant(new) @ modes + mean
    from ezyrb import POD, RBF, Database, ReducedOrderModel

    rom = ReducedOrderModel(Database(q, x), POD("svd", rank=-1), RBF(smooth=smoothing, **option)).fit()
    return lambda new: np.asarray(rom.predict(new))


def measured(make, given, wanted):
    """A cell of the table: the error of the map that `make` returns, and the processor seconds to make it."""
    began = time.process_time()
    apply = make()
    return f"{relative(apply(given), wanted):.1e} ({time.process_time() - began:.0f} s)"


def reconstruction(model):
    return lambda new: model(new).detach().numpy()


def compression_row(name, fit, x, validation, latent, given, wanted, args):
    methods = [
        lambda: reconstruction(fit().model),
        lambda: kernel_regression(x, validation, latent),
        lambda: quadratic_manifold(x, validation, latent),
        lambda: autoencoder(x, validation, latent, 20 if args.tiny else 10_000),
        *[lambda: reconstruction(fit(closed=False).model)] * args.plain,
    ]
    print(
        f"| {name} | {latent} |",
        " | ".join(measured(method, given, wanted) for method in methods),
        "|",
        flush=True,
    )


def file_rows(path, args):
    clean = biortho.read_snapshots(path).values
    split = split_snapshots(len(clean), regular=True)
    for noise in (0, NOISE):
        x = clean + noise * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).normal(size=clean.shape)
        training, validation, held_out = (x[rows] for rows in split)

        def fit(x=x, **options):
            return biortho.fit(x, 2, split=split, **options)

        name = f"`{path.name}`" + f", {noise:.0%} noise" * bool(noise)
        compression_row(name, fit, training, validation, 2, held_out, clean[split.held_out], args)


def family_rows(name, args):
    """Prints the row of compression, and returns that of prediction."""
    q, x = field_families.sample(name, 20 if args.tiny else COUNTS[name], seed=0)
    new_q, new = field_families.sample(
        name, 4 if args.tiny else 12 if x.ndim == 3 else 200, seed=1, margin=0.05
    )
    flat, wanted, latent = x.reshape(-1, x.shape[-1]), new.reshape(-1, x.shape[-1]), q.shape[1] + x.ndim - 2
    split = split_snapshots(len(flat), [x.shape[1]] * len(x) if x.ndim == 3 else None)
    tuning, results = np.r_[split.validation, split.held_out], []

    def fit(**options):
        options = options or {"q": q, "effort": "quick" if args.tiny else "full"}
        results.append(biortho.fit(list(x) if x.ndim == 3 else x, latent, **options))
        return results[-1]

    label = f"{name}, {len(x)} {'runs' if x.ndim == 3 else 'solves'}"
    compression_row(label, fit, flat[split.training], flat[tuning], latent, wanted, wanted, args)

    def with_time(values):
        times = field_families.TIMES
        return values if x.ndim == 2 else np.c_[values.repeat(len(times), 0), np.tile(times, len(values))]

    states, errors = results[0].predict(new_q, return_error=True)
    rival = measured(lambda: radial_basis(with_time(q), flat, tuning), with_time(new_q), wanted)
    return f"| {label} | {relative(states, new):.1e} | {np.sqrt(np.mean(errors**2)):.1e} | {rival} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=[*FILES, *COUNTS], default=[*FILES, *COUNTS])
    parser.add_argument("--plain", action="store_true", help="also the plain networks, fit(closed=False)")
    parser.add_argument("--tiny", action="store_true", help="one small family")
    args = parser.parse_args()
    columns = ["Data", "Latent", "`fit`", "Kernel regression", "Quadratic manifold", "Autoencoder"]
    columns += ["Plain networks"] * args.plain
    print("|", " | ".join(columns), "|\n|" + "---|" * len(columns))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for name in FILES if args.folder and not args.tiny else ():
            if name in args.only:
                file_rows(args.folder / name, args)
        names = ["pulse"] if args.tiny else [name for name in COUNTS if name in args.only]
        predictions = [family_rows(name, args) for name in names]
    print("\n| From parameters | `predict` | Its estimate | POD with radial basis functions |")
    print("|---|---|---|---|")
    print("\n".join(predictions))


if __name__ == "__main__":
    main()
