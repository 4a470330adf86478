"""A start for ProjAE from the singular value decomposition of its data."""

import math

import torch
from torch import Tensor

from biortho.coordinates.pod import principal_axes
from biortho.errors import InputError
from biortho.manifolds.arrays import without_loss
from biortho.manifolds.subspaces import NullSpace
from biortho.models.autoencoder import biorthogonal_layers, seeded
from biortho.models.projae import ProjAE, supported_on
from biortho.models.samples import Samples


@torch.no_grad()
def initialize_from_data(
    model: ProjAE,
    x: Tensor,
    outer: tuple[Tensor, Tensor] | None = None,
    seed: int | None = None,
    gain: float = 1.0,
) -> ProjAE:
    """Centre and scale `model` on the states x, start each layer from the SVD of its input, and return it.

    Args:
        model: is changed in place.
        x: real states, (samples, n).
        outer: a pair (Φ, Ψ), such as that of CoBRAS, for the outer layer in place of the SVD.
        seed: rotates each inner layer within its leading subspace, so that the members of an
            ensemble start apart. Without it the start is the plain SVD.
        gain: the root-mean-square norm of the states that the outer layer sees. The activations bend
            over a range of about one, so a larger gain makes their bends sharper beside the data.

    Raises:
        InputError: if x or `outer` has another shape, or is complex or not finite.
    """
    x = torch.as_tensor(x)
    Samples(x).check(model.widths[0])
    x = without_loss(x, torch.float64, "the data").to(model.center.device)
    # With an equilibrium all biases stay zero, which sends it to z = 0 as the constraint demands.
    centred = model.equilibrium is None
    center = x.mean(0) if model.equilibrium is None else model.equilibrium.to(x)
    if model.null_space is not None:
        center = model.null_space.project(center[:, None])[:, 0]
    hidden = x - center
    if not 0 < gain < math.inf:
        raise InputError(f"gain must be positive and finite, got {gain}")
    scale = (float(hidden.square().sum(1).mean().sqrt()) or 1.0) / gain
    hidden /= scale

    generator = seeded(seed or 0)
    phi, psi = _outer_pair(model, hidden / gain, outer, generator)
    layers = biorthogonal_layers(model)
    layers[0].set_pair(phi.to(model.dtype), psi.to(model.dtype))
    model.center.copy_(center)
    model.scale.fill_(scale)
    for parameter in [layers[0].bias, *model.bias_slopes]:
        if parameter is not None:
            parameter.zero_()

    for layer, width in zip(layers[1:], model.widths[2:], strict=True):
        hidden, _ = model.activation.inverse()(hidden @ psi)
        bias = hidden.mean(0) if centred else torch.zeros_like(hidden[0])
        hidden = hidden - bias
        psi = _leading_directions(hidden, width, None, generator)
        if seed is not None:
            psi = psi @ torch.linalg.qr(_normal(width, width, generator).to(psi)).Q
        layer.set_pair(psi.to(model.dtype), psi.to(model.dtype))
        assert layer.bias is not None
        layer.bias.copy_(bias)
    return model


def _outer_pair(
    model: ProjAE, x: Tensor, outer: tuple[Tensor, Tensor] | None, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    if outer is None:
        phi = psi = _leading_directions(x, model.widths[1], model.null_space, generator)
    else:
        phi, psi = (without_loss(matrix, x.dtype, "the outer pair").to(x) for matrix in outer)
        if not phi.shape == psi.shape == model.widths[:2]:
            raise InputError(
                f"the outer pair must be two matrices of shape {model.widths[:2]}, "
                f"got {tuple(phi.shape)} and {tuple(psi.shape)}"
            )
        # The same projection ΦΨᵀ, scaled so that the activations see values of order one.
        size = float((x @ psi).square().sum(1).mean().sqrt()) or 1.0
        phi, psi = phi * size, psi / size
    return phi, psi if model.rows is None else supported_on(model.rows, phi, psi)


def _leading_directions(
    x: Tensor, count: int, space: NullSpace | None, generator: torch.Generator | None
) -> Tensor:
    """Orthonormal leading right singular vectors of x; random ones fill in beyond its rank."""
    filler = _normal(x.shape[1], count, generator).to(x)
    if space is not None:
        x, filler = space.project(x.mT).mT, space.project(filler)
    values, vectors = principal_axes(x)
    rank = min(count, int((values > 1e-10 * values[0]).sum()))
    basis = torch.linalg.qr(torch.cat([vectors[:, :rank], filler[:, rank:]], dim=1)).Q
    # The activations are not odd, so signs matter; these do not depend on the LAPACK build.
    return basis * (filler.sum(1) @ basis).sign()


def _normal(rows: int, columns: int, generator: torch.Generator | None) -> Tensor:
    return torch.randn(rows, columns, generator=generator, dtype=torch.float64)
