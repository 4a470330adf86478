"""Running a model over many rows, a block at a time."""

import math

import numpy as np
import torch
from scipy.linalg import norm  # BLAS's, which does not overflow
from torch import Tensor

from biortho.coordinates.normalized import model_blocks
from biortho.coordinates.tiling import states_in_blocks
from biortho.data.lazy import LazyMatrix, Matrix
from biortho.errors import InputError
from biortho.models.autoencoder import Autoencoder


@torch.no_grad()
def encode(model: Autoencoder, states: Matrix) -> tuple[np.ndarray, float]:
    """The codes, and the relative error ‖X − P(X)‖ / ‖X‖ of the states that they stand for."""
    maps, codes = model.maps(), model.center.new_empty(len(states), model.widths[-1])
    miss = size = 0.0
    for rows, block in states_in_blocks(states):
        if len(faulty := np.flatnonzero(~np.isfinite(block).all(1))):  # Lazy ones are not checked before.
            raise InputError(f"snapshot {rows.start + faulty[0] + 1} has NaN, a masked value or infinity.")
        x = torch.tensor(np.ascontiguousarray(block), dtype=model.dtype)
        codes[rows] = _finite(maps.encode(x), rows, "snapshot")
        difference = (x - maps.decode(codes[rows])).numpy().ravel()
        miss = math.hypot(miss, norm(difference, check_finite=False))
        size = math.hypot(size, norm(x.numpy().ravel(), check_finite=False))
    return codes.numpy(), miss / size if size else math.inf if miss else 0.0


def decode(model: Autoencoder, codes: np.ndarray) -> np.ndarray:
    return np.asarray(decoded_lazily(model, codes))


@torch.no_grad()
def decoded_lazily(model: Autoencoder, codes: np.ndarray) -> LazyMatrix:
    """The states, each decoded only when its row is read."""
    maps, n = model.maps(), model.widths[0]

    @torch.no_grad()
    def states(rows: slice) -> np.ndarray:
        found = model.center.new_empty(len(own := codes[rows]), n)
        for block in model_blocks(len(own), n):
            x = maps.decode(torch.tensor(own[block], dtype=model.dtype))
            found[block] = _finite(x, slice(rows.start + block.start, None), "code")
        return found.numpy()

    return LazyMatrix.computed(states, (len(codes), n), f"f{model.dtype.itemsize}")


def _finite(values: Tensor, rows: slice, kind: str) -> Tensor:
    if len(faulty := (~values.isfinite()).nonzero()):
        raise InputError(
            f"{kind} {rows.start + int(faulty[0, 0]) + 1} is too large for this model: "
            f"its result overflows {str(values.dtype).removeprefix('torch.')}."
        )
    return values
