"""The candidates, from linear dynamics up, and the choice among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from biortho.reduction.learned import starts, windows
from biortho.reduction.learned.judge import Comparison, Decoder, is_stable
from biortho.reduction.learned.objective import Model
from biortho.reduction.learned.refine import Refiner
from biortho.reduction.learned.series import Series, Spans
from biortho.reduction.result import Candidate
from biortho.rom.monomials import Monomials

UNSTABLE = "rejected: blows up from perturbed starts"
_DEGREES = (1, 2, 3, 5, 7, 9, 11, 13)
_MOST_WEIGHTS = 500
_MOST_TRAINED_MONOMIALS, _MOST_DECODER_MONOMIALS = 100, 170
_MOST_UNITS = 24
_ROWS, _FINAL_ROWS = 2000, 5000  # Samples at which a set of windows is compared with the data.
_ITERATIONS, _TOLERANCE = 24, 0.01
_CLEAR_GAIN, _GOOD = 0.9, 1e-3
_EXACT = 1e-10  # Among scores below this, the earliest and simplest candidate wins.
_CAUTION = 300.0


@dataclass(frozen=True, eq=False)
class Trial:
    """A trained model, and its line in the table. `score` is what the choice goes by."""

    model: Model
    decoder: Decoder
    candidate: Candidate
    score: float
    caution: float

    @property
    def accepted(self) -> bool:
        return self.candidate.note != UNSTABLE


class Search:
    """Trains candidates on `training`, and judges them on `validation`.

    Args:
        kinds: which of "polynomial" and "network" to try. Linear dynamics always is.
        announce: is told the name of each candidate as its training begins.
    """

    def __init__(
        self,
        series: Series,
        training: Spans,
        validation: Spans,
        latent: int,
        kinds: tuple[str, ...],
        seed: int,
        announce: Callable[[str], None],
    ) -> None:
        self.series, self.training, self.latent, self.kinds = series, training, latent, kinds
        self.trials: list[Trial] = []
        self._seed, self._announce, self._generator = seed, announce, np.random.default_rng(seed)
        self._stages = windows.growing(series, training, _ROWS, self._generator)
        self._whole = windows.whole(series, training, 2 * _ROWS, self._generator)
        self._held = windows.whole(series, validation, 2 * _ROWS, self._generator)
        self._encoders = starts.encoders(series, training, latent)
        self._horizon = max(map(len, training + validation))
        self._largest = self._decoder(16, _MOST_DECODER_MONOMIALS)

    def run(self) -> Trial:
        """Try the candidates, and return the best of those that are stable."""
        degrees = self._degrees()
        first = max(degree for degree in degrees if degree <= 3)
        lines = {
            name: [self._try_regression(name, degree) for degree in sorted({1, first})]
            for name in self._encoders
        }
        linear = min((line[0] for line in lines.values()), key=_score)
        encoder = min(lines, key=lambda name: lines[name][-1].score)
        last = lines[encoder][-1]
        if not linear.accepted:
            self._judge(starts.damped(linear.model, self._horizon * self.series.dt), "linear, damped")
        if first > 1 and linear.score < 3 * last.score:
            last = min(last, self._try(self._of_degree(linear.model, first), ", from linear"), key=_score)
        if first == 3:
            self._try(self._of_degree(last.model, 2))
        self._raise_degree(last, encoder, degrees[degrees.index(first) + 1 :])
        leader = min(self.trials, key=_score)
        if not leader.accepted and leader.model.field.monomials.degree > 1:
            close = (t for t in self.trials if t.score <= 1.3 * leader.score and not t.accepted)
            self._try(min(close, key=lambda t: t.model.field.outer.size).model, ", penalized more", _CAUTION)
        if "network" in self.kinds:
            self._try_network(leader.model)
        return self.best()

    def _raise_degree(self, last: Trial, encoder: str, degrees: list[int]) -> None:
        """Each degree continues from the one before, until that stops paying."""
        misses = 0
        for degree in degrees:
            if (best := min(map(_score, self.trials))) == _EXACT:
                return
            trial = self._try(self._of_degree(last.model, degree))
            # Too low a degree bends the encoder to make up for it, and higher ones may not get it back.
            if trial.score > max(best / 2, _GOOD):
                trial = min(trial, self._try_regression(encoder, degree), key=_score)
            learns = trial.candidate.training_error < last.candidate.training_error / 2
            misses = 0 if learns or trial.score < _CLEAR_GAIN * best else misses + 1
            # In a plane, high degrees are cheap and seldom blow up, so a poor model is reason to go on.
            if (
                (misses >= 2 and best < 10 * _GOOD)
                if self.latent < 3
                else (misses == 2 or not trial.accepted)
            ):
                return
            last = trial if learns else min(trial, last, key=_score)

    def _try_regression(self, encoder: str, degree: int) -> Trial:
        psi, decoder = self._encoders[encoder], self._decoder(degree + 1)
        return self._try(
            starts.regressed(self.series, self.training, psi, degree, decoder),
            f", from {encoder}",
            warm=False,
        )

    def _try_network(self, model: Model) -> None:
        units = min(8 * self.latent, _MOST_UNITS)
        network = starts.as_network(self.series, self.training, model, units, self._generator)
        network = replace(network, decoder=max(network.decoder, self._decoder(3), key=len))
        errors = self._try(network).candidate
        if errors.validation_error > 2.5 * errors.training_error and len(self.training) > 1:
            self._try(network, ", penalized more", _CAUTION)

    def best(self) -> Trial:
        """The stable candidate with the least score, among the kinds that were asked for."""
        allowed = (
            trial
            for trial in self.trials
            if trial.accepted and ("polynomial" in self.kinds or trial.model.field.monomials.degree == 1)
        )
        return min(allowed, key=_score)

    def polish(self, trial: Trial) -> Trial:
        """Train for longer, on more samples of the same data, as one more candidate."""
        name, refiner = f"{trial.model.field.name}, trained longer", Refiner(self.series, trial.caution)
        self._announce(name)
        last = windows.final(self.series, self.training, _FINAL_ROWS, self._generator)
        model = refiner.on(trial.model, last, 2 * _ITERATIONS, _TOLERANCE / 5)
        self._judge(model, name, refiner)
        return self.best()

    def refit(self, trial: Trial, spans: Spans) -> tuple[Model, Decoder] | None:
        """The same kind of model trained on all `spans`, unless that is unstable or clearly worse."""
        self._announce(f"{trial.model.field.name}, on all the data")
        stages = windows.growing(self.series, spans, _ROWS, self._generator)
        stages[-1] = last = windows.final(self.series, spans, _FINAL_ROWS, self._generator)
        monomials = trial.decoder.monomials
        before = Comparison(self.series, last, trial.model, monomials).error(trial.decoder)
        for caution in (trial.caution, _CAUTION * trial.caution):
            model = Refiner(self.series, caution).through(
                trial.model, stages, 2 * _ITERATIONS, _TOLERANCE / 5
            )
            fitted = Comparison(self.series, last, model, monomials, trial.decoder.on_forecasts).decoders()
            error = Comparison(self.series, last, model, monomials).error(fitted[-1]) if fitted else math.inf
            # Noisy starts blur this error, so only a clear loss counts.
            if error < 1.5 * before and is_stable(self.series, spans, model, self._horizon, self._seed):
                return model, fitted[-1]
        return None

    def _try(self, model: Model, remark: str = "", caution: float = 1.0, warm: bool = True) -> Trial:
        name, refiner = model.field.name + remark, Refiner(self.series, caution)
        self._announce(name)
        return self._judge(refiner.through(model, self._stages, _ITERATIONS, _TOLERANCE, warm), name, refiner)

    def _judge(self, model: Model, name: str, refiner: Refiner | None = None) -> Trial:
        series, largest = self.series, self._largest
        own, held = (Comparison(series, part, model, largest) for part in (self._whole, self._held))
        decoders = Comparison(series, self._whole, model, largest, forecast=False).decoders() + own.decoders()
        errors = [(own.error(decoder), held.error(decoder)) for decoder in decoders]
        # The end of a single trajectory may show nothing of its transient, which then counts too.
        scores = [max(pair) if len(self.training) == 1 else pair[1] for pair in errors]
        choice = int(np.argmin(scores))
        stable = is_stable(series, self.training, model, self._horizon, self._seed)
        refiner = refiner or Refiner(series)
        candidate = Candidate(name, *errors[choice], refiner.iterations, "" if stable else UNSTABLE)
        self.trials.append(Trial(model, decoders[choice], candidate, scores[choice], refiner.caution))
        return self.trials[-1]

    def _degrees(self) -> list[int]:
        """Those with few enough weights, for the time and for the data. A network starts from a cubic."""
        drives, samples = self.series.drive.shape[1], sum(map(len, self.training))
        return [
            degree
            for degree in (_DEGREES if "polynomial" in self.kinds else _DEGREES[:3])
            if degree == 1
            or len(Monomials(self.latent, drives, degree)) <= min(_MOST_WEIGHTS / self.latent, samples / 3)
        ]

    def _decoder(self, degree: int, most: int = _MOST_TRAINED_MONOMIALS) -> Monomials:
        """The monomials up to `degree`, or up to the highest degree that has few enough."""
        most = min(most, sum(map(len, self.training)) // 4)
        monomials = Monomials(self.latent, self.series.parameters, degree)
        while monomials.degree > 1 and len(monomials) > most:
            monomials = replace(monomials, degree=monomials.degree - 1)
        return monomials

    def _of_degree(self, model: Model, degree: int) -> Model:
        return starts.of_degree(model, degree, self._decoder(degree + 1))


def _score(trial: Trial) -> float:
    return max(trial.score, _EXACT)
