"""The protocol: all arms get the same starts and batches, and both methods the same recipe and rates."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any, Protocol

import numpy as np
from scipy.stats import rankdata

from biortho.experiments.processes import decide_on_first_process
from biortho.experiments.report import Report
from biortho.models import ProjAE, Samples
from biortho.models.layers import METHODS
from biortho.models.losses import Loss
from biortho.training import Execution, Member, Recipe, Run, train_ensemble

# The last two rates of a race meet on at least so many seeds, so that one poor start cannot decide.
_DECIDING_SEEDS = 3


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
        tuned: the seeds at the best learning rate, with their test figures. Of the rates that got every
            seed, that is the one with the lowest median score.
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

    def runners_up(self, count: int) -> list[ProjAE]:
        """The best models after the chosen one, each from a seed of its own."""
        by_seed = {self.chosen.run.member.seed: self.chosen}
        for entry in sorted(self.entries, key=lambda entry: entry.score):
            by_seed.setdefault(entry.run.member.seed, entry)
        return [entry.run.model for entry in by_seed.values()][1 : 1 + count]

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
    case: Case,
    searches: Mapping[Recipe, Sequence[float]],
    seeds: int,
    seed: int,
    execution: Execution,
    *,
    race: bool = False,
) -> Arms:
    """Train every seed by both methods, with each recipe at its rates. Validation data chooses.

    Args:
        race: after each seed, every arm drops the worse half of its rates, as in successive halving
            (Karnin, Koren and Somekh, 2013). Otherwise every rate gets every seed.
    """
    rates = {(recipe, method): list(own) for recipe, own in searches.items() for method in METHODS}
    entries: dict[tuple[Recipe, str], list[Entry]] = {arm: [] for arm in rates}
    all_seeds, done = np.random.SeedSequence(seed).generate_state(seeds).tolist(), 0
    while done < seeds:
        undecided = race and any(len(own) > 1 for own in rates.values())
        now = all_seeds[done : done + 1] if undecided else all_seeds[done:]
        for arm, entry in _train(case, rates, now, execution):
            entries[arm].append(entry)
        done += len(now)
        if undecided:
            rates = {arm: _survivors(entries[arm], done, execution) for arm in rates}
    return {
        recipe.optimizer: {method: _judge(case, entries[recipe, method]) for method in METHODS}
        for recipe in searches
    }


def run_comparison(
    case: Case, recipe: Recipe, rates: Sequence[float], seeds: int, seed: int, execution: Execution
) -> dict[str, Outcome]:
    """The same for one recipe."""
    return run_arms(case, {recipe: rates}, seeds, seed, execution)[recipe.optimizer]


def best_optimizers(arms: Arms) -> dict[str, str]:
    """For each method, the optimizer with the lowest median error on the validation data."""
    return {method: min(arms, key=lambda optimizer: arms[optimizer][method].score) for method in METHODS}


def _train(
    case: Case, rates: Mapping[tuple[Recipe, str], list[float]], seeds: list[int], execution: Execution
) -> list[tuple[tuple[Recipe, str], Entry]]:
    # The arms alternate, so that a change in the machine's load slows all alike.
    plan = [
        ((recipe, method), Member(case.start(method, seed), replace(recipe, rate=own[place]), seed))
        for seed in seeds
        for place in range(max(map(len, rates.values())))
        for (recipe, method), own in rates.items()
        if place < len(own)
    ]
    members, label = [member for _, member in plan], f"training {len(plan)} networks"
    runs = train_ensemble(members, case.loss, case.training, case.validation, execution, label)
    entries = [Entry(run, math.inf if run.failure else case.score(run)) for run in runs]
    return [(arm, entry) for (arm, _), entry in zip(plan, entries, strict=True)]


def _ranked(entries: list[Entry]) -> list[list[Entry]]:
    """The runs at each rate that has had every seed so far, from the lowest median score on."""
    groups = _by_rate(entries).values()
    seeds = max(map(len, groups))
    complete = (group for group in groups if len(group) == seeds)
    return sorted(complete, key=lambda group: median(entry.score for entry in group))


def _survivors(entries: list[Entry], seeds: int, execution: Execution) -> list[float]:
    """Rates are ranked within each seed, since seeds differ more than good rates do."""
    ranked = _ranked(entries)
    ranks = rankdata([[entry.score for entry in group] for group in ranked], axis=0).sum(1)
    count = max(math.ceil(len(ranked) / 2), 2 if seeds < _DECIDING_SEEDS else 1)
    rates = sorted(ranked[place][0].rate for place in np.argsort(ranks, kind="stable")[:count])
    # Ranks on unlike processors may round a score otherwise, and must still train the same runs.
    return decide_on_first_process(lambda: rates) if execution.distribute else rates


def _judge(case: Case, entries: list[Entry]) -> Outcome:
    def figures(entry: Entry) -> dict[str, float]:
        if entry.run.failure:
            return dict.fromkeys(case.measures, math.inf)
        return case.measure(case.finish(entry.run.model))

    tuned = {entry: figures(entry) for entry in _ranked(entries)[0]}
    chosen = min(entries, key=lambda entry: (entry.score, entry.run.validation_loss))
    return Outcome(
        entries, tuned, chosen, case.finish(chosen.run.model), tuned.get(chosen) or figures(chosen)
    )


def _by_rate(entries: Iterable[Entry]) -> dict[float, list[Entry]]:
    groups: dict[float, list[Entry]] = {}
    for entry in sorted(entries, key=lambda entry: entry.rate):
        groups.setdefault(entry.rate, []).append(entry)
    return groups
