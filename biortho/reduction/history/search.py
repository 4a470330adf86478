"""The candidates for forced signals, and their cross-validation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from biortho.errors import InputError
from biortho.reduction.history import committee, starts, window
from biortho.reduction.history.objective import Model
from biortho.reduction.history.records import Fold, Records, Spans
from biortho.reduction.history.training import MOST_SAMPLES, SHORT, Trainer, compared_samples
from biortho.reduction.learned.methods import NAMED_DEGREES
from biortho.reduction.task import Task
from biortho.rom.monomials import Monomials
from biortho.search.candidates import Candidate
from biortho.search.search import Entry, Search, Trial

UNSTABLE = "rejected: blows up under larger inputs"
_SAMPLES = 8000  # Compared with the data while candidates are trained.
_MOST_WEIGHTS = 1000
_SECONDS, _OVERHEAD = 1.5e-6, 0.15  # To train a network: for each sample and weight, and for each fold.
_QUICK_FINISH = 3.0  # Estimated seconds for the winner's last training.
_MARGIN = 0.15  # By this share a costlier model must win, for a simpler one extrapolates better.
_EXACT = 1e-12
_GROWING = (3, SHORT, 4 * SHORT)  # A NARX model is fitted to single steps first.
_OVERFITTED = 1.3  # Validation error over training error.
_COMMITTEE = 3.0  # Its members' scores are within this factor of the best.

Models = tuple[Model, ...]  # One for each fold.


@dataclass(frozen=True)
class Method:
    """A line in the list of candidates.

    Attributes:
        field, readout: the degree and the number of tanh units, of the dynamics and of the outputs.
        start: "subspace" or "NARX", or "best" to go on from the best model so far.
        switch: whether to treat the inputs the other way than that model: held, or joined by lines.
        required: whether the user named it, so that a linear model may not win in its place.
    """

    name: str
    field: tuple[int, int] = (1, 0)
    readout: tuple[int, int] = (1, 0)
    start: str = "subspace"
    switch: bool = False
    required: bool = False

    @property
    def kind(self) -> str:
        return "network" if self.field[1] or self.readout[1] else "polynomial"


LINEAR = (Method("linear"), Method("linear", start="NARX"))
NONLINEAR = (
    Method("quadratic", (2, 0), (2, 0)),
    Method("quadratic", (2, 0), (2, 0), switch=True),
    Method("linear with a network output", readout=(1, 4)),
    Method("cubic with a linear output", (3, 0)),
    Method("cubic with a linear output", (3, 0), start="NARX"),
    Method("cubic", (3, 0), (3, 0)),
    Method("small network", (1, 4), (1, 2)),
    Method("network", (1, 8), (1, 4)),
    Method("network", (1, 8), (1, 4), "NARX"),
)
SWITCHED = Method("the best so far", start="best", switch=True)
WIDER = tuple(Method(f"the best so far, with {k} units", (1, k), (1, k // 2), "best") for k in (12, 16, 24))


def methods_for(dynamics: str | int) -> tuple[Method, ...]:
    """The nonlinear methods that `reduce(dynamics=)` asks for."""
    if dynamics in ("auto", "polynomial", "network"):
        return tuple(method for method in NONLINEAR if dynamics in ("auto", method.kind))
    degree = NAMED_DEGREES.get(dynamics, 0) if isinstance(dynamics, str) else dynamics
    if not degree:
        raise InputError(f"With a history and inputs, dynamics={dynamics!r} is not available.")
    name, field = f"polynomial of degree {degree}", (degree, 0)
    options = (
        Method(f"{name} with a linear output", field, required=True),
        Method(f"{name} with a linear output", field, start="NARX", required=True),
        Method(name, field, (min(degree, 3), 0), required=True),
    )
    return options if degree > 1 else ()


class ForcedSearch:
    """Trains each candidate on every fold, and scores it by the geometric mean of its held-out errors.

    In a plain mean, the one fold that holds a rare event would decide alone.
    """

    def __init__(self, task: Task, records: Records, folds: list[Fold], length: int) -> None:
        self._task, self._records, self._folds, self._length = task, records, folds, length
        self._trainer = Trainer(records, window.horizon(records), task.budget.expired)
        self._linear: Models | None = None
        self.search: Search[Models] = Search(task.budget, _MARGIN, _EXACT)

    def run(self, methods: tuple[Method, ...]) -> tuple[Trial[Models], Trial[Models]]:
        """The best trial, and the best linear one, from which most others start."""
        self._run(LINEAR)
        linear = self.search.best("Try fewer latent states, or a longer record.")
        self._linear = linear.model
        if any(method.required for method in methods):
            self.search.trials.clear()
        self._run(methods)
        self.search.best("Try other dynamics.")
        self._run([SWITCHED])
        for method in WIDER if any(method.kind == "network" for method in methods) else ():
            leader = self.search.leader
            self._run([method])
            if self.search.leader is leader:
                break
        return self.search.best(), linear

    def most_accurate(self, trial: Trial[Models], spans: Spans) -> Model:
        """The fold's model with the least error on all `spans`."""
        return min(trial.model, key=lambda model: self._trainer.error(model, spans))

    def finish(self, best: Trial[Models], spans: Spans) -> tuple[Model, int] | None:
        """The winner trained on all `spans`, and how many models advised it. None if that made it worse."""
        trainer, advisers, own = self._trainer, self._advisers(best), spans
        if advisers:
            generator = np.random.default_rng(self._task.seed)
            records, made_up = committee.extended(self._records, spans, advisers, generator)
            # Measured and made-up samples count alike.
            own = spans * math.ceil(sum(map(len, made_up)) / sum(map(len, spans))) + made_up
            trainer = replace(trainer, records=records)
        start = self.most_accurate(best, spans)
        affordable = _QUICK_FINISH / self._seconds_a_sample(len(start.vector()) - start.psi.size)
        samples = np.clip(affordable, _SAMPLES, MOST_SAMPLES) if self._task.budget.quick else MOST_SAMPLES
        model = trainer.train(start, own, _SAMPLES if advisers else int(samples))
        better = trainer.error(model, own) < (1 + _MARGIN) * trainer.error(start, own) + _EXACT
        return (model, len(advisers)) if better and self._trainer.is_stable(model, spans) else None

    def _advisers(self, best: Trial[Models]) -> list[Model]:
        """The models that are about as good as the best, if the data are too few to tell them apart."""
        if best.candidate.validation_error < _OVERFITTED * best.candidate.training_error + _EXACT:
            return []
        close = [trial for trial in self.search.trials if trial.score < _COMMITTEE * best.score]
        models = [model for trial in close for model in trial.model]
        return models if len(models) > 2 else []

    def _run(self, methods: Iterable[Method]) -> None:
        allowed = (method for method in methods if self._task.hold is None or not method.switch)
        self.search.run(Entry(own.name, self._cost(own), partial(self._try, own)) for own in allowed)

    def _weights(self, method: Method) -> int:
        """Those of the dynamics and the outputs. The encoder's cost little."""
        r, drives = self._task.latent, self._records.drive.shape[1]
        return sum(
            rows * len(Monomials(r, drives, degree)) + units * (rows + r + drives + 1)
            for rows, (degree, units) in ((r, method.field), (self._records.outputs, method.readout))
        )

    def _seconds_a_sample(self, weights: int) -> float:
        return _SECONDS * self._records.outputs * weights * (1 + weights / 400)

    def _cost(self, method: Method) -> float:
        samples = sum(compared_samples(fold.training, _SAMPLES) for fold in self._folds)
        work = samples * self._seconds_a_sample(self._weights(method))
        seconds = work * (1.0 if method.kind == "network" else 0.7) + _OVERHEAD * len(self._folds)
        return seconds * (2 if method.start == "NARX" else 1)

    def _try(self, method: Method) -> Trial[Models] | Candidate | None:
        leader = self.search.leader
        if leader is not None and leader.score <= _EXACT:
            return None
        held = (bool(self._task.hold) if leader is None else leader.model[0].held) != method.switch
        name = self._name(method) + ", inputs held" * held
        if method not in LINEAR and self._weights(method) > _MOST_WEIGHTS:
            return Candidate(name, note=f"left out: more than {_MOST_WEIGHTS:,} weights")
        trainer = replace(self._trainer, iterations=0)
        first = _GROWING if method.start == "NARX" else (SHORT,) if method in LINEAR else ()
        models, errors = [], []
        for index, fold in enumerate(self._folds):
            start = replace(self._start(method, index), held=held)
            models.append(trainer.train(start, fold.training, _SAMPLES, first))
            errors.append([max(trainer.error(models[-1], spans), _EXACT**2) for spans in fold])
        training, validation = map(float, np.exp(np.log(errors).mean(0)))
        spans = self._records.with_history(self._length)
        stable = all(trainer.is_stable(model, spans) for model in models)
        candidate = Candidate(name, training, validation, trainer.iterations, "" if stable else UNSTABLE)
        return Trial(candidate, tuple(models), validation if stable else math.inf)

    def _name(self, method: Method) -> str:
        if method.start != "best":
            return f"{method.name}, from {method.start}"
        model = self._start(method, 0)
        return f"{model.field.name}, output {model.readout.name}, from the best"

    def _start(self, method: Method, fold: int) -> Model:
        records, spans, latent = self._records, self._folds[fold].training, self._task.latent
        if method.start == "best":
            model = self.search.best().model[fold]
        elif method.start == "NARX":
            model = starts.linear(records, spans, starts.delay_encoder(records, latent, self._length))
        elif self._linear is not None:
            model = self._linear[fold]
        else:
            psi = starts.subspace_encoder(
                records, spans, latent, self._length, window.lookahead(records, latent)
            )
            model = starts.linear(records, spans, psi)
        generator = np.random.default_rng(self._task.seed)
        field = starts.enlarged(model.field, *method.field, generator)
        return replace(model, field=field, readout=starts.enlarged(model.readout, *method.readout, generator))
