"""Carrying a model from the coordinates it was trained in to the states themselves."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from biortho.coordinates.normalized import blocks
from biortho.coordinates.scaling import Scaling
from biortho.fitting.plan import ALPHA
from biortho.models.autoencoder import biorthogonal_layers
from biortho.models.projae import ProjAE

_BLOCK_ENTRIES = 2**22


@torch.no_grad()
def lifted(
    model: ProjAE, basis: np.ndarray | None, scaling: Scaling | None = None, dtype: torch.dtype | None = None
) -> ProjAE:
    """The same maps for states x = center + unit · (basis @ c), where `model` takes the coordinates c.

    Orthonormal columns and a diagonal scaling both keep ΨᵀΦ = I. None stands for the identity, or with
    weights W = RᵀR for R⁻¹.
    """
    phi, psi, bias = (tensor.cpu().double().numpy() for tensor in model.outer_layer())
    weights = None if scaling is None else scaling.weights
    n = len(bias) if basis is None else len(basis)
    center, unit = (np.zeros(n), np.ones(n)) if scaling is None else (scaling.center, scaling.unit)
    # A large gain stays in the scale, or Φ and Ψ would differ in size. A power of four changes no digit.
    gain = 4.0 ** max(0, math.floor(0.25 - math.log(float(model.scale), 4)))
    scale = unit.max() / gain
    unit = unit / scale

    def states(c: np.ndarray) -> np.ndarray:
        if basis is None:
            return c if weights is None else weights.unwhiten(c.T).T
        return basis @ c

    def duals(c: np.ndarray) -> np.ndarray:
        if basis is None:
            return c if weights is None else weights.root.T @ c
        return basis @ c if scaling is None else scaling.dual(basis @ c)

    # The large matrices start as zeros that take no memory, and are filled a few columns at a time.
    zero = torch.zeros((), dtype=dtype or model.dtype)
    vectors = {"center": center, "scale": np.array(scale), "layers.0.bias": states(bias) * unit}
    outer = {name: torch.tensor(value) for name, value in vectors.items()}
    outer["layers.0.weight"] = zero.expand(2, n, phi.shape[1])
    if model.closure is not None:
        modes = (model.fibre_modes()[0] * model.scale).cpu().double().numpy().T
        outer["closure.modes_0"] = zero.expand(modes.shape[1], n)
    rows = model.rows if basis is None and (weights is None or weights.matrix is None) else None
    result = model.copy_with(outer, widths=(n, *model.widths[1:]), rows=rows, device="cpu", dtype=zero.dtype)
    _fill(result.outer.weight[0], lambda c: states(c) * unit[:, None], phi)
    _fill(result.outer.weight[1], lambda c: duals(c) / unit[:, None], psi)
    if result.closure is not None:
        _fill(result.closure.modes()[0].mT, lambda c: states(c) * unit[:, None], modes)
    return result


def _fill(target: torch.Tensor, function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> None:
    for own in blocks(columns.shape[1], max(1, _BLOCK_ENTRIES // len(target))):
        target[:, own] = torch.from_numpy(function(columns[:, own]))


def truncation(widths: Sequence[int], method: str, dtype: torch.dtype) -> ProjAE:
    """The model that keeps its first coordinates and zeroes the rest: in POD coordinates, POD itself.

    It is linear at any depth, because each activation meets its inverse and σ(0) = 0.
    """
    model = ProjAE(widths, method, alpha=ALPHA, seed=0, dtype=dtype, device="cpu")
    for layer in biorthogonal_layers(model):
        leading = torch.eye(layer.n, layer.r, dtype=dtype)
        layer.set_pair(leading, leading)
    return model
