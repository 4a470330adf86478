"""Sensors under 1% noise: `place_sensors` beside python-sensors, and the R₁,₂ encoder beside Q-DEIM's.

    pip install -c constraints.txt ".[benchmarks]"
    python benchmarks/sensors.py FOLDER

FOLDER holds the public files that docs/fitting.md names. Errors are on the snapshots that `fit` holds out.
"""

import argparse
import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg
from pysensors import SSPOR
from pysensors.basis import SVD, RandomProjection
from pysensors.optimizers import QR, TPGR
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


def sensor_errors(task, model, study, noise):
    """For each count: ours, the coverage, Q-DEIM's rows under our estimator, and python-sensors."""
    seen = task.data[task.split.seen]
    modes = np.linalg.svd(seen - seen.mean(0), full_matrices=False)[2]
    for wanted in COUNTS:
        count = min(wanted, seen.shape[1])
        error, coverage, _ = study.quality(biortho.place_sensors(model, seen, count=count, noise=noise))
        pivots = scipy.linalg.qr(modes[:count], mode="r", pivoting=True)[1][:count]
        rows, estimate = tuned_peer(task, count, noise)
        yield count, error, coverage, study.posterior_error(pivots), study.error(estimate, rows)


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
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--checkpoints", type=Path, help="a folder that keeps the trained models between runs"
    )
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="pysensors|sklearn")
    execution = Execution(checkpoints=args.checkpoints)
    sets = {name: biortho.read_snapshots(args.folder / name).values for name in FILES}
    sets["vortex merger"] = vortex_merger().reshape(-1, 64 * 64)

    sensors, encoders = [], []
    for name, data in sets.items():
        task, noise = prepare(data, LATENT, optimizer="muon"), NOISE * np.sqrt(np.mean(data**2))
        model = biortho.fit(data, LATENT, execution=execution).model
        study = NoisyStudy(task, model, Placing(np.full(data.shape[1], noise)), "auto", 0)
        sensors.append(list(sensor_errors(task, model, study, noise)))
        for count, error, coverage, q_deim, peer in sensors[-1]:
            print(
                f"{name:20} {count:2} sensors: {error:.5f}, covering {coverage:.1%}; "
                f"Q-DEIM's rows {q_deim:.5f}; python-sensors {peer:.5f}"
            )
        for count, *errors in encoder_errors(task, study, noise, execution):
            encoders.append(errors)
            shown = (
                "encoders of R₁,₂ {:.5f}, Q-DEIM {:.5f}, secants {:.5f}; posterior from R₁,₂'s rows {:.5f}"
            )
            print(f"{name:20} {count:2} rows:", shown.format(*errors), flush=True)

    _, ours, _, q_deim, peer = np.transpose(sensors, (2, 0, 1))
    print(f"\nGeometric means at {COUNTS} sensors")
    print("  python-sensors over ours:", gmean(peer / ours).round(2))
    print("  Q-DEIM's rows over ours:", gmean(q_deim / ours).round(2))
    r12, q_deim, secants, posterior = gmean(encoders)
    print(f"Encoders over R₁,₂'s: Q-DEIM {q_deim / r12:.2f}, secants {secants / r12:.2f}")
    print(f"  R₁,₂'s encoder over the posterior estimate from its rows: {r12 / posterior:.2f}")


if __name__ == "__main__":
    main()
