"""The list of methods that `reduce` tries without equations. To add one, add an entry."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from biortho.errors import InputError
from biortho.reduction.learned import inference, starts
from biortho.reduction.learned.model import Model
from biortho.reduction.learned.standings import EXACT, Fitted, Standings, Training
from biortho.reduction.learned.trainer import ITERATIONS, Trained, Trainer
from biortho.rom.monomials import Monomials
from biortho.search.search import Entry, Trial

INFERENCE, POLYNOMIAL, NORMAL_FORM, NETWORK = "operator inference", "polynomial", "normal form", "network"
NAMED_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
DYNAMICS = ("auto", *NAMED_DEGREES, POLYNOMIAL, NORMAL_FORM, NETWORK, INFERENCE)

_DEGREES = (1, 2, 3, 5, 7, 9, 11, 13)
_MOST_MONOMIALS = 1000  # A cubic of order 16, and a quadratic of order 43.
_MOST_HIGH_WEIGHTS = 500  # Of a degree above 3, which gains little at higher orders and is slow there.
_SAMPLES_A_MONOMIAL = 3
_LONGEST_ITERATION = 0.7  # In estimated seconds. Larger polynomials are trained by L-BFGS.
_LONGEST_NETWORK_ITERATION = 2.0
_UNITS_A_STATE, _MOST_UNITS = 8, 24
_GOOD = 1e-3  # Above this score, a high degree also starts afresh: a low one may have bent the encoder.

Start = Callable[[], Model | None]  # None, if it would add nothing to the earlier trials.


def check_dynamics(dynamics: object) -> None:
    is_degree = isinstance(dynamics, int) and not isinstance(dynamics, bool) and dynamics in _DEGREES
    if not is_degree and not (isinstance(dynamics, str) and dynamics in DYNAMICS):
        names = ", ".join(map(repr, DYNAMICS))
        raise InputError(f"dynamics must be {names}, or one of the degrees {_DEGREES}; got {dynamics!r}.")


def is_of_kind(dynamics: str | int, model: Model) -> bool:
    """Whether a model is one that `dynamics` allows. With "network", linear dynamics is allowed too."""
    if dynamics == NORMAL_FORM:
        return bool(model.frequencies)
    degree = 1 if dynamics == NETWORK else _named_degree(dynamics)
    return degree in (None, model.degree)


def _named_degree(dynamics: str | int) -> int | None:
    return NAMED_DEGREES.get(dynamics) if isinstance(dynamics, str) else dynamics


class Methods:
    """Makes the entries of a search. Each starts from a regression, or from the best trial so far."""

    def __init__(self, standings: Standings, latent: int, dynamics: str | int) -> None:
        self._standings, self._trainer, self._judge = standings, standings.trainer, standings.judge
        self._series, self._spans, self._latent = self._trainer.series, self._trainer.spans, latent
        self._dynamics, self._named = dynamics, _named_degree(dynamics)
        self._encoders = starts.encoders(self._series, self._spans, latent)
        self._units = min(_UNITS_A_STATE * latent, _MOST_UNITS)

    def entries(self) -> Iterator[Entry[Fitted]]:
        degrees = list(filter(self._is_affordable, _DEGREES))
        for degree in degrees:
            yield from self._inference_entries(degree)
        yield self._entry("linear, damped", INFERENCE, self._judging_seconds(1), self._damped, _as_it_is)
        for degree in degrees if self._dynamics != INFERENCE else ():
            yield from self._polynomial_entries(degree)
        for degree in degrees[2:] if self._dynamics in ("auto", NORMAL_FORM) else ():
            if self._is_small(degree):
                yield self._trained(NORMAL_FORM, degree, partial(self._normal_form, degree), share=0.5)
        if self._dynamics in ("auto", NETWORK):
            yield self._trained(NETWORK, 1, self._network, share=2.0)

    def longer(self) -> Iterator[Entry[Fitted]]:
        """The best trained model, trained for longer and on more samples, if it is near the lead."""
        best = self._standings.best(where=lambda one: one.retrain is Trainer.by_levenberg_marquardt)
        if best is not None and best.verdict.score <= 2 * self._standings.leading_score:
            name, model = f"{best.verdict.model.name}, trained longer", best.verdict.model
            yield self._entry(name, best.method, 2 * best.cost, lambda: model, best.retrain, _thoroughly)

    def _inference_entries(self, degree: int) -> Iterator[Entry[Fitted]]:
        name, cost = f"{INFERENCE} of degree {degree}", self._judging_seconds(degree)
        for encoder in self._encoders if degree <= 3 else [""]:
            start, remark = partial(self._inferred, degree, encoder), f", on {encoder}" * bool(encoder)
            yield self._entry(name + remark, INFERENCE, cost, start, Trainer.regressed, _as_it_is)
        if degree == 3 and (order := self._teacher_order()) > self._latent:
            name, start = f"{name}, on simulations at order {order}", partial(self._taught, order)
            yield self._entry(name, INFERENCE, 5 * cost, start, Trainer.taught, _as_it_is)

    def _polynomial_entries(self, degree: int) -> Iterator[Entry[Fitted]]:
        if not self._is_small(degree):
            name, cost = f"{POLYNOMIAL} of degree {degree}, by L-BFGS", 8 * self._judging_seconds(degree)
            yield self._entry(name, POLYNOMIAL, cost, partial(self._afresh, degree), Trainer.by_adjoint)
            return
        if degree > 2:
            yield self._trained(POLYNOMIAL, degree, partial(self._continued, degree), share=0.9)
        for encoder in self._encoders if degree == 1 else [""]:
            start, remark = partial(self._afresh, degree, encoder), f", from {encoder or INFERENCE}"
            yield self._trained(POLYNOMIAL, degree, start, remark=remark, warm=False)

    # The starts.

    def _inferred(self, degree: int, encoder: str) -> Model | None:
        leader = None if encoder else self._standings.best_model(INFERENCE)
        psi = leader.psi if leader else self._encoders.get(encoder)
        if psi is None or not self._climbs(INFERENCE, degree):
            return None
        return self._trainer.tuned(inference.polynomial(self._series, self._spans, psi, degree), self._judge)

    def _taught(self, order: int) -> Model | None:
        """Most physics is quadratic in enough variables. Such a model can simulate what the data lack."""
        student, psi = self._standings.best_model(INFERENCE), np.eye(self._series.encoded, order)
        teacher = self._trainer.tuned(inference.polynomial(self._series, self._spans, psi, 2), self._judge)
        if student is None or not self._judge.code_error(teacher) < self._judge.code_error(student) / 2:
            return None
        student = replace(student.of_degree(self._series, 3), teacher=teacher)
        return self._trainer.on_simulations(teacher).tuned(student, self._judge)

    def _damped(self) -> Model | None:
        """A stable model to fall back on."""
        linear = self._standings.best_model(INFERENCE, lambda one: one.degree == 1)
        if linear is None or self._standings.search.leader or not self._standings.is_wanted(linear):
            return None
        return starts.damped(linear, max(map(len, self._spans)) * self._series.dt)

    def _afresh(self, degree: int, encoder: str = "") -> Model | None:
        if not self._climbs(POLYNOMIAL, degree) or (degree > 3 and self._standings.leading_score < _GOOD):
            return None
        psi = self._encoders.get(encoder)
        return self._standings.best_model(
            INFERENCE, lambda one: one.degree == degree and (psi is None or one.verdict.model.psi is psi)
        )

    def _continued(self, degree: int) -> Model | None:
        lower = self._standings.best_model(POLYNOMIAL, lambda one: one.degree < degree)
        return lower.of_degree(self._series, degree) if lower and self._climbs(POLYNOMIAL, degree) else None

    def _normal_form(self, degree: int) -> Model | None:
        """Higher degrees are tried while the normal form keeps up with whole polynomials of its degree."""
        if (lower := self._standings.best(NORMAL_FORM)) is None:
            leader = self._standings.best_model()
            return leader and starts.as_normal_form(self._series, self._spans, leader.psi, degree)
        rival = self._standings.least_score(where=lambda one: one.degree <= lower.degree)
        keeps_up = lower.verdict.score <= 2 * rival or self._dynamics == NORMAL_FORM
        if not (keeps_up and self._climbs(NORMAL_FORM, degree)):
            return None
        return lower.verdict.model.of_degree(self._series, degree)

    def _network(self) -> Model | None:
        leader, generator = self._standings.best_model(), np.random.default_rng(self._trainer.seed)
        seconds = self._trainer.iteration_seconds(self._latent, self._features(1, NETWORK))
        if leader is None or seconds > _LONGEST_NETWORK_ITERATION:
            return None
        return starts.as_network(self._series, self._spans, leader, self._units, generator)

    def _climbs(self, method: str, degree: int) -> bool:
        return degree == self._named or self._standings.climbs(method, degree)

    # From a start to an entry.

    def _trained(
        self, method: str, degree: int, start: Start, share: float = 1.0, remark: str = "", warm: bool = True
    ) -> Entry[Fitted]:
        """An entry that trains by Levenberg-Marquardt. `share` scales the usual count of iterations."""
        seconds = self._trainer.iteration_seconds(self._latent, self._features(degree, method))
        cost = self._judging_seconds(degree) + share * ITERATIONS * seconds
        name = f"{method} of degree {degree}" if degree > 1 else "linear"
        name = f"{NETWORK} of {self._units} units" if method == NETWORK else name + remark
        first = partial(Trainer.by_levenberg_marquardt, warm=warm)
        return self._entry(name, method, cost, start, Trainer.by_levenberg_marquardt, first)

    def _entry(
        self,
        name: str,
        method: str,
        cost: float,
        start: Start,
        retrain: Training,
        first: Training | None = None,
    ) -> Entry[Fitted]:
        """`retrain` trains its model on other data, and also its start, unless `first` is given."""

        def run() -> Trial[Fitted] | None:
            if self._standings.leading_score <= EXACT or (model := start()) is None:
                return None
            return self._standings.trial(
                name, (first or retrain)(self._trainer, model), method, retrain, cost
            )

        return Entry(name, cost, run)

    # What the sizes allow.

    def _is_affordable(self, degree: int) -> bool:
        """Whether the degree is of use, and has few enough weights for the time and for the data."""
        highest = self._named or (3 if self._dynamics == NETWORK else _DEGREES[-1])
        most = _MOST_MONOMIALS if degree <= 3 else _MOST_HIGH_WEIGHTS / self._latent
        most = min(most, sum(map(len, self._spans)) / _SAMPLES_A_MONOMIAL)
        return degree in (1, self._named) or (degree <= highest and self._features(degree) <= most)

    def _is_small(self, degree: int) -> bool:
        return self._trainer.iteration_seconds(self._latent, self._features(degree)) <= _LONGEST_ITERATION

    def _judging_seconds(self, degree: int) -> float:
        return self._trainer.judging_seconds(self._latent, self._features(degree))

    def _teacher_order(self) -> int:
        drives, most = self._series.drive.shape[1], sum(map(len, self._spans)) / (2 * _SAMPLES_A_MONOMIAL)
        orders = range(1, min(2 * self._latent, self._series.encoded) + 1)
        return max((order for order in orders if len(Monomials(order, drives, 2)) <= most), default=0)

    def _features(self, degree: int, method: str = POLYNOMIAL) -> int:
        count = len(Monomials(self._latent, self._series.drive.shape[1], degree))
        return count + 2 * self._units * (method == NETWORK)


def _as_it_is(trainer: Trainer, model: Model) -> Trained:
    return Trained([model])


def _thoroughly(trainer: Trainer, model: Model) -> Trained:
    return replace(trainer, thorough=True).by_levenberg_marquardt(model)
