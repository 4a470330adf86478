"""The relative error of a model's reconstructions."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from biortho.coordinates.normalized import row_blocks
from biortho.coordinates.scaling import Scaling
from biortho.coordinates.splits import Split
from biortho.models.autoencoder import Autoencoder


@dataclass(frozen=True)
class Errors:
    """‖X − P(X)‖ / ‖X‖ in the Frobenius norm, weighted if asked, with each variable in its own unit.

    Attributes:
        training, validation, held_out: over those snapshots.
        held_out_centred: divided by ‖X − mean‖ instead, which a large offset cannot flatter.
        by_variable: `held_out_centred` for each variable of the scaling.
        by_snapshot: each snapshot's error over the root mean square of all snapshots' norms.
    """

    training: float
    validation: float
    held_out: float
    held_out_centred: float
    by_variable: np.ndarray
    by_snapshot: np.ndarray


@torch.no_grad()
def measure_errors(model: Autoencoder, data: np.ndarray, split: Split, scaling: Scaling) -> Errors:
    """Run the model itself on all snapshots, a block at a time."""
    count, n = data.shape
    maps, is_held_out = model.maps(), np.isin(np.arange(count), split.held_out)
    misses, sizes = np.zeros(count), np.zeros(count)
    entry_misses, entry_changes = np.zeros(n), np.zeros(n)
    for rows in row_blocks(count, n):
        x = np.array(data[rows], order="C")
        projected = maps.project(torch.from_numpy(x).to(model.center)).cpu().numpy()
        miss = scaling.squares((x - projected) / scaling.unit)
        misses[rows], sizes[rows] = miss.sum(1), scaling.squares(x / scaling.unit).sum(1)
        entry_misses += miss[is_held_out[rows]].sum(0)
        entry_changes += scaling.squares((x[is_held_out[rows]] - scaling.center) / scaling.unit).sum(0)
    by_variable = (np.bincount(scaling.variables, squares) for squares in (entry_misses, entry_changes))
    training, validation, held_out = (_relative(misses[rows].sum(), sizes[rows].sum()) for rows in split)
    return Errors(
        training,
        validation,
        held_out,
        held_out_centred=_relative(entry_misses.sum(), entry_changes.sum()),
        by_variable=np.array(list(map(_relative, *by_variable))),
        by_snapshot=np.sqrt(misses / (sizes.mean() or 1.0)),
    )


@torch.no_grad()
def round_trip_error(model: Autoencoder, data: np.ndarray) -> float:
    """The largest entry of |encode(decode(z)) − z| over the codes z of all snapshots."""
    maps, largest = model.maps(), 0.0
    for rows in row_blocks(*data.shape):
        z = maps.encode(torch.from_numpy(np.array(data[rows], order="C")).to(model.center))
        largest = max(largest, float((maps.encode(maps.decode(z)) - z).abs().max()))
    return largest


def _relative(miss: float, size: float) -> float:
    if size == 0:
        return 0.0 if miss == 0 else math.inf
    return math.sqrt(abs(miss / size))
