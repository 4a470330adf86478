"""Training a forced model on its forecasts, and measuring it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from biortho.optim import RiemannianLM
from biortho.reduction.history.objective import Model, OutputError
from biortho.reduction.history.records import Records, Spans, Stretches
from biortho.search.descent import descend

MOST_SAMPLES = 40_000  # Compared with the data in one pass.
SHORT = 16  # Forecasts of this length have many starts, which the encoder needs.
_SHORT_SHARE = 0.25
_OVERLAP = 2  # How many forecasts pass through a sample of a short record.
_RIDGE = 10.0  # Divided by the number of samples.
_DAMPING = 1e-4
_ITERATIONS, _TOLERANCE, _PATIENCE = 40, 0.002, 3
_FAR = 20.0  # A forecast that misses by so many standard deviations has blown up.
_LOUDER = 1.2


def compared_samples(spans: Spans, most: int) -> int:
    """How many samples one iteration compares with the data."""
    return min(_OVERLAP * sum(map(len, spans)), most)


@dataclass(eq=False)
class Trainer:
    """Trains and measures models on some records, and counts the iterations.

    Attributes:
        horizon: the length of the forecasts that matter.
        stop: is asked before each iteration.
    """

    records: Records
    horizon: int
    stop: Callable[[], bool]
    iterations: int = 0

    def train(self, start: Model, spans: Spans, most: int, first: tuple[int, ...] = ()) -> Model:
        """The model after training on about `most` samples. Forecasts of the lengths `first` prepare it."""
        model, samples = start, compared_samples(spans, most)
        ridge = _RIDGE / min(sum(map(len, spans)), samples)
        for length in (*first, self.horizon):
            shares = {length: (1 - _SHORT_SHARE) * samples, min(SHORT, length - 1): _SHORT_SHARE * samples}
            stretches = self._followed(model, Stretches.spread(spans, shares))
            if len(stretches.starts):
                objective = OutputError(self.records, stretches, model, ridge)
                model = self._minimize(objective, model, _TOLERANCE * (1 if length == self.horizon else 5))
        # Short forecasts do not mind a slow growth, from which long ones may never find back.
        if first and self.error(model, spans) > self.error(start, spans):
            return self.train(start, spans, most)
        return model

    def error(self, model: Model, spans: Spans) -> float:
        """The mean squared error of forecasts across the spans, over the variance of the outputs."""
        stretches = Stretches.spread(spans, {self.horizon: compared_samples(spans, MOST_SAMPLES)})
        return OutputError(self.records, stretches, model).loss(model)

    def is_stable(self, model: Model, spans: Spans) -> bool:
        """Whether forecasts of whole spans stay bounded, under inputs somewhat larger than the true ones."""
        louder = replace(self.records, values=self.records.values.copy())
        louder.drive[:, : louder.inputs] *= _LOUDER
        stretches = Stretches.spread(spans, {MOST_SAMPLES: min(sum(map(len, spans)), MOST_SAMPLES)})
        return bool((np.abs(OutputError(louder, stretches, model).misses(model)) < _FAR).all())

    def _followed(self, model: Model, stretches: Stretches) -> Stretches:
        """A forecast that blows up is compared only halfway to there."""
        lost = ~(np.abs(OutputError(self.records, stretches, model).misses(model)) < _FAR).all(1)
        lengths = stretches.lengths.copy()
        np.minimum.at(lengths, stretches.owners[lost], stretches.steps[lost] // 2)
        return Stretches(stretches.starts[lengths > 0], lengths[lengths > 0])

    def _minimize(self, objective: OutputError, start: Model, tolerance: float) -> Model:
        weights = torch.tensor(start.vector(), requires_grad=True)

        def model() -> Model:
            return start.at(weights.numpy(force=True).copy())

        optimizer = RiemannianLM([weights], damping=_DAMPING)
        before, slow = objective.loss(start), 0
        problem = lambda: objective.loss(model()), lambda: objective.normal_equations(model())
        for loss in descend(optimizer, *problem, _ITERATIONS, self.stop):
            self.iterations += 1
            before, slow = loss, slow + 1 if loss > (1 - tolerance) * before else 0
            if slow == _PATIENCE:
                break
        return model()
