"""The training step that an expert would write in torch: many networks under `vmap`, and `torch.compile`.

It is the paper's Algorithm 1 for the reconstruction loss, in plain functions that the compiler can fuse.
"""

import torch
from torch import Tensor

from biortho.models import ProjAE
from biortho.models.activations import hyperbola

BETA = 1e-5


def by_broadcasting(matrix: Tensor, columns: Tensor) -> Tensor:
    """For narrow layers this beats `matmul`, since it fuses with the activations around it."""
    return (matrix[:, :, None] * columns).sum(1)


def objective(model: ProjAE, multiply):
    """The loss of a list of (free pair, bias), on states x with one column a sample."""
    plus, minus = model.activation.constants(), model.activation.inverse().constants()

    def loss(layers: list[tuple[Tensor, Tensor]], x: Tensor) -> Tensor:
        z, decoders, penalty = x, [], 0
        for depth, ((phi, psi), bias) in enumerate(layers, 1):
            overlap = psi.T @ phi
            inverse = torch.linalg.inv_ex(overlap).inverse
            defect = overlap - torch.eye(len(overlap), dtype=x.dtype)
            penalty = penalty + defect.square().sum() * inverse.square().sum()
            decoders.append((phi @ inverse, bias))
            z = multiply(psi.T, z - bias[:, None])
            if depth < len(layers):  # The innermost two activations undo each other.
                z = hyperbola(z, *minus)[0]
        for depth, (phi, bias) in enumerate(reversed(decoders)):
            z = multiply(phi, hyperbola(z, *plus)[0] if depth else z) + bias[:, None]
        return (z - x).square().sum(0).mean() + BETA * penalty

    return loss


def training(model: ProjAE, x: Tensor, batch: int, members: int, multiply, compiled: bool):
    """A function that takes so many steps of `members` copies of `model`, each on batches of its own."""
    layers = [(layer.weight.detach(), layer.bias.detach()) for layer in model.layers]
    loss = objective(model, multiply)
    torch.testing.assert_close(loss(layers, x.T), (model(x) - x).square().sum(1).mean().detach())

    stacked = [tuple(torch.stack([part] * members) for part in layer) for layer in layers]
    parameters = [part for layer in stacked for part in layer]
    optimizer = torch.optim.Adam(parameters, lr=1e-3, fused=True)
    gradients = torch.func.vmap(torch.func.grad(loss))
    if compiled:
        gradients = torch.compile(gradients, fullgraph=True, dynamic=False)

    def take(steps: int) -> None:
        for _ in range(steps):
            columns = x[torch.randint(len(x), (members, batch))].mT.contiguous()
            found = (part for layer in gradients(stacked, columns) for part in layer)
            for parameter, gradient in zip(parameters, found, strict=True):
                parameter.grad = gradient.contiguous()
            optimizer.step()

    return take
