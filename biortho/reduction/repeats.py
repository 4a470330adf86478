"""Trajectories that repeat others. On both sides of a split they would flatter every candidate."""

import numpy as np

from biortho.coordinates.repeats import originals
from biortho.dynamics.integrate import Trajectories
from biortho.reduction.compression import Compression


def repeated_runs(items: list[Trajectories], compression: Compression | None) -> list[int]:
    """Those of which every step, with its inputs and parameters, is also in a longer or an earlier one."""
    if len(items) == 1:
        return []
    if compression is None:
        states = originals(np.concatenate([item.x[0].numpy() for item in items]))
    else:
        states = originals(compression.states, np.arange(compression.known))[: compression.known]
    samples = originals(np.c_[states, np.concatenate([_drives(item) for item in items])])
    runs = np.split(samples, np.cumsum([len(item.t) for item in items])[:-1])
    seen: set[tuple[int, int]] = set()
    repeated = []
    for index in sorted(range(len(runs)), key=lambda index: -len(runs[index])):
        steps = set(zip(runs[index][:-1].tolist(), runs[index][1:].tolist(), strict=True))
        if steps <= seen:
            repeated.append(index)
        seen |= steps
    return sorted(repeated)


def _drives(item: Trajectories) -> np.ndarray:
    inputs = [] if item.u is None else [item.u[0].numpy()]
    parameters = [] if item.q is None else [item.q.numpy().repeat(len(item.t), 0)]
    return np.hstack([np.zeros((len(item.t), 0)), *inputs, *parameters])
