"""Every way to choose rows, at several counts, each refitted alike from one dense model."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from biortho.errors import InputError
from biortho.models.projae import ProjAE
from biortho.sensing.path import PenaltyPath, follow_path
from biortho.sensing.placement import Planner
from biortho.sensing.refit import BlindRowsError, refit
from biortho.sensing.selection import candidate_rows, choose_rows, exchanged, secant_rows
from biortho.sensing.snapshots import Snapshots
from biortho.sensing.sparse_encoder import CANDIDATES, SECANT_SURPLUS, default_recipes, path_starts
from biortho.training.recipe import Execution, Recipe

DENSE, OURS, PLAIN, Q_DEIM = "dense", "R₁,₂ + exchange", "R₁,₂", "Q-DEIM"
PENALTY_NAMES = {"r12": PLAIN, "group-lasso": "group lasso", "l1": "ℓ¹"}
_CHOICE_NAMES = {"q-deim": Q_DEIM, "grid": "coarse grid", "random": "random"}
METHODS = (OURS, PLAIN, *_CHOICE_NAMES.values(), "group lasso", "ℓ¹")
FROM_SECANTS, SECANTS = "R₁,₂ from secants", "secants"
UNDER_NOISE = (*METHODS, FROM_SECANTS, SECANTS)


@dataclass(frozen=True)
class Settings:
    """The command's options. `effort` multiplies every number of training steps."""

    rows: int
    method: str
    effort: float
    seed: int
    optimizer: str = "adam"

    def scaled(self, recipe: Recipe) -> Recipe:
        return replace(recipe, steps=max(1, round(self.effort * recipe.steps)))


@dataclass
class Entry:
    """One refit. Without a model, `failure` says why. The study fills in `errors`, on held-out data."""

    method: str
    rows: Tensor
    model: ProjAE | None = None
    validation_loss: float = float("inf")
    failure: str | None = None
    errors: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class RowComparison:
    """`dense` has had the same refit as the entries, so that the extra steps do not flatter them."""

    rows: int
    counts: list[int]
    dense: Entry
    entries: dict[tuple[str, int], Entry]
    paths: list[PenaltyPath]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(method for method, _ in self.entries))

    def best_penalized(self, count: int) -> Entry:
        """The one of the R₁,₂ penalty's models that the validation loss prefers."""
        names = (name for name in (OURS, PLAIN, FROM_SECANTS) if name in self.methods)
        return min((self.entries[name, count] for name in names), key=lambda entry: entry.validation_loss)

    @property
    def chosen(self) -> Entry:
        entry = self.best_penalized(self.rows)
        if entry.model is None:
            raise InputError(f"no sparse encoder was found: {entry.failure}")
        return entry

    def measure(self, errors: Callable[[ProjAE], dict[str, float]]) -> None:
        for entry in (self.dense, *self.entries.values()):
            if entry.model is not None:
                entry.errors = errors(entry.model)


def compare_rows(
    snapshots: Snapshots,
    path_snapshots: Snapshots,
    recipe: Recipe,
    settings: Settings,
    execution: Execution,
    planner: Planner | None = None,
) -> RowComparison:
    """Refit on `snapshots` by `recipe`. The paths train on `path_snapshots`, whose loss may be cheaper.

    With a `planner`, the secant rows join in: as a choice, and as the start of a path.
    """
    seed, quiet = settings.seed, replace(execution, progress=False)
    fewest = max(snapshots.model.widths[1], len(snapshots.fixed))
    most = min(len(snapshots.allowed), 3 * settings.rows // 2)
    counts = sorted({fewest, (fewest + settings.rows) // 2, settings.rows, most})
    pool, secants = candidate_rows(snapshots, max(CANDIDATES, 2 * most)), None
    if planner is not None:
        pool, secants = path_starts(
            pool, secant_rows(planner, snapshots, max(SECANT_SURPLUS * settings.rows, most))
        )

    walking = settings.scaled(default_recipes(snapshots.noise is not None, settings.optimizer)[1])
    walk = partial(follow_path, path_snapshots, counts=counts, recipe=walking, seed=seed, execution=quiet)
    walks = {name: partial(walk, pool, penalty) for penalty, name in PENALTY_NAMES.items()}
    if secants is not None:
        walks[FROM_SECANTS] = partial(walk, secants, "r12")
    paths = dict(zip(walks, in_threads(list(walks.values()), execution, "penalty paths"), strict=True))
    choices = {(name, count): path.rows[count] for name, path in paths.items() for count in counts}
    for count in counts:
        choices[OURS, count] = exchanged(snapshots, choices[PLAIN, count], pool)
        choices |= {
            (name, count): rows for name, rows in untrained_choices(snapshots, count, seed, planner).items()
        }

    def entry(method: str, rows: Tensor) -> Entry:
        try:
            result = refit(snapshots, rows, settings.scaled(recipe), seed, quiet)
        except BlindRowsError as error:
            return Entry(method, rows, failure=str(error))
        return Entry(method, rows, result.model, result.validation_loss, result.run.failure)

    keys = [(method, count) for method in (METHODS if planner is None else UNDER_NOISE) for count in counts]
    jobs = [partial(entry, DENSE, snapshots.rows), *(partial(entry, key[0], choices[key]) for key in keys)]
    dense, *entries = in_threads(jobs, execution, "refits")
    return RowComparison(
        settings.rows,
        counts,
        dense,
        dict(zip(keys, entries, strict=True)),
        [paths[name] for name in PENALTY_NAMES.values()],
    )


def untrained_choices(
    snapshots: Snapshots, count: int, seed: int, planner: Planner | None
) -> dict[str, Tensor]:
    """The rows of the methods that need no path, and so can be fewer than the outer layer is wide."""
    choices = {name: choose_rows(key, snapshots, count, seed) for key, name in _CHOICE_NAMES.items()}
    return choices if planner is None else choices | {SECANTS: secant_rows(planner, snapshots, count)}


def in_threads(jobs: Sequence[Callable[[], Any]], execution: Execution, label: str) -> list[Any]:
    """Each job trains on samples of its own, so they cannot be one ensemble. The kernels run side by side."""
    pool = ThreadPoolExecutor(execution.workers or 1)
    try:
        futures = [pool.submit(job) for job in jobs]
        with Progress(console=Console(stderr=True), disable=not execution.progress) as bar:
            return [future.result() for future in bar.track(futures, description=label)]
    finally:
        pool.shutdown(cancel_futures=True)
