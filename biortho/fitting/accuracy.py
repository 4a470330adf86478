"""The relative error of a model's reconstructions."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from biortho.coordinates.normalized import model_blocks, row_blocks
from biortho.coordinates.scaling import Scaling
from biortho.coordinates.space import Coordinates
from biortho.coordinates.splits import Split
from biortho.data.lazy import LazyMatrix, Matrix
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
def measure_errors(model: Autoencoder, data: Matrix, split: Split, scaling: Scaling) -> Errors:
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
    return _errors(split, misses, sizes, *by_variable)


def errors_in_coordinates(
    options: list[np.ndarray], space: Coordinates, data: LazyMatrix, split: Split
) -> list[Errors]:
    """Those of reconstructions with each of these leading coordinates, from what the last pass found."""
    rows, variables = split.held_out, space.scaling.variables
    held_out = [c[rows] for c in options] + [np.zeros((len(rows), 0))]
    by_variable = [space.distances(data, c, rows).sum(0) for c in held_out]
    if len(by_variable[0]) < space.scaling.variable_count:  # Very many variables take a pass of their own.
        by_variable = [np.bincount(variables, squares) for squares in space.misses(data, held_out, rows)]
    *parts, changes = by_variable
    sizes = space.sizes(data, np.arange(len(data)))
    pairs = zip(options, parts, strict=True)
    return [_errors(split, space.distances(data, c).sum(1), sizes, part, changes) for c, part in pairs]


def _errors(
    split: Split, misses: np.ndarray, sizes: np.ndarray, held_out_misses: np.ndarray, changes: np.ndarray
) -> Errors:
    """From squared norms: two for each snapshot, and two for each variable of the held-out ones."""
    training, validation, held_out = (_relative(misses[rows].sum(), sizes[rows].sum()) for rows in split)
    return Errors(
        training,
        validation,
        held_out,
        held_out_centred=_relative(held_out_misses.sum(), changes.sum()),
        by_variable=np.array(list(map(_relative, held_out_misses, changes))),
        by_snapshot=np.sqrt(misses / (sizes.mean() or 1.0)),
    )


@torch.no_grad()
def round_trip_error(model: Autoencoder, data: Matrix) -> float:
    """The largest entry of |encode(decode(z)) − z| over the codes z of these snapshots."""
    maps, largest = model.maps(), 0.0
    for rows in model_blocks(*data.shape):
        z = maps.encode(torch.from_numpy(np.array(data[rows], order="C")).to(model.center))
        largest = max(largest, float((maps.encode(maps.decode(z)) - z).abs().max()))
    return largest


def _relative(miss: float, size: float) -> float:
    if size == 0:
        return 0.0 if miss == 0 else math.inf
    return math.sqrt(abs(miss / size))
