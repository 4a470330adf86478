"""The trials of the search without equations: how a model enters them, and what they say so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from biortho.reduction.learned import long_run
from biortho.reduction.learned.judge import Judge, Verdict
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.trainer import Trained, Trainer
from biortho.search.candidates import Candidate
from biortho.search.search import Search, Trial

UNSTABLE = "rejected: blows up from perturbed starts"
EXACT = 1e-10  # Among scores below this, the earliest and simplest candidate wins.
_CLEAR_GAIN = 0.9

Training = Callable[[Trainer, Model], Trained]


@dataclass(frozen=True, eq=False)
class Fitted:
    """A judged model, whatever became of it in the choice.

    Attributes:
        method: its family of methods.
        retrain: trains it in the same way on other data.
        cost: the estimated seconds of that.
    """

    verdict: Verdict
    method: str
    retrain: Training
    cost: float

    @property
    def degree(self) -> int:
        return self.verdict.model.degree


@dataclass(frozen=True, eq=False)
class Standings:
    """The trials of `search`.

    Attributes:
        is_wanted: whether a model is of the kind that the user asked for. Others serve only as starts.
    """

    search: Search[Fitted]
    trainer: Trainer
    judge: Judge
    is_wanted: Callable[[Model], bool]

    def trial(
        self, name: str, trained: Trained, method: str, retrain: Training, cost: float
    ) -> Trial[Fitted]:
        """The best of the trained models, with its line in the table."""
        verdict, note = min(map(self.judge, trained.models), key=lambda verdict: verdict.score), ""
        if not self.is_wanted(verdict.model):
            note = "only a start"
        elif verdict.score < self.leading_score and not self.is_stable(verdict.model):
            note = UNSTABLE  # Those that cannot lead are spared this long test.
        errors = verdict.training_error, verdict.validation_error
        candidate = Candidate(name, *errors, trained.iterations, note)
        return Trial(candidate, Fitted(verdict, method, retrain, cost), math.inf if note else verdict.score)

    def is_stable(self, model: Model) -> bool:
        return long_run.is_stable(self.trainer.series, self.trainer.spans, model, self.trainer.seed)

    @property
    def leading_score(self) -> float:
        return math.inf if self.search.leader is None else self.search.leader.score

    def best(self, method: str = "", where: Callable[[Fitted], bool] = lambda one: True) -> Fitted | None:
        """The trial of this method with the least score, even if it was rejected."""
        found = (trial.model for trial in self.search.trials)
        own = (one for one in found if method in ("", one.method) and where(one))
        return min(own, key=lambda one: one.verdict.score, default=None)

    def best_model(
        self, method: str = "", where: Callable[[Fitted], bool] = lambda one: True
    ) -> Model | None:
        best = self.best(method, where)
        return None if best is None else best.verdict.model

    def least_score(self, method: str = "", where: Callable[[Fitted], bool] = lambda one: True) -> float:
        best = self.best(method, where)
        return math.inf if best is None else best.verdict.score

    def climbs(self, method: str, degree: int) -> bool:
        """Whether to try this odd degree: the two before it gained clearly on all lower nonlinear ones."""
        lower = self.least_score(method, lambda one: 1 < one.degree < degree - 4)
        return math.isinf(lower) or self.least_score(method) < _CLEAR_GAIN * lower
