"""Measured signals in units of their own spread, and the stretches of them that models are compared with."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from biortho.dynamics.integrate import Trajectories
from biortho.rom.history import History

Spans = list[range]

FOLDS = 4


@dataclass(frozen=True, eq=False)
class Records:
    """Records end to end, centred and scaled.

    Attributes:
        values: (T, p + m + k), the outputs, the inputs and the parameters of each sample.
        center, scale: the data are center + scale · values.
        spans: the rows of each record.
    """

    values: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    outputs: int
    inputs: int
    spans: Spans

    @classmethod
    def of(cls, items: list[Trajectories], known: int, weights: np.ndarray | None = None) -> "Records":
        """The first `known` items set the units. Outputs count alike, unless `weights` (p,) are given."""
        values = np.vstack([np.hstack([item.x[0].numpy(), _drives(item)]) for item in items])
        ends = np.cumsum([len(item.t) for item in items])
        spans = [range(end - len(item.t), end) for item, end in zip(items, ends, strict=True)]
        p, m = items[0].x.shape[2], 0 if items[0].u is None else items[0].u.shape[2]
        seen = values[: ends[known - 1]]
        center, scale = seen.mean(0), np.where(np.ptp(seen, axis=0) > 0, seen.std(0), 1.0)
        if weights is not None:
            scale[:p] = np.sqrt(np.mean(weights * scale[:p] ** 2) / weights)
        return cls((values - center) / scale, center, scale, p, m, spans)

    @property
    def y(self) -> np.ndarray:
        return self.values[:, : self.outputs]

    @property
    def drive(self) -> np.ndarray:
        """The inputs and the parameters."""
        return self.values[:, self.outputs :]

    @cached_property
    def stages(self) -> np.ndarray:
        """The drive at each sample, and halfway to the next."""
        stages = self.drive.repeat(2, axis=0)
        stages[1:-1:2] = (self.drive[:-1] + self.drive[1:]) / 2
        return stages

    @property
    def channels(self) -> int:
        """How many numbers a sample adds to a history."""
        return self.outputs + self.inputs

    def histories(self, rows: np.ndarray, length: int) -> np.ndarray:
        """The outputs and inputs of the `length` samples that end at each row, newest first."""
        return self.values[rows[:, None] - np.arange(length), : self.channels].reshape(len(rows), -1)

    def with_history(self, length: int) -> Spans:
        """The rows of each record at which a history of this length ends."""
        return [span[length - 1 :] for span in self.spans]


def with_states(item: Trajectories, form: History) -> Trajectories:
    """The record from its first whole history on, with the histories as its states."""
    first = form.length - 1
    u = None if item.u is None else item.u[:, first:]
    return Trajectories(item.t[first:], form.states(item.x, item.u), u, item.q)


def _drives(item: Trajectories) -> np.ndarray:
    inputs = [] if item.u is None else [item.u[0].numpy()]
    parameters = [] if item.q is None else [item.q.numpy().repeat(len(item.t), 0)]
    return np.hstack([np.zeros((len(item.t), 0)), *inputs, *parameters])


class Stretches:
    """Forecasts that start at the rows `starts`, and last `lengths` samples with their start.

    Attributes:
        rows, owners, steps: for each of their samples, its row, its forecast, and its place in that.
        bounds: where each forecast begins among those samples, and where the last one ends.
    """

    def __init__(self, starts: np.ndarray, lengths: np.ndarray) -> None:
        self.starts, self.lengths = starts, lengths
        self.bounds = np.r_[0, np.cumsum(lengths)]
        self.owners = np.repeat(np.arange(len(starts)), lengths)
        self.steps = np.arange(self.bounds[-1]) - self.bounds[self.owners]
        self.rows = starts[self.owners] + self.steps

    @classmethod
    def spread(cls, spans: Spans, samples: dict[int, float]) -> "Stretches":
        """Evenly over the spans. `samples` has, for each length, about how many to cover in all."""
        starts: list[float] = []
        lengths, total = [], sum(map(len, spans))
        for longest, count in samples.items():
            # Rounding the running sum gives many short spans their share too.
            shares = [count * len(span) / total / min(longest, len(span)) for span in spans]
            for span, own in zip(spans, np.diff(np.ceil(np.cumsum([0, *shares]))), strict=True):
                length = min(longest, len(span))
                places = np.unique(np.linspace(span.start, span.stop - length, int(own)).round())
                starts.extend(places)
                lengths.extend([length] * len(places))
        return cls(np.array(starts, int), np.array(lengths, int))

    @classmethod
    def whole(cls, spans: Spans) -> "Stretches":
        return cls(np.array([span.start for span in spans]), np.array([len(span) for span in spans]))


class Fold(NamedTuple):
    training: Spans
    held_out: Spans


def folds(spans: Spans) -> list[Fold]:
    """Each holds out whole records if there are enough, and else a part of every one, the last first."""
    if len(spans) >= FOLDS:
        held = [spans[first::FOLDS] for first in range(FOLDS)]
        return [Fold([span for span in spans if span not in own], own) for own in held]
    found = []
    for part in reversed(range(FOLDS)):
        cuts = [(span, len(span) * part // FOLDS, len(span) * (part + 1) // FOLDS) for span in spans]
        rest = [piece for span, begin, end in cuts for piece in (span[:begin], span[end:]) if piece]
        found.append(Fold(rest, [span[begin:end] for span, begin, end in cuts]))
    return found


def some_rows(spans: Spans, most: int, ahead: int = 0) -> np.ndarray:
    """At most so many rows from across the spans, each with `ahead` more after it in its span."""
    rows = np.concatenate([np.arange(span.start, span.stop - ahead) for span in spans])
    # A fixed stride could be a period of the signal.
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
