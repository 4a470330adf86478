"""The protocol: all arms get the same starts and batches, and both methods the same recipe and rates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any, Protocol

import numpy as np

from biortho.experiments.report import Report
from biortho.models import ProjAE, Samples
from biortho.models.layers import METHODS
from biortho.models.losses import Loss
from biortho.training import Execution, Member, Recipe, Run, train_ensemble


class Case(Protocol):
    """A problem to compare on. Only `measure` and `describe` may read its test data.

    Attributes:
        measures: the title of each figure that `measure` returns. The first, "error", ranks the methods.
        baseline: the name of a model that is not trained, and its figures.
    """

    title: str
    loss: Loss
    training: Samples
    validation: Samples
    measures: dict[str, str]
    baseline: tuple[str, dict[str, float]]

    def start(self, method: str, seed: int) -> ProjAE: ...

    def score(self, run: Run) -> float:
        """The error on the validation data, by which rates and models are chosen."""

    def finish(self, model: ProjAE) -> ProjAE:
        """The trained model as it is measured and saved."""

    def measure(self, model: ProjAE) -> dict[str, float]: ...

    def good_error(self, best_error: float) -> float:
        """The largest error of a good seed, given the least error of any seed."""

    def describe(self, report: Report, models: dict[str, ProjAE]) -> None:
        """Add what the chosen models look like."""


@dataclass(frozen=True, eq=False)
class Entry:
    """A run with its validation score, which is infinite if the run diverged."""

    run: Run
    score: float

    @property
    def rate(self) -> float:
        return self.run.member.recipe.rate


@dataclass(frozen=True, eq=False)
class Outcome:
    """All runs of one method.

    Attributes:
        tuned: the seeds at the learning rate with the lowest median score, with their test figures.
        chosen: the run with the lowest score at any rate, with its finished `model` and test `figures`.
    """

    entries: list[Entry]
    tuned: dict[Entry, dict[str, float]]
    chosen: Entry
    model: ProjAE
    figures: dict[str, float]

    @property
    def rate(self) -> float:
        return next(iter(self.tuned)).rate

    def values(self, name: str) -> list[float]:
        """One test figure of every seed at the tuned rate."""
        return [figures[name] for figures in self.tuned.values()]

    def by_rate(self) -> dict[float, list[Entry]]:
        return _by_rate(self.entries)

    def time_to(self, loss: float) -> tuple[float, float]:
        """The median steps and seconds until a validation loss. Infinite if most seeds miss it."""
        times = [entry.run.history.first_below(loss) or (math.inf, math.inf) for entry in self.tuned]
        return median(steps for steps, _ in times), median(seconds for _, seconds in times)

    @property
    def score(self) -> float:
        """The median validation error at the tuned rate."""
        return median(entry.score for entry in self.tuned)

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "seed": entry.run.member.seed,
                "optimizer": entry.run.member.recipe.optimizer,
                "rate": entry.rate,
                "validation_error": entry.score,
                "test": self.figures if entry is self.chosen else self.tuned.get(entry),
                "constraint_error": entry.run.constraint_error,
                "failure": entry.run.failure,
                "backend": entry.run.backend,
                "history": entry.run.history,
            }
            for entry in self.entries
        ]


# The outcome of each method under each optimizer.
Arms = dict[str, dict[str, Outcome]]


def run_arms(
    case: Case, searches: Mapping[Recipe, Sequence[float]], seeds: int, seed: int, execution: Execution
) -> Arms:
    """Train every seed by both methods, with each recipe at each of its rates. Validation data chooses."""
    # The arms alternate, so that a change in the machine's load slows all alike.
    members = [
        Member(case.start(method, own_seed), replace(recipe, rate=rate), own_seed)
        for own_seed in np.random.SeedSequence(seed).generate_state(seeds).tolist()
        for recipe, rates in searches.items()
        for rate in rates
        for method in METHODS
    ]
    label = f"training {len(members)} networks"
    runs = train_ensemble(members, case.loss, case.training, case.validation, execution, label)
    arms: Arms = {}
    for optimizer in (recipe.optimizer for recipe in searches):
        own = [run for run in runs if run.member.recipe.optimizer == optimizer]
        arms[optimizer] = {method: _judge(case, own[k :: len(METHODS)]) for k, method in enumerate(METHODS)}
    return arms


def run_comparison(
    case: Case, recipe: Recipe, rates: Sequence[float], seeds: int, seed: int, execution: Execution
) -> dict[str, Outcome]:
    """The same for one recipe."""
    return run_arms(case, {recipe: rates}, seeds, seed, execution)[recipe.optimizer]


def best_optimizers(arms: Arms) -> dict[str, str]:
    """For each method, the optimizer with the lowest median error on the validation data."""
    return {method: min(arms, key=lambda optimizer: arms[optimizer][method].score) for method in METHODS}


def _judge(case: Case, runs: list[Run]) -> Outcome:
    def figures(entry: Entry) -> dict[str, float]:
        if entry.run.failure:
            return dict.fromkeys(case.measures, math.inf)
        return case.measure(case.finish(entry.run.model))

    entries = [Entry(run, math.inf if run.failure else case.score(run)) for run in runs]
    at_best_rate = min(_by_rate(entries).values(), key=lambda group: median(entry.score for entry in group))
    tuned = {entry: figures(entry) for entry in at_best_rate}
    chosen = min(entries, key=lambda entry: (entry.score, entry.run.validation_loss))
    return Outcome(
        entries, tuned, chosen, case.finish(chosen.run.model), tuned.get(chosen) or figures(chosen)
    )


def _by_rate(entries: Iterable[Entry]) -> dict[float, list[Entry]]:
    groups: dict[float, list[Entry]] = {}
    for entry in sorted(entries, key=lambda entry: entry.rate):
        groups.setdefault(entry.rate, []).append(entry)
    return groups
