"""Sensors under 1% noise: `place_sensors` beside python-sensors, and the R₁,₂ encoder beside Q-DEIM's.

    pip install -c constraints.txt ".[benchmarks]"
    python benchmarks/sensors.py FOLDER [--encoders]

FOLDER holds the public files that docs/results.md names. Errors are on the snapshots that `fit` holds out.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy.stats import gmean
from vortex_merger import vortex_merger

import biortho
from biortho.experiments.sparse.comparison import Settings
from biortho.experiments.sparse.on_file import dense_model, scaled_problem
from biortho.experiments.sparse.summary import narrowed
from biortho.experiments.sparse.under_noise import NoisyStudy, Placing
from biortho.fitting.pipeline import prepare
from biortho.training import Execution

FILES = ("burgers_shock.mat", "NLS.mat", "vonKarman_a.dat", "data_driven_heat.h5")
LATENT, NOISE, COUNTS, ENCODER_COUNTS = 2, 0.01, (4, 8, 16), (8, 16)
# Noise limits the encoders long before the dense model does, so a third of its usual steps will do.
DENSE_EFFORT = 1 / 3
MODES = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32)
# Multiples of the true noise that python-sensors is told. None is its unregularized reconstruction.
TOLD = (None, 0.3, 1, 3, 10)


def tuned_peer(task, count, noise):
    """The rows and the estimator of python-sensors, with the settings that do best on validation data."""
    from pysensors import SSPOR
    from pysensors.basis import SVD, RandomProjection
    from pysensors.optimizers import QR, TPGR

    training, seen = task.data[task.split.training], task.data[task.split.seen]
    truth = np.tile(task.data[task.split.validation], (max(1, 200 // len(task.split.validation)), 1))
    draws = noise * np.random.default_rng(1).standard_normal((len(truth), count))

    def fitted(data, centred, basis, modes, optimizer):
        center = data.mean(0) * centred
        chooser = QR() if optimizer is None else TPGR(count, noise=optimizer * noise)
        model = SSPOR(basis(n_basis_modes=modes, random_state=0), chooser, n_sensors=count)
        return model.fit(data - center, quiet=True, seed=0), center

    def estimator(model, center, told):
        options = {"method": "unregularized"} if told is None else {"noise": told * noise}
        return lambda readings: model.predict(readings - center[model.selected_sensors], **options) + center

    trials = []
    sizes = sorted({min(modes, *training.shape) for modes in MODES})
    for settings in itertools.product((False, True), (SVD, RandomProjection), sizes, (None, 1, 10)):
        model, center = fitted(training, *settings)
        for told in TOLD:
            try:
                error = np.linalg.norm(
                    estimator(model, center, told)(truth[:, model.selected_sensors] + draws) - truth
                )
            except np.linalg.LinAlgError:
                continue
            trials.append((error, settings, told, model.ranked_sensors_))
    _, settings, told, ranked = min(trials, key=lambda trial: trial[0])
    # It keeps the rows that won, and its basis then gets the validation snapshots too, as our estimator does.
    model, center = fitted(seen, *settings)
    model.ranked_sensors_ = ranked
    return np.array(model.selected_sensors), estimator(model, center, told)


def sensor_errors(task, model, study, noise, tiny):
    """For each count: ours, Q-DEIM's rows under our estimator, python-sensors, our coverage and seconds."""
    seen = task.data[task.split.seen]
    modes = np.linalg.svd(seen - seen.mean(0), full_matrices=False)[2]
    for wanted in (2,) if tiny else COUNTS:
        count, began = min(wanted, seen.shape[1]), time.process_time()
        sensors = biortho.place_sensors(model, seen, count=count, noise=noise)
        seconds, (error, coverage, _) = time.process_time() - began, study.quality(sensors)
        pivots = scipy.linalg.qr(modes[:count], mode="r", pivoting=True)[1][:count]
        peer = np.nan if tiny else study.error(*reversed(tuned_peer(task, count, noise)))
        yield count, error, study.posterior_error(pivots), peer, coverage, seconds


def encoder_errors(task, study, noise, execution):
    """For each count: the R₁,₂, Q-DEIM and secant encoders, and the posterior estimate from R₁,₂'s rows."""
    for count in (count for count in ENCODER_COUNTS if count < task.widths[0]):
        narrow = replace(task, widths=narrowed(task.widths, count))
        dense = dense_model(narrow, Settings(count, "retraction", DENSE_EFFORT, 0, "muon"), execution)
        shared, lift = scaled_problem(narrow, dense, np.full(task.widths[0], noise))
        problem = shared.problem.loss, shared.problem.training, shared.problem.validation
        results = [
            biortho.sparsify(dense, *problem, count, choice=choice, noise=shared.noise, execution=execution)
            for choice in ("r12", "q-deim", "secant")
        ]
        errors = [study.encoder_errors(lift(result.model))["noisy"] for result in results]
        yield count, *errors, study.posterior_error(results[0].rows.numpy())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--encoders", action="store_true", help="also the sparse encoders, which take long")
    parser.add_argument(
        "--checkpoints", type=Path, help="a folder that keeps the trained models between runs"
    )
    parser.add_argument("--tiny", action="store_true", help="a small pulse, without python-sensors")
    args = parser.parse_args()
    execution = Execution(checkpoints=args.checkpoints)
    if args.tiny:
        sets = {"pulse": np.exp(-20 * (np.linspace(0, 1, 12) - np.linspace(0.3, 0.7, 6)[:, None]) ** 2)}
    else:
        sets = {name: biortho.read_snapshots(args.folder / name).values for name in FILES if args.folder}
        sets["vortex merger"] = vortex_merger().reshape(-1, 64 * 64)

    print("| Data | Sensors | `place_sensors` | Q-DEIM's rows | python-sensors | Covered | Seconds |")
    print("|---|---|---|---|---|---|---|")
    sensors, encoders = [], []
    for name, data in sets.items():
        task = prepare(data, LATENT, optimizer="muon", legacy=True)
        noise, effort = NOISE * np.sqrt(np.mean(data**2)), "quick" if args.tiny else "full"
        model = biortho.fit(data, LATENT, split=task.split, effort=effort, execution=execution).model
        study = NoisyStudy(task, model, Placing(np.full(data.shape[1], noise)), "auto", 0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pysensors|sklearn")
            sensors.append(list(sensor_errors(task, model, study, noise, args.tiny)))
        for figures in sensors[-1]:
            print(
                "| {} | {} | {:.3%} | {:.3%} | {:.3%} | {:.1%} | {:.0f} |".format(name, *figures), flush=True
            )
        if args.encoders:
            encoders += [(name, *figures) for figures in encoder_errors(task, study, noise, execution)]

    _, ours, q_deim, peer, _, _ = np.transpose(sensors, (2, 0, 1))
    print("\nGeometric means at each count")
    print("  python-sensors over ours:", gmean(peer / ours).round(2))
    print("  Q-DEIM's rows over ours:", gmean(q_deim / ours).round(2))
    if encoders:
        print("\n| Data | Rows | R₁,₂ | Q-DEIM | Secants | Posterior from R₁,₂'s rows |\n" + "|---" * 6 + "|")
        for figures in encoders:
            print("| {} | {} | {:.3%} | {:.3%} | {:.3%} | {:.3%} |".format(*figures))
        r12, q_deim, secants, posterior = gmean([figures[2:] for figures in encoders])
        print(f"\nEncoders over R₁,₂'s: Q-DEIM {q_deim / r12:.2f}, secants {secants / r12:.2f}")
        print(f"  R₁,₂'s encoder over the posterior estimate from its rows: {r12 / posterior:.2f}")


if __name__ == "__main__":
    main()
