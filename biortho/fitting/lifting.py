"""Carrying a model from the coordinates it was trained in to the states themselves."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from biortho.coordinates.scaling import Scaling
from biortho.fitting.plan import ALPHA
from biortho.models.autoencoder import biorthogonal_layers
from biortho.models.projae import ProjAE


@torch.no_grad()
def lifted(model: ProjAE, basis: np.ndarray | None, scaling: Scaling | None = None) -> ProjAE:
    """The same maps for states x = center + unit · (basis @ c), where `model` takes the coordinates c.

    Orthonormal columns and a diagonal scaling both keep ΨᵀΦ = I. None stands for the identity, or with
    weights W = RᵀR for R⁻¹.
    """
    phi, psi, bias = (tensor.cpu().double().numpy() for tensor in model.outer_layer())
    weights = None if scaling is None else scaling.weights
    if basis is not None:
        phi, psi, bias = basis @ phi, basis @ psi, basis @ bias
        psi = psi if scaling is None else scaling.dual(psi)
    elif weights is not None:
        phi, psi, bias = weights.unwhiten(phi.T).T, weights.root.T @ psi, weights.unwhiten(bias)
    center, unit = (0 * bias, np.ones_like(bias)) if scaling is None else (scaling.center, scaling.unit)
    # A large gain stays in the scale, or Φ and Ψ would differ in size. A power of four changes no digit.
    gain = 4.0 ** max(0, math.floor(0.25 - math.log(float(model.scale), 4)))
    scale = unit.max() / gain
    unit = unit / scale
    outer = {
        "center": center,
        "scale": np.array(scale),
        "layers.0.weight": np.stack([phi * unit[:, None], psi / unit[:, None]]),
        "layers.0.bias": bias * unit,
    }
    if model.closure is not None:
        assert basis is not None
        modes = (model.fibre_modes()[0] * model.scale).cpu().double().numpy()
        outer["closure.modes_0"] = modes @ basis.T * unit
    return model.copy_with(
        {name: torch.tensor(value) for name, value in outer.items()},
        widths=(len(bias), *model.widths[1:]),
        rows=model.rows if basis is None and (weights is None or weights.matrix is None) else None,
        device="cpu",
    )


def truncation(widths: Sequence[int], method: str, dtype: torch.dtype) -> ProjAE:
    """The model that keeps its first coordinates and zeroes the rest: in POD coordinates, POD itself.

    It is linear at any depth, because each activation meets its inverse and σ(0) = 0.
    """
    model = ProjAE(widths, method, alpha=ALPHA, seed=0, dtype=dtype, device="cpu")
    for layer in biorthogonal_layers(model):
        leading = torch.eye(layer.n, layer.r, dtype=dtype)
        layer.set_pair(leading, leading)
    return model
