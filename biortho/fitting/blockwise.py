"""Running a model over many rows, a block at a time."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.linalg import norm  # BLAS's, which does not overflow
from torch import Tensor

from biortho.coordinates.normalized import row_blocks
from biortho.errors import InputError
from biortho.models.autoencoder import Autoencoder


@torch.no_grad()
def encode(model: Autoencoder, states: np.ndarray) -> tuple[np.ndarray, float]:
    """The codes, and the relative error ‖X − P(X)‖ / ‖X‖ of the states that they stand for."""
    maps, codes = model.maps(), model.center.new_empty(len(states), model.widths[-1])
    miss = size = 0.0
    for rows, x in _blocks(model, states):
        codes[rows] = _finite(maps.encode(x), rows, "snapshot")
        difference = (x - maps.decode(codes[rows])).numpy().ravel()
        miss = math.hypot(miss, norm(difference, check_finite=False))
        size = math.hypot(size, norm(x.numpy().ravel(), check_finite=False))
    return codes.numpy(), miss / size if size else math.inf if miss else 0.0


@torch.no_grad()
def decode(model: Autoencoder, codes: np.ndarray) -> np.ndarray:
    maps, states = model.maps(), model.center.new_empty(len(codes), model.widths[0])
    for rows, z in _blocks(model, codes):
        states[rows] = _finite(maps.decode(z), rows, "code")
    return states.numpy()


def _blocks(model: Autoencoder, values: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
    for rows in row_blocks(len(values), model.widths[0]):
        yield rows, torch.from_numpy(values[rows]).to(model.dtype)


def _finite(values: Tensor, rows: slice, kind: str) -> Tensor:
    if len(faulty := (~values.isfinite()).nonzero()):
        raise InputError(
            f"{kind} {rows.start + int(faulty[0, 0]) + 1} is too large for this model: "
            f"its result overflows {str(values.dtype).removeprefix('torch.')}."
        )
    return values
