"""Training one cell of the table, choosing its models on validation data, and testing them."""

import time
from dataclasses import dataclass
from typing import Any

import torch

from biortho.dynamics import Trajectories, VortexShedding
from biortho.dynamics.vortex import DataSets
from biortho.experiments.reproduce.protocol import ROMS, Cell, Protocol
from biortho.experiments.vortex_metrics import LATE, manifold_error, prediction_error
from biortho.models import Samples
from biortho.training import Execution, Recipe, Run, train_ensemble

SYSTEM = VortexShedding()


@dataclass(frozen=True)
class SeedErrors:
    """One network: each ROM's prediction error on validation data, and the encoder ROM's on test data."""

    seed: int
    failure: str | None
    validation_loss: float
    validation: dict[str, float]
    manifold: float
    prediction: float
    late: float


@dataclass(frozen=True)
class SelectedErrors:
    """The test errors of the network that was best for one ROM on validation data."""

    seed: int
    manifold: float
    prediction: float
    late: float
    blown_up: int  # test trajectories
    surviving: float  # the prediction error on the others


@dataclass(frozen=True)
class CellResult:
    recipe: Recipe
    seeds: list[SeedErrors]
    chosen: dict[str, SelectedErrors]
    training_seconds: float


def run_cell(
    cell: Cell, data: DataSets, protocol: Protocol, execution: Execution
) -> tuple[CellResult, dict[str, Any]]:
    """The cell's figures, and the model that each ROM chose."""
    training = _samples(cell, protocol, data.training, offset=0)
    validation = _samples(cell, protocol, data.validation, offset=1)
    members = protocol.members(cell.model, training)
    began = time.perf_counter()
    runs = train_ensemble(
        members, protocol.loss(cell.loss, SYSTEM), training, validation, execution, cell.label
    )
    seconds = time.perf_counter() - began

    seeds = [_measure(run, data) for run in runs]
    best = {rom: runs[best_seed(seeds, rom)] for rom in ROMS}
    chosen = {rom: _test(run, rom, data.test) for rom, run in best.items()}
    return CellResult(members[0].recipe, seeds, chosen, seconds), {
        rom: run.model for rom, run in best.items()
    }


def best_seed(seeds: list[SeedErrors], rom: str) -> int:
    """The index of the best forecaster of the validation data. If all blow up, that of the lowest loss."""
    return min(range(len(seeds)), key=lambda i: (seeds[i].validation[rom], seeds[i].validation_loss))


def _samples(cell: Cell, protocol: Protocol, trajectories: Trajectories, offset: int) -> Samples:
    loss = protocol.loss(cell.loss, SYSTEM, offset)
    if cell.loss == "rvp":
        return loss.samples(trajectories, whole_trajectories=protocol.full)
    return loss.samples(trajectories)


def _fast(run: Run) -> Any:
    if run.backend == "torch":
        return run.model
    from biortho.training.engines.compiled_model import CompiledModel

    return CompiledModel(run.model)


def _measure(run: Run, data: DataSets) -> SeedErrors:
    model, validation, test = _fast(run), data.validation, data.test
    # A forecast's cost hardly depends on the number of trajectories, so both sets go in one batch.
    starts, count = torch.cat([validation.x[:, 0], test.x[:, 0]]), len(validation.x)
    encoder = ROMS["encoder"](model, SYSTEM).forecast(starts, test.dt, test.steps).x
    decoder = ROMS["decoder"](model, SYSTEM).forecast(starts[:count], test.dt, test.steps).x
    return SeedErrors(
        run.member.seed,
        run.failure,
        run.validation_loss,
        {
            "encoder": prediction_error(encoder[:count], validation),
            "decoder": prediction_error(decoder, validation),
        },
        manifold_error(model, SYSTEM),
        prediction_error(encoder[count:], test),
        prediction_error(encoder[count:], test, after=LATE),
    )


def _test(run: Run, rom: str, test: Trajectories) -> SelectedErrors:
    model = _fast(run)
    forecast = ROMS[rom](model, SYSTEM).forecast(test.x[:, 0], test.dt, test.steps)
    kept = ~forecast.blew_up
    return SelectedErrors(
        run.member.seed,
        manifold_error(model, SYSTEM),
        prediction_error(forecast.x, test),
        prediction_error(forecast.x, test, after=LATE),
        int(forecast.blew_up.sum()),
        prediction_error(forecast.x[kept], Trajectories(test.t, test.x[kept])),
    )
