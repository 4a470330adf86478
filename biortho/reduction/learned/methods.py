"""The list of methods that `reduce` tries without equations. To add one, add an entry."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from biortho.errors import InputError
from biortho.reduction.learned import inference, long_run, starts
from biortho.reduction.learned.judge import Judge, Verdict
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.trainer import ITERATIONS, Trained, Trainer
from biortho.rom.monomials import Monomials
from biortho.search.candidates import Candidate
from biortho.search.search import Entry, Search, Trial

UNSTABLE = "rejected: blows up from perturbed starts"
INFERENCE, POLYNOMIAL, NORMAL_FORM, NETWORK = "operator inference", "polynomial", "normal form", "network"
NAMED_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
DYNAMICS = ("auto", *NAMED_DEGREES, POLYNOMIAL, NORMAL_FORM, NETWORK, INFERENCE)
EXACT = 1e-10  # Among scores below this, the earliest and simplest candidate wins.

_DEGREES = (1, 2, 3, 5, 7, 9, 11, 13)
_MOST_MONOMIALS = 1000  # A cubic of order 16, and a quadratic of order 43.
_MOST_HIGH_WEIGHTS = 500  # Of a degree above 3. With more, such polynomials blew up between the data.
_SAMPLES_A_MONOMIAL = 3
_LONGEST_ITERATION = 0.7  # In estimated seconds. Larger models are trained by L-BFGS.
_MOST_UNITS = 24
_CLEAR_GAIN = 0.9
_GOOD = 1e-3  # Above this score, a high degree also starts afresh: a low one may have bent the encoder.
_STRONG_PENALTY = 300.0

Retrain = Callable[[Trainer, Model], Trained]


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
    retrain: Retrain
    cost: float


def check_dynamics(dynamics: object) -> None:
    is_degree = isinstance(dynamics, int) and not isinstance(dynamics, bool) and dynamics in _DEGREES
    if not is_degree and not (isinstance(dynamics, str) and dynamics in DYNAMICS):
        names = ", ".join(map(repr, DYNAMICS))
        raise InputError(f"dynamics must be {names}, or one of the degrees {_DEGREES}; got {dynamics!r}.")


class Methods:
    """Makes the entries of `search`. Each starts from a regression, or from the best of the earlier trials.

    Args:
        dynamics: the kind that the user asked for. Others are tried only as its starts.
    """

    def __init__(
        self,
        search: Search[Fitted],
        trainer: Trainer,
        judge: Judge,
        latent: int,
        dynamics: str | int,
    ) -> None:
        self._search, self._trainer, self._judge = search, trainer, judge
        self._series, self._spans, self._latent = trainer.series, trainer.spans, latent
        self._dynamics = NAMED_DEGREES.get(dynamics, dynamics) if isinstance(dynamics, str) else dynamics
        self._encoders = starts.encoders(self._series, self._spans, latent)

    def entries(self) -> Iterator[Entry[Fitted]]:
        degrees = [degree for degree in _DEGREES if self._is_affordable(degree)]
        first = max(degree for degree in degrees if degree <= 3)
        for degree in degrees:
            yield from self._inference_entries(degree)
        yield self._entry("linear, damped", INFERENCE, 1, self._damped, _as_it_is, repeats=1.1)
        if self._dynamics == INFERENCE:
            return
        for degree in degrees:
            yield from self._polynomial_entries(degree)
        if self._dynamics in ("auto", NORMAL_FORM):
            for degree in filter(self._is_small, degrees[2:]):
                yield self._trained("", NORMAL_FORM, degree, partial(self._normal_form, degree), 0.5)
        if self._dynamics in ("auto", NETWORK):
            yield self._trained("", NETWORK, 1, self._network, 2.0)
        yield self._trained(", penalized more", POLYNOMIAL, first, self._penalized, 2.5)

    def longer(self) -> Entry[Fitted]:
        """The best model so far, trained for longer and on more samples of the same data."""
        best = self._search.best().model
        name = f"{best.verdict.model.name}, trained longer"

        def run() -> Trial[Fitted] | None:
            if self._is_exact() or best.retrain is not Trainer.by_levenberg_marquardt:
                return None
            trained = best.retrain(replace(self._trainer, thorough=True), best.verdict.model)
            return self.judged(name, trained, best.method, best.retrain, best.cost)

        return Entry(name, 2 * best.cost, run)

    def _inference_entries(self, degree: int) -> Iterator[Entry[Fitted]]:
        name = f"operator inference of degree {degree}"
        for encoder in self._encoders if degree <= 3 else [""]:
            start = partial(self._inferred, degree, encoder)
            remark = f", on {encoder}" * bool(encoder)
            yield self._entry(name + remark, INFERENCE, degree, start, Trainer.regressed, _as_it_is)
        if degree == 3 and (order := self._teacher_order()) > self._latent:
            name = f"{name}, on simulations at order {order}"
            yield self._entry(name, INFERENCE, degree, self._taught, self._retaught, _as_it_is, repeats=5)

    def _polynomial_entries(self, degree: int) -> Iterator[Entry[Fitted]]:
        if not self._is_small(degree):
            name, start = f"polynomial of degree {degree}, by L-BFGS", partial(self._best_inferred, degree)
            yield self._entry(name, POLYNOMIAL, degree, start, Trainer.by_adjoint, repeats=8)
            return
        if degree > 2:
            yield self._trained("", POLYNOMIAL, degree, partial(self._continued, degree), 0.9)
        for encoder in self._encoders if degree == 1 else [""]:
            start = partial(self._best_inferred, degree, encoder)
            yield self._trained(f", from {encoder or INFERENCE}", POLYNOMIAL, degree, start, warm=False)

    # The starts. Each gives None if it would add nothing to the earlier trials.

    def _inferred(self, degree: int, encoder: str) -> Model | None:
        leader = None if encoder else self._best(INFERENCE)
        psi = leader.psi if leader else self._encoders.get(encoder)
        if psi is None or not self._climbs(INFERENCE, degree):
            return None
        return self._trainer.tuned(inference.polynomial(self._series, self._spans, psi, degree), self._judge)

    def _best_inferred(self, degree: int, encoder: str = "") -> Model | None:
        leader = self._search.leader
        if not self._climbs(POLYNOMIAL, degree) or (degree > 3 and leader and leader.score < _GOOD):
            return None
        psi = self._encoders.get(encoder)
        return self._best(INFERENCE, lambda m: m.degree == degree and (psi is None or m.psi is psi))

    def _continued(self, degree: int) -> Model | None:
        lower = self._best(POLYNOMIAL, lambda model: model.degree < degree)
        return lower.of_degree(self._series, degree) if lower and self._climbs(POLYNOMIAL, degree) else None

    def _normal_form(self, degree: int) -> Model | None:
        """Higher degrees are tried while the normal form keeps up with whole polynomials of its degree."""
        if (lower := self._best(NORMAL_FORM)) is None:
            leader = self._best()
            return leader and starts.as_normal_form(self._series, self._spans, leader.psi, degree)
        rival = self._least_score(lambda one: one.verdict.model.degree <= lower.degree)
        keeps_up = self._least_score(lambda one: one.method == NORMAL_FORM) <= 2 * rival
        is_worth = (keeps_up or self._dynamics == NORMAL_FORM) and self._climbs(NORMAL_FORM, degree)
        return lower.of_degree(self._series, degree) if is_worth else None

    def _network(self) -> Model | None:
        leader, generator = self._best(), np.random.default_rng(self._trainer.seed)
        if leader is None or self._trainer.iteration_seconds(self._latent, self._features(NETWORK, 1)) > 2:
            return None
        return starts.as_network(self._series, self._spans, leader, self._units, generator)

    def _penalized(self) -> Model | None:
        """The best model again, if it blows up or fits only its training data."""
        trial = min(self._search.trials, key=lambda trial: trial.model.verdict.score, default=None)
        if trial is None:
            return None
        verdict, retrain = trial.model.verdict, trial.model.retrain
        overfits = verdict.validation_error > 2.5 * verdict.training_error and len(self._spans) > 1
        suspect = trial.candidate.note == UNSTABLE or overfits
        nonlinear = verdict.model.degree > 1 or len(verdict.model.field.inner)
        usable = suspect and nonlinear and retrain is Trainer.by_levenberg_marquardt
        return replace(verdict.model, penalty=_STRONG_PENALTY) if usable else None

    def _damped(self) -> Model | None:
        linear = self._best(INFERENCE, lambda model: model.degree == 1)
        if self._search.leader is not None or not self._is_wanted(INFERENCE, linear):
            return None
        return linear and starts.damped(linear, max(map(len, self._spans)) * self._series.dt)

    def _taught(self) -> Model | None:
        """Most physics is quadratic in enough variables. Such a model can simulate what the data lack."""
        student, psi = self._best(INFERENCE), np.eye(self._series.encoded, self._teacher_order())
        teacher = self._trainer.tuned(inference.polynomial(self._series, self._spans, psi, 2), self._judge)
        if student is None or not self._judge.code_error(teacher) < self._judge.code_error(student) / 2:
            return None
        self._teacher = teacher
        return self._trainer.on_simulations(teacher).tuned(student.of_degree(self._series, 3), self._judge)

    def _retaught(self, trainer: Trainer, model: Model) -> Trained:
        return trainer.on_simulations(trainer.regressed(self._teacher).models[0]).regressed(model)

    # From a start to a line in the table.

    def _trained(
        self, remark: str, method: str, degree: int, start: Callable, share: float = 1.0, warm: bool = True
    ) -> Entry[Fitted]:
        """An entry that trains by Levenberg-Marquardt. `share` scales the usual count of iterations."""
        seconds = self._trainer.iteration_seconds(self._latent, self._features(method, degree))
        train = partial(Trainer.by_levenberg_marquardt, warm=warm)
        name = f"{method} of degree {degree}{remark}"
        extra = share * ITERATIONS * seconds
        return self._entry(name, method, degree, start, Trainer.by_levenberg_marquardt, train, extra, remark)

    def _entry(
        self,
        name: str,
        method: str,
        degree: int,
        start: Callable[[], Model | None],
        retrain: Retrain,
        train: Retrain | None = None,
        extra: float = 0.0,
        remark: str | None = None,
        repeats: float = 1.0,
    ) -> Entry[Fitted]:
        cost = extra + repeats * self._trainer.judging_seconds(self._latent, self._features(method, degree))

        def run() -> Trial[Fitted] | None:
            if self._is_exact() or (model := start()) is None:
                return None
            trained = (train or retrain)(self._trainer, model)
            label = name if remark is None else trained.models[0].name + remark
            return self.judged(label, trained, method, retrain, cost)

        return Entry(name, cost, run)

    def judged(
        self, name: str, trained: Trained, method: str, retrain: Retrain, cost: float
    ) -> Trial[Fitted]:
        verdict = min(map(self._judge, trained.models), key=lambda verdict: verdict.score)
        leader, note = self._search.leader, ""
        if not self._is_wanted(method, verdict.model):
            note = "only a start"
        # The long test of stability is spared those that cannot win.
        elif verdict.score < (math.inf if leader is None else leader.score):
            length = max(map(len, self._spans))
            stable = long_run.is_stable(self._series, self._spans, verdict.model, length, self._trainer.seed)
            note = "" if stable else UNSTABLE
        errors = verdict.training_error, verdict.validation_error
        candidate = Candidate(name, *errors, trained.iterations, note)
        return Trial(candidate, Fitted(verdict, method, retrain, cost), math.inf if note else verdict.score)

    # What the earlier trials and the sizes say.

    def _best(self, method: str = "", where: Callable[[Model], bool] = lambda model: True) -> Model | None:
        found = (trial.model for trial in self._search.trials)
        verdicts = [one.verdict for one in found if method in ("", one.method) and where(one.verdict.model)]
        return min(verdicts, key=lambda verdict: verdict.score).model if verdicts else None

    def _least_score(self, where: Callable[[Fitted], bool]) -> float:
        return min((t.model.verdict.score for t in self._search.trials if where(t.model)), default=math.inf)

    def _climbs(self, method: str, degree: int) -> bool:
        """Whether to try this degree: the two before it gained clearly on all lower ones."""
        lower = self._least_score(lambda one: one.method == method and one.verdict.model.degree < degree - 4)
        recent = self._least_score(lambda one: one.method == method)
        return degree < 9 or degree == self._dynamics or recent < _CLEAR_GAIN * lower

    def _is_exact(self) -> bool:
        return self._search.leader is not None and self._search.leader.score <= EXACT

    def _is_wanted(self, method: str, model: Model | None) -> bool:
        if model is None or self._dynamics in ("auto", INFERENCE, POLYNOMIAL):
            return model is not None
        if self._dynamics == NETWORK:
            return model.degree == 1
        if self._dynamics == NORMAL_FORM:
            return bool(model.frequencies)
        return model.degree == self._dynamics

    def _is_affordable(self, degree: int) -> bool:
        """Whether the degree has few enough weights, for the time and for the data, and is of use."""
        highest = (
            self._dynamics if isinstance(self._dynamics, int) else 3 if self._dynamics == NETWORK else 99
        )
        most = _MOST_MONOMIALS if degree <= 3 else _MOST_HIGH_WEIGHTS / self._latent
        most = min(most, sum(map(len, self._spans)) / _SAMPLES_A_MONOMIAL)
        return degree in (1, self._dynamics) or (degree < highest + 1 and self._features("", degree) <= most)

    def _is_small(self, degree: int) -> bool:
        return self._trainer.iteration_seconds(self._latent, self._features("", degree)) <= _LONGEST_ITERATION

    def _teacher_order(self) -> int:
        drives, most = self._series.drive.shape[1], sum(map(len, self._spans)) / (2 * _SAMPLES_A_MONOMIAL)
        orders = range(1, min(2 * self._latent, self._series.encoded) + 1)
        return max((order for order in orders if len(Monomials(order, drives, 2)) <= most), default=0)

    def _features(self, method: str, degree: int) -> int:
        count = len(Monomials(self._latent, self._series.drive.shape[1], degree))
        return count + 2 * self._units * (method == NETWORK)

    @property
    def _units(self) -> int:
        return min(8 * self._latent, _MOST_UNITS)


def _as_it_is(trainer: Trainer, model: Model) -> Trained:
    return Trained([model])
