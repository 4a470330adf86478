"""Windows: the stretches of the data that are forecast from their first snapshot."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from biortho.reduction.learned.series import Series, Spans
from biortho.rom.latent_field import LatentField

LIMIT = 100.0  # The data's latent states reach to about 1.
_GROWTH = 4
_SHORT_STEPS, _LONG_STEPS = 6000, 20_000
_MOST_STARTS, _CHAOTIC_STARTS = 10, 40
_MANY_TRAJECTORIES = 16
_FIRST_START = 2.0  # With many trajectories, its weight beside that of all starts together.
_CLEAR = 10.0  # A start this many times the noise from the origin has a phase worth forecasting.
_LEAST_SIZE, _LARGEST_FLOOR = 1e-3, 0.2  # Bounds on the size below which errors stop being relative.


@dataclass(frozen=True, eq=False)
class Windows:
    """W windows, which are compared with the data at R samples in all.

    Attributes:
        starts: (W,), the row of each window's first snapshot.
        samples, bounds: window w is compared samples[bounds[w]:bounds[w + 1]] samples after its start.
        weights: (R,), factors on the errors, which make their sum of squares a mean relative error.
    """

    starts: np.ndarray
    samples: np.ndarray
    bounds: np.ndarray
    weights: np.ndarray

    @cached_property
    def owners(self) -> np.ndarray:
        """The window of each compared sample."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.bounds))

    @cached_property
    def rows(self) -> np.ndarray:
        return self.starts[self.owners] + self.samples

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values (R, ...) over each window."""
        return np.add.reduceat(values, self.bounds[:-1])

    def since(self, marked: np.ndarray) -> np.ndarray:
        """Whether each sample (R,) is marked, or follows one in its window that is."""
        counts = np.cumsum(marked)
        return counts > np.r_[0, counts][self.bounds[:-1]][self.owners]

    def only(self, kept: np.ndarray) -> "Windows":
        """The windows at the samples that `kept` (R,) marks. Those left with none are dropped."""
        counts = self.sums(kept.astype(int))
        bounds = np.r_[0, np.cumsum(counts[counts > 0])]
        return Windows(self.starts[counts > 0], self.samples[kept], bounds, self.weights[kept])

    def rollout(
        self, series: Series, field: LatentField, starts: np.ndarray, columns: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        places = 2 * self.starts, self.samples, self.bounds
        return field.rollout(starts, series.drive, *places, series.dt, LIMIT, columns, series.held)


def dense(spans: Spans) -> Windows:
    """One window over each span, which is recorded at every sample."""
    samples = np.concatenate([np.arange(len(span)) for span in spans])
    bounds = np.cumsum([0, *map(len, spans)])
    return Windows(np.array([span.start for span in spans]), samples, bounds, np.ones(len(samples)))


def growing(series: Series, spans: Spans, rows: int, generator: np.random.Generator) -> list[Windows]:
    """Sets of ever longer windows, from a quarter of a period to whole trajectories."""
    longest, length, stages = series.horizon or max(map(len, spans)), max(2.0, series.period / 4), []
    while 2 * length < longest:
        stages.append(short(series, spans, round(length), rows, generator))
        length *= _GROWTH
    return [*stages, final(series, spans, rows, generator)]


def final(series: Series, spans: Spans, rows: int, generator: np.random.Generator) -> Windows:
    """Whole trajectories. If there are few, many windows of a few periods join them, or else the model could
    fit just the few starts."""
    if series.horizon:
        return short(series, spans, max(2, series.horizon // 2), rows, generator)
    share, length = (1 - _emphasis(series)) / 2, round(3 * series.period)
    if share == 0 or 2 * length > max(map(len, spans)):
        return whole(series, spans, rows, generator)
    first, second = (
        whole(series, spans, rows * 2 // 3, generator),
        short(series, spans, length, rows // 3, generator),
    )
    return Windows(
        np.r_[first.starts, second.starts],
        np.r_[first.samples, second.samples],
        np.r_[first.bounds, first.bounds[-1] + second.bounds[1:]],
        np.r_[first.weights * math.sqrt(1 - share), second.weights * math.sqrt(share)],
    )


def short(series: Series, spans: Spans, length: int, rows: int, generator: np.random.Generator) -> Windows:
    """Windows of `length` samples from all over the data."""
    total = sum(map(len, spans))
    count = min(max(min(_SHORT_STEPS, 3 * total) / length, _MOST_STARTS), rows / 6)
    chosen = []
    for span in spans:
        options = _clear_starts(series, span, max(1, len(span) - length // 2 - 1), length)
        chosen.append(_spread(options, math.ceil(count * len(span) / total), generator))
    return _windows(series, spans, chosen, length, rows, generator, locally=True)


def whole(series: Series, spans: Spans, rows: int, generator: np.random.Generator) -> Windows:
    """Windows to the end of each trajectory, from its first snapshot and from a few later ones.

    In chaos they end at the horizon, and start all over the data.
    """
    if series.horizon:
        lasts = [max(0, len(span) - series.horizon // 2 - 1) for span in spans]
        evenly = (np.linspace(0, last, math.ceil(_CHAOTIC_STARTS / len(spans))) for last in lasts)
        chosen = [np.unique(begins.astype(int)) for begins in evenly]
        return _windows(series, spans, chosen, series.horizon, rows, generator, locally=False)
    count = int(np.clip(_LONG_STEPS // sum(map(len, spans)), 2, _MOST_STARTS))
    options = (_clear_starts(series, span, math.ceil(0.7 * (len(span) - 1)), len(span)) for span in spans)
    chosen = [_spread(own, count, generator) for own in options]
    return _windows(series, spans, chosen, None, rows, generator, locally=False)


def sizes(series: Series, span: range, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The mean squares by which the errors of windows are divided. `begin` and `end` count within `span`.

    Growth from an equilibrium thus counts in relative terms, and a decayed tail in absolute ones. So does all
    motion that has a horizon, whose small states are no better known than its large ones.
    """
    if series.horizon:
        return np.full(np.shape(begin), series.y.var(0).sum())
    first = series.firsts[bisect_right(series.firsts, span.start) - 1]
    past, begin, end = slice(first, span.stop), begin + span.start - first, end + span.start - first
    energy = np.r_[0, np.cumsum(np.square(series.y[past]).sum(1) + series.beyond[past])]
    floor = _LEAST_SIZE**2 + min(_CLEAR * series.noise.max(), _LARGEST_FLOOR) ** 2
    return np.maximum((energy[end] - energy[begin]) / (end - begin), energy[end] / end) + floor


def _emphasis(series: Series) -> float:
    """Users forecast from first snapshots, but the encoder would learn just a few of them by heart."""
    return min(1.0, series.trajectories / _MANY_TRAJECTORIES)


def _clear_starts(series: Series, span: range, count: int, length: int) -> np.ndarray:
    """The first `count` samples, but for those from which something that noise hides grows large.

    Under inputs, any start is worth having.
    """
    if series.inputs:
        return np.arange(count)
    distance = np.linalg.norm(series.leading[span], axis=1)
    clear = min(_CLEAR * np.linalg.norm(series.noise), distance[:count].max() / 2)
    ahead = distance[np.minimum(np.arange(count) + length, len(span) - 1)]
    return np.flatnonzero((distance[:count] >= clear) | (ahead < 2 * clear))


def _spread(options: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """The first of the options and `count` more, closer together early on, where the transients are."""
    places = np.r_[0, (np.arange(count) + generator.random(count)) / count] ** 1.5
    return np.unique(options[(places * len(options)).astype(int)])


def _windows(
    series: Series,
    spans: Spans,
    chosen: list[np.ndarray],
    length: int | None,
    rows: int,
    generator: np.random.Generator,
    locally: bool,
) -> Windows:
    """Windows from the chosen samples of each span, to its end if `length` is None. Spans count equally.

    An error is relative to the size of its own sample if `locally`, and else to that of its window.
    """
    starts, samples, weights = [], [], []
    for span, begins in zip(spans, chosen, strict=True):
        ends = np.minimum(begins + (length or len(span)), len(span))
        shares = np.ones(len(begins))
        if length is None:
            shares[0] += _FIRST_START * len(begins) * _emphasis(series) ** 2
        shares /= shares.sum() * len(spans)
        each = np.arange(len(span))
        overall, local = sizes(series, span, begins, ends), sizes(series, span, each, each + 1)
        for begin, end, share, size in zip(begins, ends, shares, overall, strict=True):
            # One sample at random from each stretch: a fixed stride could keep step with an oscillation.
            count = min(max(6, round(rows * share)), end - begin)
            edges = np.arange(count + 1) * (end - begin) // count
            starts.append(span.start + begin)
            samples.append(generator.integers(edges[:-1], edges[1:]))
            divisor = local[begin + samples[-1]] if locally else size
            weights.append(np.sqrt(share * np.diff(edges) / (end - begin) / divisor))
    bounds = np.r_[0, np.cumsum([len(own) for own in samples])]
    return Windows(np.array(starts), np.concatenate(samples), bounds, np.concatenate(weights))
