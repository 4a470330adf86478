"""What to validate on: whole trajectories, or the end of a single one."""

import numpy as np
from scipy.spatial import KDTree

from biortho.errors import InputError
from biortho.reduction.learned.series import Series, Spans, rows_of

_SHARE = 0.2
_FEWEST_SAMPLES = 20
_FAMILIAR_END, _FAMILIAR_TRAJECTORY = 0.05, 0.25  # Distances from the rest of the data, whose norm is 1.
_MOST_QUERIES = 200
_MORE_FOLDS = 2
_MANY = 30  # Among more trajectories, one that is unlike the others hardly matters.


def split(series: Series, spans: Spans, generator: np.random.Generator) -> tuple[Spans, Spans]:
    """The spans to train on and those to validate on.

    Data unlike all the rest would test extrapolation, which the model will not need once it has been
    trained on them too. So such data are held out only if there are no others.
    """
    if len(spans) == 1:
        return _split_one(series, spans[0])
    count, order = max(1, round(_SHARE * len(spans))), generator.permutation(len(spans)).tolist()
    for place in range(count if len(spans) <= _MANY else 0):
        rest = order[place:]
        distances = [
            _distance(series, spans[option], [spans[other] for other in rest if other != option])
            for option in rest[:5]
        ]
        chosen = place + int(np.argmin(np.maximum(distances, _FAMILIAR_TRAJECTORY)))
        order[place], order[chosen] = order[chosen], order[place]
    return [spans[index] for index in sorted(order[count:])], [
        spans[index] for index in sorted(order[:count])
    ]


def more_folds(spans: Spans, held: Spans) -> list[tuple[Spans, Spans]]:
    """Other ways to split, beside the one that held out `held`."""
    if len(spans) > 1:
        others, count = [span for span in spans if span not in held], len(held)
        parts = filter(None, (others[k * count :][:count] for k in range(_MORE_FOLDS)))
        return [([span for span in spans if span not in part], part) for part in parts]
    # The beginning stays in training: no model can know a transient that it has not seen.
    whole, length = spans[0], round(_SHARE * len(spans[0]))
    begins = [(2 + fold) * length for fold in range(_MORE_FOLDS)]
    return [([whole[:k], whole[k + length :]], [whole[k : k + length]]) for k in begins]


def _split_one(series: Series, span: range) -> tuple[Spans, Spans]:
    if len(span) < _FEWEST_SAMPLES:
        raise InputError(
            f"A single trajectory needs at least {_FEWEST_SAMPLES} snapshots, so that its end can be held "
            f"out; this one has {len(span)}. Give more snapshots or more trajectories."
        )
    longest = round(_SHARE * len(span))
    shortest = min(longest, max(4, round(series.period)))
    lengths = [max(longest // parts, shortest) for parts in (1, 2, 4)]
    reach = _FAMILIAR_END + 2 * np.linalg.norm(series.noise)
    # Chaos never repeats itself, and all of it is alike.
    lengths = [longest] * 2 if series.horizon else lengths
    length = next((k for k in lengths if _distance(series, span[-k:], [span[:-k]]) < reach), lengths[1])
    return [span[:-length]], [span[-length:]]


def _distance(series: Series, span: range, others: Spans) -> float:
    """How far the span gets from the other snapshots, in the first few coordinates."""
    y, known = series.leading[:, :6], rows_of(others)
    tree = KDTree(y[known[:: 1 + len(known) // 20_000]])
    return float(tree.query(y[span[:: 1 + len(span) // _MOST_QUERIES]])[0].max())
