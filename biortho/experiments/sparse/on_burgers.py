"""The default study: sparse encoders for Burgers' equation, and forecasts from unseen initial conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.burgers import AMPLITUDES, DRIFTS, Burgers
from biortho.dynamics.integrate import Trajectories
from biortho.experiments.report import Report
from biortho.experiments.sparse import figures, on_flow, summary, timing
from biortho.experiments.sparse.comparison import Settings, compare_rows, in_threads
from biortho.experiments.study import Study
from biortho.fitting.checks import check_latent, completed_widths
from biortho.models.initialization import initialize_from_data
from biortho.models.losses import ReconstructionLoss, RVPLoss
from biortho.models.projae import ProjAE
from biortho.rom import SparseROM, TensorROM
from biortho.sensing.refit import Refit, refit
from biortho.sensing.sparse_encoder import check_row_count, prepared
from biortho.training.recipe import Execution, Recipe

DT, STEPS = 0.025, 40
_WIDTH, _DEPTH, _MEMBERS = 16, 4, 2
_VALIDATION, _TEST = 8, 20
_GAMMA = 0.05
# The activations bend on a scale of one, and a narrow family of states must reach that far.
_MAGNIFICATION = 3
_SHAPE = Recipe(
    steps=20_000,
    rate=2e-2,
    outer_rate=0.1,
    batch_size=64,
    warmup=0,
    decay=0.8,
    betas=(0.98, 0.999),
    second_moment="scalar",
)
_DYNAMICS = replace(_SHAPE, steps=12_000, rate=5e-3, batch_size=32)
_REFIT = replace(_DYNAMICS, steps=3000, rate=1e-3)
_RECIPES = {
    "adam": (_SHAPE, _DYNAMICS, _REFIT),
    "muon": tuple(
        replace(recipe, optimizer="muon", rate=rate, outer_rate=0.5)
        for recipe, rate in ((_SHAPE, 3e-3), (_DYNAMICS, 1e-3), (_REFIT, 3e-4))
    ),
}
_MEASURES = {"forecast": "forecast error", "reconstruction": "reconstruction error"}


@dataclass(frozen=True)
class Data:
    """Training starts lie on a grid over the family. The others are random within it."""

    training: Trajectories
    validation: Trajectories
    test: Trajectories

    @classmethod
    def simulated(cls, system: Burgers, seed: int) -> "Data":
        amplitude, drift = np.meshgrid(np.linspace(*AMPLITUDES, 6), np.linspace(*DRIFTS, 7))
        unseen = system.random_initial_conditions(_VALIDATION + _TEST, seed).split([_VALIDATION, _TEST])
        starts = system.initial_conditions(amplitude.ravel(), drift.ravel()), *unseen
        return cls(*(system.simulate(x0, DT, STEPS) for x0 in starts))


def run(n: int, latent: int, widths: Sequence[int] | None, settings: Settings, study: Study) -> None:
    system = Burgers(n)
    check_latent(latent, n)
    default = summary.narrowed(
        (n, *[min(n, max(_WIDTH, latent))] * _DEPTH, latent), settings.rows, spare=_WIDTH
    )
    widths = default if widths is None else completed_widths(widths, n, latent)
    check_row_count(settings.rows, widths[1], n)
    data, loss = Data.simulated(system, settings.seed), RVPLoss(system, gamma=_GAMMA)
    note = (
        f"Burgers' equation on {n:,} points with viscosity {system.viscosity}, up to t = {DT * STEPS:g}. "
        f"Trajectories: {len(data.training.x)} to train, {_VALIDATION} to validate, {_TEST} unseen. "
        f"Widths: {', '.join(map(str, widths))}."
    )
    study.say(note)

    states, velocities = (
        partial(
            prepared,
            loss=kind,
            training=kind.samples(data.training),
            validation=kind.samples(data.validation),
        )
        for kind in (ReconstructionLoss(), loss)
    )

    shaping, dynamics, refitting = _RECIPES[settings.optimizer]

    def member(seed: int, execution: Execution) -> Refit:
        start = ProjAE(widths, settings.method, seed=seed, dtype=torch.float64)
        initialize_from_data(start, data.training.x[:, ::5].flatten(0, 1), seed=seed).scale.div_(
            _MAGNIFICATION
        )
        shaped = refit(states(start), torch.arange(n), settings.scaled(shaping), seed, execution)
        return refit(velocities(shaped.model), torch.arange(n), settings.scaled(dynamics), seed, execution)

    seeds = np.random.SeedSequence(settings.seed).generate_state(_MEMBERS).tolist()
    jobs = [partial(member, seed, replace(study.execution, progress=False)) for seed in seeds]
    dense = min(in_threads(jobs, study.execution, "dense model"), key=lambda run: run.validation_loss).model
    comparison = compare_rows(velocities(dense), states(dense), refitting, settings, study.execution)
    comparison.measure(partial(_errors, system, data.test.x))
    sparse = comparison.chosen.model
    assert sparse is not None
    study.say("Timing the forecasts.")
    timings = timing.run(system, sparse, data.training, data.validation, data.test)

    page = Report("biortho sparse: a convective flow, and Burgers' equation")
    flow = on_flow.describe(page, "full" if settings.effort >= 1 else "quick", settings.seed, study)
    page.heading("Rows for rebuilding Burgers' equation")
    page.text(f"{note} The paths train on the reconstruction loss, and the refits on the RVP loss.")
    results = summary.describe(page, comparison, _MEASURES, data.test.x[0].numpy())
    timing.describe(page, timings, latent)
    page.figure(*figures.forecast(system.grid, data.test, timings.states))
    summary.draw(page, comparison, _MEASURES, figures.Field(data.training.x[-1].numpy(), system.grid))
    study.save_model("sparse", sparse)
    study.save_model("dense", comparison.dense.model)
    study.finish(
        {**results, "flow": flow, "forecasts": timings.entries, "full_model_solvers": timings.solvers}, page
    )


@torch.no_grad()
def _errors(system: Burgers, truth: Tensor, model: ProjAE) -> dict[str, float]:
    rom = TensorROM(model, system) if model.rows is None else SparseROM(model, system)
    forecast = rom.forecast(truth[:, 0], DT, STEPS)
    return {
        "forecast": float(timing.relative_errors(forecast.x.numpy(), truth.numpy()).mean()),
        "reconstruction": float(timing.relative_errors(model(truth).numpy(), truth.numpy()).mean()),
        "blew_up": int(forecast.blew_up.sum()),
    }
