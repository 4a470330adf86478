"""Programs written against the second release, 2eef1e9. It ran them to write the fixtures, as the tests do.

They stand for users' code, so they keep that release's import paths and arguments.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas
import torch

import biortho
from biortho.cli.main import main
from biortho.dynamics import ThreeStateToy
from biortho.models import ReconstructionLoss, Samples
from biortho.reduction import ForecastError, refine
from biortho.rom import ExtrapolationWarning, pod
from biortho.training import Execution, Recipe, train

FIXTURES = Path(__file__).parent / "fixtures"
DT = 0.25
ROMS = ["linear", "polynomial", "network", "driven"]
TRAININGS = [f"{backend}-{rule}" for backend in ("torch", "kernel") for rule in ("adam", "muon", "lbfgs")]
REDUCE = ["reduce", "decay.csv", "--latent", "2", "--dynamics", "polynomial", "--out", "folder", "--quiet"]
_DRIVEN, _SENSORS = ["forecast", "driven.safetensors", "driven.csv"], ["estimate", "sensors.safetensors"]
# Each writes the file that it is named after.
COMMANDS = {
    "own-inputs.csv": [*_DRIVEN, "--start", "3", "--steps", "4"],
    "constants.csv": [*_DRIVEN, "--steps", "4", "--inputs", "0.1", "--parameters", "1.2", "--dt", "0.1"],
    "forecast.npy": ["forecast", "linear.safetensors", "decay.csv", "--steps", "4"],
    "codes.npy": ["encode", "layout.safetensors", "fields.npz"],
    "learned-codes.npy": ["encode", "linear.safetensors", "decay.csv"],
    "estimated.csv": [*_SENSORS, "readings.csv"],
}


def load(name):
    return biortho.load(FIXTURES / f"{name}.safetensors")


def flat(*arrays):
    return np.concatenate([torch.as_tensor(array).detach().double().numpy().ravel() for array in arrays])


def projection_outputs(model):
    x = torch.linspace(-0.3, 0.4, 2 * model.widths[0], dtype=model.dtype).reshape(2, -1)
    q = torch.full((2, 1), 1.1, dtype=model.dtype) if model.parameter_size else None
    z = model.encode(x, q)
    return flat(z, model.decode(z, q))


def rom_outputs(rom):
    """Forecasts at the data's step and at a longer one, from a start near the data and one far from it."""
    starts = np.array([[0.5, 0.0, 0.25], [0.0, 3.0, 0.0]])
    u, q = (np.linspace(0, 0.2, 7)[:, None], [1.1]) if rom.input_size else (None, None)
    parts = [rom.rhs([[0.1, -0.2]], u if u is None else u[1], q), [rom.dt], projection_outputs(rom.model)]
    for dt in (DT, 3 * DT):
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            forecast = rom.forecast(starts, dt, 6, u, q=q)
        parts += [forecast.t, forecast.z, forecast.x, forecast.y, forecast.blew_up, forecast.left_region]
    return flat(*parts)


def sensor_outputs(sensors):
    readings = np.array([[0.3, -0.1], [np.nan, 0.2], [40.0, -40.0]])
    return flat(sensors.rows, *sensors.estimate(readings, return_std=True, return_flags=True))


def layout_text(layout):
    variables = [(variable.name, variable.shape, variable.axes) for variable in layout.variables]
    return repr((layout.shape, variables, np.flatnonzero(layout.mask).tolist()))


def run_command(name, folder):
    """The numbers that a command writes, after the header if they have one."""
    command, model, file, *flags = COMMANDS[name]
    paths = str(FIXTURES / model), str(FIXTURES / file)
    assert main([command, *paths, *flags, "--out", str(folder / name), "--quiet"]) == 0
    if name.endswith(".npy"):
        return "", np.load(folder / name)
    table = pandas.read_csv(folder / name)
    return ",".join(table.columns), table.to_numpy(float)


def run_training(name, folder):
    backend, optimizer = name.split("-")
    x = torch.from_numpy(biortho.read_snapshots(FIXTURES / "fields.npz", variable="u,v").values)
    recipe = Recipe(optimizer=optimizer, steps=8, validate_every=2, warmup=0)
    execution = Execution(backend=backend, progress=False, checkpoints=folder, checkpoint_seconds=0)
    data = Samples(x[:30]), Samples(x[30:])
    return train(load("layout"), ReconstructionLoss(), *data, recipe, seed=3, execution=execution)


def run_refinement(folder):
    """The step of `reduce` with equations that keeps checkpoints."""
    system = ThreeStateToy()
    training = system.impulse_responses([0.5, 1.0])
    execution = Execution(backend="torch", progress=False, checkpoints=folder, checkpoint_seconds=0)
    error = ForecastError(system, training, substeps=2, execution=execution)
    return refine(load("refinement-start"), error, iterations=4, execution=execution)


def refinement_start():
    return pod(ThreeStateToy().impulse_responses([0.5, 1.0]).x, 2)
