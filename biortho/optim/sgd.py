"""Stochastic gradient descent on manifolds."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from biortho.errors import InputError
from biortho.optim.base import FirstOrderOptimizer, Group, require_nonnegative
from biortho.optim.fused import prepare_fused
from biortho.optim.moves import descent_gradient, may_fuse, start_move


class RiemannianSGD(FirstOrderOptimizer):
    """`torch.optim.SGD` for any mix of plain and geoopt manifold parameters.

    On a manifold the momentum is a tangent vector that travels with the point. Plain parameters take torch's
    own update. A `state_dict` of geoopt's SGD loads and continues.

    A step retracts along the Riemannian gradient, as in Bonnabel (2013).

    Args:
        params: parameters or groups of them, real or complex.
        lr, momentum, dampening, weight_decay, nesterov, maximize, foreach: as in torch.
        differentiable: must be False.
        fused: False keeps pairs from the compiled step, which gives the same numbers to rounding.
        stabilize: re-project every so many steps, for manifolds whose retraction drifts.
        lazy: a sparse gradient moves only the rows that it names, as in geoopt's `SparseRiemannianSGD`.

    Raises:
        InputError: if an option is out of range.
        NonFiniteGradientError: from `step`, before anything has changed.

    Example:
        >>> from biortho.models import BiorthogonalLinear
        >>> x, layer = torch.randn(50, 2) @ torch.randn(2, 8), BiorthogonalLinear(8, 2)
        >>> optimizer = RiemannianSGD(layer.parameters(), lr=0.01, momentum=0.9)
        >>> (layer(x) - x).square().mean().backward()
        >>> optimizer.step()
        >>> layer.constraint_error() < 1e-5
        True
    """

    _momentum_name = "momentum_buffer"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
        stabilize: int | None = None,
        lazy: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "foreach": foreach,
            "differentiable": differentiable,
            "fused": fused,
            "stabilize": stabilize,
            "lazy": lazy,
        }
        super().__init__(params, defaults)

    def _check_options(self, group: Group) -> None:
        require_nonnegative(group, "momentum")
        if group["nesterov"] and (group["momentum"] == 0 or group["dampening"] != 0):
            raise InputError("nesterov=True needs a positive momentum and zero dampening")

    def _step_plain(self, parameters: list[Tensor], group: Group) -> None:
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        buffers = [self.state[p].get("momentum_buffer") for p in parameters if group["momentum"]]
        passed = ("weight_decay", "momentum", "lr", "dampening", "nesterov", "maximize", "foreach", "fused")
        sparse = any(gradient.is_sparse for gradient in gradients)
        sgd(parameters, gradients, buffers, has_sparse_grad=sparse, **{name: group[name] for name in passed})
        if group["momentum"]:
            for parameter, buffer in zip(parameters, buffers, strict=True):
                self.state[parameter]["momentum_buffer"] = buffer

    def _step_on_manifold(self, parameter: Tensor, group: Group) -> None:
        state, momentum, rate = self.state[parameter], float(group["momentum"]), float(group["lr"])
        euclidean = descent_gradient(parameter, group["maximize"], group["weight_decay"])
        # As in torch, the first gradient enters the momentum undamped.
        if momentum and "momentum_buffer" in state:
            buffer, gain = state["momentum_buffer"], 1 - group["dampening"]
        else:
            buffer, gain = torch.zeros_like(parameter), 1
        fusable = not group["nesterov"] and may_fuse(parameter, group)
        if fusable and (fused := prepare_fused(parameter, euclidean, buffer)):
            fused.take(float(gain), momentum, -rate)
        else:
            move = start_move(parameter)
            direction = gradient = move.gradient(euclidean)
            if momentum:
                buffer = torch.add(momentum * move.arrived(buffer), gradient, alpha=gain)
                direction = gradient.add(buffer, alpha=momentum) if group["nesterov"] else buffer
            move.take(-rate * direction, [buffer] if momentum else [])
        if momentum:
            state["momentum_buffer"] = buffer
