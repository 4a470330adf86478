"""Trying a list of candidates, cheapest first, and choosing among them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
import torch

from biortho.errors import InputError
from biortho.optim.base import NonFiniteGradientError
from biortho.search.budget import EFFORTS, Budget
from biortho.search.candidates import Candidate, error_text

Model = TypeVar("Model")
Result = TypeVar("Result")

NUMERICAL_FAILURES = (
    ArithmeticError,
    MemoryError,
    NonFiniteGradientError,
    np.linalg.LinAlgError,
    torch.linalg.LinAlgError,
)


@dataclass(frozen=True, eq=False)
class Trial(Generic[Model]):
    """A model that was tried, and its line in the table.

    Attributes:
        score: what the choice goes by, usually the validation error. It is infinite for a rejected model.
    """

    candidate: Candidate
    model: Model
    score: float


@dataclass(frozen=True)
class Entry(Generic[Model]):
    """A method in the list of a search.

    Attributes:
        cost: roughly its seconds on one core, estimated from the problem's sizes.
        run: starts, refines and judges a model. It may start from the search's earlier trials. It returns
            only a `Candidate` to say why it has no model, and None if it has nothing to add to those trials.
    """

    name: str
    cost: float
    run: Callable[[], Trial[Model] | Candidate | None]


class Search(Generic[Model]):
    """Runs entries while the budget lasts, and keeps what they found.

    Args:
        margin: the share by which a later, costlier model must beat the best so far.
        floor: scores below this count as equal, so that the earliest exact model wins.

    Attributes:
        trials: the models, in the order in which they were tried.
        candidates: their lines in the table, among those of the entries that gave no model.

    Example:
        >>> search = Search(Budget("quick"))
        >>> search.run([Entry("mean", 0.1, lambda: Trial(Candidate("mean", 0.2, 0.3), "a model", 0.3))])
        >>> search.best().model
        'a model'
    """

    def __init__(self, budget: Budget, margin: float = 0.0, floor: float = 0.0) -> None:
        self.budget, self._margin, self._floor = budget, margin, floor
        self.trials: list[Trial[Model]] = []
        self.candidates: list[Candidate] = []
        self._allowance = EFFORTS[budget.effort]

    def run(self, entries: Iterable[Entry[Model]]) -> None:
        """Try the entries, cheapest first. Until one gives a usable model, the budget stops none of them.

        Raises:
            KeyboardInterrupt: on Ctrl-C, only if there is no usable model yet.
        """
        for entry in sorted(entries, key=lambda entry: entry.cost):
            if self.leader is not None and (entry.cost > self._allowance or self.budget.expired()):
                return
            started = self.budget.seconds
            outcome = self.attempt(entry.name, entry.run)
            if outcome is None:
                continue
            self._allowance -= entry.cost
            line = outcome if isinstance(outcome, Candidate) else outcome.candidate
            line = replace(line, seconds=self.budget.seconds - started)
            self.candidates.append(line)
            if isinstance(outcome, Trial):
                self.trials.append(replace(outcome, candidate=line))
            remarks = filter(None, (error_text(line.validation_error), line.note))
            self.budget.announce(f"{line.name}: {', '.join(remarks)}")

    def attempt(self, name: str, work: Callable[[], Result]) -> Result | None:
        """The result of `work`, or None with a line in the table if it fails numerically or is interrupted.

        Work after the choice, such as training the winner on all the data, goes through this too.
        """
        try:
            with np.errstate(all="ignore"):  # A poor candidate may overflow, which its errors then show.
                return work()
        except NUMERICAL_FAILURES as error:
            self.candidates.append(Candidate(name, note=f"dropped: {str(error) or type(error).__name__}"))
        except KeyboardInterrupt:
            if self.leader is None:
                raise
            self.budget.interrupted = True
            self.candidates.append(Candidate(name, note="interrupted"))
        return None

    @property
    def leader(self) -> Trial[Model] | None:
        """The best usable trial so far, if there is one."""
        leader, bar = None, math.inf
        for trial in self.trials:
            if (score := max(trial.score, self._floor)) < bar:
                leader, bar = trial, (1 - self._margin) * score
        return leader

    def best(self, advice: str = "") -> Trial[Model]:
        """The leader.

        Raises:
            InputError: if no candidate is usable. The message says why of each, and ends with `advice`.
        """
        if (leader := self.leader) is None:
            reasons = (f"{c.name}: {c.note or error_text(c.validation_error)}" for c in self.candidates)
            raise InputError(f"No candidate is usable ({'; '.join(reasons)}). {advice}".strip())
        return leader
