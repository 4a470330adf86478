"""Longer records for a short one: the median forecast of several models, under inputs that were not measured.

Models that fit a short record equally well differ where it has no data, and each goes astray somewhere.
Their median seldom does. One model that is trained on it too keeps most of that gain.
"""

from dataclasses import replace

import numpy as np

from biortho.reduction.history.objective import Model, OutputError
from biortho.reduction.history.records import Records, Spans, Stretches, some_rows

_RECORDS, _STEPS = 20, 200
_GAINS, _OFFSET = (0.8, 1.3), 0.3  # How the new inputs differ from measured ones, in standard deviations,
_REACH = 1.1  # and how far they may leave the measured range.


def extended(
    records: Records, spans: Spans, models: list[Model], generator: np.random.Generator
) -> tuple[Records, Spans]:
    """The records followed by made-up ones, and the rows of those that forecasts can start from.

    Each begins with a measured history from `spans`. It goes on under a piece of the measured
    inputs, played forwards or backwards, scaled and shifted.
    """
    p, channels, length = records.outputs, records.channels, len(models[0].psi) // records.channels
    rows = some_rows(spans, sum(map(len, spans)))
    inputs = records.values[np.r_[rows, rows[::-1]], p:channels]
    pieces = []
    for start in generator.choice(rows, _RECORDS):
        piece = records.values[np.minimum(np.arange(1 - length, _STEPS + 1), 0) + start]
        played = inputs.take(generator.integers(len(inputs)) + np.arange(_STEPS), axis=0, mode="wrap")
        played = played * generator.uniform(*_GAINS) + _OFFSET * generator.standard_normal(records.inputs)
        piece[length:, p:channels] = played.clip(_REACH * inputs.min(0), _REACH * inputs.max(0))
        pieces.append(piece)
    values = np.vstack([records.values, *pieces])
    ends = len(records.values) + (length + _STEPS) * np.arange(1, _RECORDS + 1)
    longer, made_up = replace(records, values=values), [range(end - _STEPS - 1, end) for end in ends]
    stretches = Stretches.whole(made_up)
    misses = np.ma.masked_invalid([OutputError(longer, stretches, model).misses(model) for model in models])
    values[stretches.rows, :p] += np.ma.median(misses, axis=0).filled(0)
    return longer, made_up
