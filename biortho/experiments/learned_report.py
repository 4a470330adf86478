"""The report of `biortho reduce FILE`: held-out forecasts beside the truth and the best cheap candidate."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.linalg

from biortho.dynamics.integrate import Trajectories
from biortho.experiments import learned_figures
from biortho.experiments.learned_figures import Outcome
from biortho.experiments.report import Report
from biortho.reduction.history.records import with_states
from biortho.reduction.learned.route import LearnedReduction
from biortho.reduction.task import Task
from biortho.rom.learned import ExtrapolationWarning, LearnedROM

OURS = "biortho"
_SHOWN_ENTRIES, _SAMPLES = 3, 200
_DISTINCT = 1e-3  # Of the largest signal: what a further one must add to those that are shown.


def describe(
    name: str, notes: Sequence[str], task: Task, result: LearnedReduction
) -> tuple[dict[str, Any], Report]:
    """The content of results.json, and the page."""
    rom = result.rom
    page = Report(f"biortho reduce: {name}")
    page.text(" ".join(notes))
    page.table("Candidates", *result.table())
    page.text(
        "These are the mean squared errors of forecasts from several starts, relative to the data's own."
    )
    for text in (*result.notes, result.verdict()):
        page.finding(text)
    if result.orders:
        page.figure(*learned_figures.orders(result.orders, rom.latent_size))

    page.heading("Held-out forecasts")
    errors = _add_forecasts(page, task, result)

    page.heading("Dynamics")
    items = [with_states(item, rom.history) if rom.history else item for item in task.trajectories]
    page.figure(*learned_figures.phase_portrait(rom, items))
    if result.backbones:
        page.figure(*learned_figures.backbones(result.backbones))
    for line in rom.equations(named=True).splitlines():
        page.text(line)
    results = {
        "verdict": result.verdict(),
        "dynamics": rom.field.name,
        "equations": rom.equations(12, named=True).splitlines(),
        "dt": task.dt,
        "held_out_errors": errors,
        "candidates": [asdict(candidate) for candidate in result.candidates],
        "notes": result.notes,
        "constraint_error": result.model.constraint_error(),
        "backbones": [{key: own.tolist() for key, own in asdict(mode).items()} for mode in result.backbones],
        "orders": {str(order): error for order, error in (result.orders or {}).items()},
    }
    return results, page


def _add_forecasts(page: Report, task: Task, result: LearnedReduction) -> dict[str, float]:
    """The table and the figures of the held-out forecasts. Returns each method's error."""
    assert result.validated is not None
    roms = {OURS: result.validated} | dict([result.baseline] if result.baseline else [])
    states = [item.x[0].numpy() for item in task.trajectories]
    mean = np.sum([x.sum(0) for x in states], axis=0) / sum(map(len, states))
    items = [_within(item, result.horizon) for item in result.held_out]
    entries = _distinct_entries(items[0].x[0, :, : len(mean)].numpy())
    outcomes = [_outcome(task, item, roms, mean, entries) for item in items]
    errors = {method: float(np.mean([own.error(method) for own in outcomes])) for method in roms}

    rows = [[method, result.rom.latent_size, error] for method, error in errors.items()]
    page.table("Held-out error ‖X − forecast‖ / ‖X − mean‖", ["", "order", "error"], rows)
    page.text(
        "Each forecast starts from the first held-out snapshot, by a model that was not trained on these "
        "data. They did choose its kind." + " The baseline is the best cheap candidate." * (len(roms) > 1)
    )
    worst = int(np.argmax([outcome.error(OURS) for outcome in outcomes]))
    labels = [task.layout.label(entry) if task.layout else f"[{entry}]" for entry in entries]
    noun = "state" if task.compression is None else "POD coordinate "
    labels = [noun * label.startswith("[") + label for label in labels]
    which = "the held-out data" if len(items) == 1 else "the held-out trajectory with the largest error"
    which += ", at entries that vary much and unlike each other" * (len(entries) < len(mean))
    page.figure(*learned_figures.forecasts(outcomes[worst], labels, which))
    if task.layout:
        item = items[worst]
        truth, ours = item.x[0, :, : len(mean)].numpy(), _forecast(result.validated, item)
        if picture := learned_figures.field(task.layout, item.t.numpy(), truth, ours):
            page.figure(*picture)
    page.figure(*learned_figures.errors(outcomes))
    return errors


def _within(item: Trajectories, horizon: float | None) -> Trajectories:
    """Chaos can be forecast only so far."""
    count = len(item.t) if horizon is None else round(horizon / item.dt) + 1
    u = None if item.u is None else item.u[:, :count]
    return replace(item, t=item.t[:count], x=item.x[:, :count], u=u, u_midpoint=None)


def _distinct_entries(x: np.ndarray) -> np.ndarray:
    """All of a few. Otherwise the one that varies most, and then each that those before explain least."""
    if x.shape[1] <= _SHOWN_ENTRIES + 1:
        return np.arange(x.shape[1])
    samples = x[np.random.default_rng(0).permutation(len(x))[:_SAMPLES]]
    triangle, order = scipy.linalg.qr(samples - samples.mean(0), mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))[:_SHOWN_ENTRIES]
    return order[: np.count_nonzero(sizes >= _DISTINCT * sizes[0])]


def _outcome(
    task: Task, item: Trajectories, roms: dict[str, LearnedROM], mean: np.ndarray, entries: np.ndarray
) -> Outcome:
    def squares(states: np.ndarray) -> np.ndarray:
        return np.square(states).sum(1) if task.weights is None else task.weights.squared_norms(states)

    # A window of past samples begins with the present outputs.
    truth, shown, errors = item.x[0, :, : len(mean)].numpy(), {}, {}
    outside = 0 if task.compression is None else task.compression.outside[task.compression.rows_of(truth)]
    spread = (squares(truth - mean) + outside).mean() or 1.0
    for method, rom in roms.items():
        with np.errstate(over="ignore", invalid="ignore"):  # The baseline may blow up.
            states = _forecast(rom, item)
            errors[method] = np.sqrt((squares(states - truth) + outside) / spread)
        shown[method] = states[:, entries]
    return Outcome(item.t.numpy(), truth[:, entries], shown, errors)


def _forecast(rom: LearnedROM, item: Trajectories) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        return rom.forecast(item.x[:, 0], rom.dt, item.steps, item.u, q=item.q).y[0].numpy()
