"""Stochastic gradient descent on manifolds."""

from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from biortho.errors import InputError
from biortho.optim.base import FirstOrderOptimizer, Group, require_nonnegative
from biortho.optim.moves import descent_gradient, start_move


class RiemannianSGD(FirstOrderOptimizer):
    """`torch.optim.SGD` for any mix of plain and geoopt manifold parameters.

    On a manifold the momentum is a tangent vector that travels with the point. `stabilize=k` re-projects
    every k steps, for manifolds whose retraction drifts.
    """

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
        state, momentum, rate = self.state[parameter], group["momentum"], float(group["lr"])
        move = start_move(parameter)
        gradient = move.gradient(descent_gradient(parameter, group["maximize"], group["weight_decay"]))
        if not momentum:
            move.take(-rate * gradient)
            return
        if "momentum_buffer" in state:
            buffer = momentum * move.arrived(state["momentum_buffer"])
            buffer.add_(gradient, alpha=1 - group["dampening"])
        else:
            buffer = gradient.clone()
        direction = gradient.add(buffer, alpha=momentum) if group["nesterov"] else buffer
        move.take(-rate * direction, [buffer])
        state["momentum_buffer"] = buffer
