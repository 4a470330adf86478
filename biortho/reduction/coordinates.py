"""Models within a few linear coordinates: how they start, and their lift to the whole state."""

import torch
from torch import Tensor

from biortho.models.autoencoder import biorthogonal_layers
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE

_BENT_DIRECTIONS = 3
_GENTLENESS = 2.0  # Larger codes would be warped by the activations, and need shorter steps.
_MOST_PARAMETERS, _MOST_LAYERS = 500, 4


def truncated(coordinates: int, latent: int) -> LinearProjection:
    """The projection that keeps the first coordinates."""
    leading = torch.eye(coordinates, latent, dtype=torch.float64)
    return LinearProjection.from_pair(leading, leading)


@torch.no_grad()
def bendable(linear: LinearProjection, x: Tensor, pinned: bool) -> ProjAE:
    """The same projection as a ProjAE, which can bend towards what it misses most of the states x.

    With `pinned`, its manifold keeps passing through zero.
    """
    (phi, psi), (size, latent) = linear.pair(), linear.widths
    width = min(size, latent + _BENT_DIRECTIONS)
    dropped = torch.eye(size).to(phi) - phi @ psi.mT
    fibre = torch.linalg.svd(psi).U[:, latent:]
    missed = x @ dropped.mT @ fibre
    extra = fibre @ torch.linalg.eigh(missed.mT @ missed).eigenvectors.flip(1)[:, : width - latent]

    spare = (_MOST_PARAMETERS - 2 * width * (size + latent)) // (2 * width**2 + width)
    widths = size, *[width] * (1 + min(max(spare, 0), _MOST_LAYERS - 2)), latent
    zero = torch.zeros(size) if pinned else None
    model = ProjAE(widths, equilibrium=zero, seed=0, dtype=torch.float64, device="cpu")
    model.scale.fill_(_GENTLENESS)
    outer, *inner = biorthogonal_layers(model)
    outer.set_pair(torch.cat([phi, extra], 1), torch.cat([psi, dropped.mT @ extra], 1))
    for layer in inner:  # Each activation then meets its inverse.
        layer.set_pair(torch.eye(layer.n, layer.r), torch.eye(layer.n, layer.r))
    return model


@torch.no_grad()
def lifted(model: LinearProjection | ProjAE, within: LinearProjection) -> LinearProjection | ProjAE:
    """The model of the whole state that is `within`, and then `model`."""
    basis, dual = within.pair()
    center = within.decode(model.center)
    lift: LinearProjection | ProjAE
    if isinstance(model, LinearProjection):
        phi, psi = model.pair()
        lift = LinearProjection.from_pair(basis @ phi, dual @ psi)
    else:
        (phi, psi), bias = model.outer.pair(), model.outer.offset()
        state = {"center": center, "layers.0.weight": torch.stack([basis @ phi, dual @ psi])}
        pinned = model.equilibrium is not None
        lift = model.copy_with(
            state if pinned else state | {"layers.0.bias": basis @ bias},
            widths=(len(basis), *model.widths[1:]),
            equilibrium=None if model.equilibrium is None else within.decode(model.equilibrium),
        )
    lift.center.copy_(center)
    lift.scale.copy_(within.scale * model.scale)
    return lift
