"""The lengths of time that a record suggests: of the history, of what it should predict, and of forecasts."""

import math

import numpy as np

from biortho.reduction.history import starts
from biortho.reduction.history.records import FOLDS, Records, folds, some_rows

_LENGTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_SAMPLES_A_WEIGHT = 30  # Of one latent state's encoder.
_HORIZONS = 200, 1000
_ROWS = 2000
_AS_GOOD, _NEGLIGIBLE = 1.05, 4e-6  # A shorter window has fewer weights, and asks for less past.


def correlation_time(records: Records) -> int:
    """The samples after which the outputs' autocorrelation has halved: a sixth of an oscillation's period."""
    size, runs = 2 * max(map(len, records.spans)), (records.y[span] for span in records.spans)
    power = sum(np.square(np.abs(np.fft.rfft(y - y.mean(0), size, axis=0))).sum(1) for y in runs)
    correlation = np.fft.irfft(power)
    return max(1, int(np.argmax(correlation < correlation[0] / 2)))


def horizon(records: Records) -> int:
    """The length of the forecasts that forced models are trained on and judged by."""
    return int(np.clip(10 * correlation_time(records), *_HORIZONS))


def room(records: Records) -> int:
    """The longest history, and the longest look ahead, that leave samples in every fold."""
    return min(map(len, records.spans)) // (3 if len(records.spans) >= FOLDS else 2 * FOLDS + 2)


def lookahead(records: Records, latent: int) -> int:
    """How many coming samples show the state."""
    return min(max(min(2 * correlation_time(records), _LENGTHS[-1]), 2 * latent), room(records))


def unforced_length(records: Records, latent: int) -> int:
    """A third of a period for each pair of latent states, and at least 2r + 1 values (Takens, 1981)."""
    wanted = max(correlation_time(records) * latent, 2 * latent + 1) / records.outputs
    return max(min(math.ceil(wanted), min(map(len, records.spans)) // 4), 2, latent // records.outputs + 1)


def forced_length(records: Records, latent: int) -> int:
    """The shortest history from which a regression predicts held-out outputs about as well as from any."""
    affordable = sum(map(len, records.spans)) // (_SAMPLES_A_WEIGHT * records.channels)
    least = math.ceil(latent / records.outputs) + 1
    # The regression's own error can hide the noise that too short a part of a slow signal lets through.
    shortest, longest = correlation_time(records) // 2, min(affordable, room(records), _LENGTHS[-1])
    lengths = sorted({max(min(max(length, shortest), longest), least) for length in _LENGTHS})
    ahead, errors = lookahead(records, latent), np.zeros(len(lengths))
    for fold in folds(records.with_history(lengths[-1])):
        rows = [some_rows(spans, _ROWS, ahead) for spans in fold]
        for index, length in enumerate(lengths):
            training, held = (starts.past_and_future(records, own, length, ahead) for own in rows)
            predictor = starts.regression(np.hstack(training[:2]), training[2])
            errors[index] += np.mean((np.hstack(held[:2]) @ predictor - held[2]) ** 2)
    return lengths[int(np.argmax(errors <= _AS_GOOD * errors.min() + _NEGLIGIBLE))]
