"""Forecasts of Burgers' equation by the fast ROMs, POD-Galerkin and the full model: errors and times."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

from biortho._moved import old_keywords
from biortho.dynamics.burgers import Burgers
from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError
from biortho.experiments.report import Report
from biortho.experiments.sparse.full_model import SOLVERS, loosest_tolerance
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom import EncoderROM, SparseROM, SurrogateROM, TensorROM, pod
from biortho.rom.fast import FastROM

SPARSE, GALERKIN, FULL = "sparse ROM", "POD-Galerkin", "full model"
_REPEATS = 3
_SURROGATE_TOLERANCE = 1e-2

Forecaster = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Timing:
    """Relative errors over the unseen trajectories, and the mean time for one, or why some have none."""

    mean_error: float
    worst_error: float
    seconds: float | None = None
    failure: str | None = None


@dataclass(frozen=True)
class Timings:
    """`solvers` holds each full-model solver's tolerance and its time on the validation trajectories."""

    entries: dict[str, Timing]
    states: dict[str, np.ndarray]
    solvers: dict[str, dict[str, float]]

    @property
    def best_solver(self) -> str:
        return min(self.solvers, key=lambda name: self.solvers[name]["seconds"])


def relative_errors(states: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """‖X̂ − X‖ / ‖X‖ for each trajectory, over all its times. One that was lost has an infinite error."""
    errors = np.linalg.norm(states - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return np.where(np.isnan(errors), np.inf, errors)


def run(
    system: Burgers, model: ProjAE, training: Trajectories, validation: Trajectories, test: Trajectories
) -> Timings:
    """Each forecast goes from one whole state to the whole states at all times."""
    times, truth, sparse = test.t.numpy(), test.x.numpy(), SparseROM(model, system)
    solvers = _tuned_solvers(system, sparse, validation)
    timings = Timings({}, {}, solvers)
    forecasters: dict[str, Forecaster] = {
        SPARSE: partial(_by_rk4, sparse, test),
        f"{SPARSE}, solve_ivp": partial(_by_solve_ivp, sparse, times),
        "tensor ROM": partial(_by_rk4, TensorROM(model, system), test),
    }
    try:
        surrogate = SurrogateROM(model, system, training.x, tolerance=_SURROGATE_TOLERANCE)
        forecasters["surrogate ROM"] = partial(_by_rk4, surrogate, test)
    except InputError as error:
        timings.entries["surrogate ROM"] = Timing(np.nan, np.nan, failure=str(error))
    tolerance = solvers[timings.best_solver]["tolerance"]
    forecasters[FULL] = lambda x0: SOLVERS[timings.best_solver](system, x0, times, tolerance)

    seconds = _seconds(forecasters, truth[:, 0])
    for name, forecaster in forecasters.items():
        states = np.array([forecaster(x0) for x0 in truth[:, 0]])
        timings.entries[name] = _timed(
            states, truth, seconds[name], "left the domain" if "surrogate" in name else "blew up"
        )
        if name == SPARSE:
            timings.states[name] = states
    timings.states[GALERKIN] = _galerkin(system, model.widths[-1], training, validation, test)
    timings.entries[GALERKIN] = _timed(timings.states[GALERKIN], truth, None, "blew up")
    return timings


@old_keywords(laps="timings")
def describe(page: Report, timings: Timings, latent: int) -> None:
    full, sparse, galerkin = (timings.entries[name] for name in (FULL, SPARSE, GALERKIN))
    assert full.seconds and sparse.seconds
    page.heading("Forecasts")
    page.table(
        "Forecasts from unseen initial conditions",
        ["", "mean error", "worst error", "ms per forecast", "times faster"],
        [
            [
                name,
                timed.mean_error,
                timed.worst_error,
                timed.seconds and 1e3 * timed.seconds,
                timed.seconds and full.seconds / timed.seconds,
            ]
            for name, timed in timings.entries.items()
        ],
    )
    for name, timed in timings.entries.items():
        if timed.failure:
            page.finding(f"{name}: {timed.failure}.")
    page.text(
        "A time covers one forecast from a whole state to the whole states at every output time, encoding "
        "and decoding included. The full model has the fastest of the solvers below, each at the last "
        "tolerance before it gets as accurate as the sparse ROM on the validation trajectories. POD-Galerkin "
        "is centred or not, whichever forecasts those better."
    )
    page.table(
        "Solvers of the full model",
        ["", "tolerance", "ms per forecast"],
        [[name, tried["tolerance"], 1e3 * tried["seconds"]] for name, tried in timings.solvers.items()],
        printed=False,
    )
    if sparse.failure:
        return
    page.finding(
        f"The sparse ROM forecasts with a mean error of {sparse.mean_error:.2%} (worst "
        f"{sparse.worst_error:.2%}), where POD-Galerkin of dimension {latent} has {galerkin.mean_error:.2%}. "
        f"It runs at {full.seconds / sparse.seconds:.3g} times the speed of the full model "
        f"({timings.best_solver}), whose error at its tolerance is {full.mean_error:.2%}."
    )


def _by_rk4(rom: FastROM, like: Trajectories, x0: np.ndarray) -> np.ndarray:
    return rom.forecast(x0, like.dt, like.steps).x.numpy()[0]


def _by_solve_ivp(rom: FastROM, times: np.ndarray, x0: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        solution = solve_ivp(rom.ivp_function(), times[[0, -1]], rom.encode(x0), t_eval=times, atol=1e-4)
    return rom.decode(solution.y.T) if solution.success else np.full((len(times), len(x0)), np.nan)


def _tuned_solvers(system: Burgers, rom: FastROM, validation: Trajectories) -> dict[str, dict[str, float]]:
    times, truth = validation.t.numpy(), validation.x[:3].numpy()
    error = relative_errors(np.array([_by_rk4(rom, validation, x0) for x0 in truth[:, 0]]), truth).mean()
    tolerances = {
        name: loosest_tolerance(solver, system, times, truth, error) for name, solver in SOLVERS.items()
    }
    forecasters: dict[str, Any] = {
        name: partial(solver, system, times=times, tolerance=tolerances[name])
        for name, solver in SOLVERS.items()
    }
    seconds = _seconds(forecasters, truth[:, 0])
    return {name: {"tolerance": tolerances[name], "seconds": seconds[name]} for name in SOLVERS}


def _seconds(forecasters: dict[str, Forecaster], starts: np.ndarray) -> dict[str, float]:
    """The mean over the starts of each one's best time. They take turns, so all meet the same load."""
    seconds = np.empty((_REPEATS, len(forecasters), len(starts)))
    for repeat, which, start in np.ndindex(seconds.shape):
        forecaster, began = list(forecasters.values())[which], time.perf_counter()
        forecaster(starts[start])
        seconds[repeat, which, start] = time.perf_counter() - began
    return dict(zip(forecasters, seconds.min(0).mean(1).tolist(), strict=True))


def _timed(states: np.ndarray, truth: np.ndarray, seconds: float | None, how: str) -> Timing:
    errors = relative_errors(states, truth)
    lost = int(np.isinf(errors).sum())
    return Timing(errors.mean(), errors.max(), seconds, f"{lost} of {len(errors)} {how}" if lost else None)


def _galerkin(
    system: Burgers, rank: int, training: Trajectories, validation: Trajectories, test: Trajectories
) -> np.ndarray:
    def forecast(model: LinearProjection, like: Trajectories) -> np.ndarray:
        return EncoderROM(model, system).forecast(like.x[:, 0], like.dt, like.steps).x.numpy()

    states = training.x[:, ::2].flatten(0, 1)
    models = []
    for center in (torch.zeros_like(states[0]), states.mean(0)):
        models.append(pod(states - center, rank))
        models[-1].center.copy_(center)
    best = min(
        models, key=lambda model: relative_errors(forecast(model, validation), validation.x.numpy()).mean()
    )
    return forecast(best, test)
