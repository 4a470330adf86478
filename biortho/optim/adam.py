"""Adam on manifolds."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal
from biortho.optim.base import FirstOrderOptimizer, Group, require_nonnegative
from biortho.optim.fused import prepare_fused
from biortho.optim.moves import Move, descent_gradient, manifold_of, start_move


class RiemannianAdam(FirstOrderOptimizer):
    """`torch.optim.Adam` for any mix of plain and geoopt manifold parameters.

    On a manifold the first moment is a tangent vector that travels with the point. The second is the mean
    square of the Riemannian gradient, one number per point, or with `second_moment="entrywise"` one per
    entry. Either way an entry moves by about `lr`, as in torch.

    `stabilize=k` re-projects every k steps, for manifolds whose retraction drifts. This package's do not.
    `fused=False` keeps biorthogonal pairs from the compiled step, which gives the same numbers to rounding.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
        second_moment: str = "scalar",
        stabilize: int | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "foreach": foreach,
            "maximize": maximize,
            "capturable": capturable,
            "differentiable": differentiable,
            "fused": fused,
            "decoupled_weight_decay": decoupled_weight_decay,
            "second_moment": second_moment,
            "stabilize": stabilize,
        }
        super().__init__(params, defaults)

    def _check_options(self, group: Group) -> None:
        require_nonnegative(group, "eps")
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise InputError(f"betas must be two numbers in [0, 1), but got {group['betas']}")
        if group["second_moment"] not in ("scalar", "entrywise"):
            raise InputError(
                f"second_moment must be 'scalar' or 'entrywise', but got {group['second_moment']!r}"
            )

    def _step_plain(self, parameters: list[Tensor], group: Group) -> None:
        states = [self._plain_state(parameter, group) for parameter in parameters]
        passed = ("amsgrad", "lr", "weight_decay", "eps", "maximize", "foreach", "fused")
        adam(
            parameters,
            [descent_gradient(parameter, False, 0) for parameter in parameters],
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [state["max_exp_avg_sq"] for state in states if group["amsgrad"]],
            [state["step"] for state in states],
            has_complex=any(parameter.is_complex() for parameter in parameters),
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            decoupled_weight_decay=group["decoupled_weight_decay"],
            **{name: group[name] for name in passed},
        )

    def _plain_state(self, parameter: Tensor, group: Group) -> dict[str, Any]:
        state = self.state[parameter]
        if not state:
            state.update(step=0, exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter))
        if not isinstance(state["step"], Tensor):
            device = parameter.device if group["fused"] else "cpu"
            state["step"] = torch.tensor(state["step"], dtype=torch.float32, device=device)
        if group["amsgrad"] and "max_exp_avg_sq" not in state:
            state["max_exp_avg_sq"] = torch.zeros_like(parameter)
        return state

    def _step_on_manifold(self, parameter: Tensor, group: Group) -> None:
        state = self.state[parameter]
        coupled_decay = 0 if group["decoupled_weight_decay"] else group["weight_decay"]
        gradient = descent_gradient(parameter, group["maximize"], coupled_decay)
        mean = state["exp_avg"] if state else torch.zeros_like(parameter)
        entrywise = group["second_moment"] == "entrywise"
        if state:
            _require_same_kind(state["exp_avg_sq"], parameter, entrywise)
        fusable = group["fused"] is not False and coupled_decay == group["weight_decay"]
        if fusable and (fused := prepare_fused(parameter, gradient, mean)):
            (_fused_entrywise_step if entrywise else _fused_scalar_step)(fused, mean, state, group)
        else:
            _general_step(start_move(parameter), gradient, mean, state, group)


def _require_same_kind(square: Tensor, parameter: Tensor, entrywise: bool) -> None:
    if isinstance(manifold_of(parameter), Biorthogonal) and (square.shape == parameter.shape) != entrywise:
        stored, asked = ("scalar", "entrywise") if entrywise else ("entrywise", "scalar")
        raise InputError(f"the optimizer's state was made with second_moment={stored!r}, not {asked!r}")


def _fused_entrywise_step(fused: Any, mean: Tensor, state: dict[str, Any], group: Group) -> None:
    count, betas = int(state.get("step", 0)) + 1, [float(beta) for beta in group["betas"]]
    names = ["exp_avg_sq", "max_exp_avg_sq"] if group["amsgrad"] else ["exp_avg_sq"]
    squares = [state[name].contiguous() if name in state else torch.zeros_like(mean) for name in names]
    correction = math.sqrt(1 - betas[1] ** count)
    scale = -float(group["lr"]) * correction / (1 - betas[0] ** count)
    fused.take_entrywise(squares[0], squares[-1], betas, scale, group["eps"] * correction)
    state.update(zip(names, squares, strict=True), exp_avg=mean)


def _fused_scalar_step(fused: Any, mean: Tensor, state: dict[str, Any], group: Group) -> None:
    count, (beta1, beta2) = int(state.get("step", 0)) + 1, map(float, group["betas"])
    square = beta2 * float(state.get("exp_avg_sq", 0)) + (1 - beta2) * fused.mean_square()
    squares = {"exp_avg_sq": square}
    if group["amsgrad"]:
        square = squares["max_exp_avg_sq"] = max(float(state.get("max_exp_avg_sq", 0)), square)
    scale = (math.sqrt(square / (1 - beta2**count)) + group["eps"]) * (1 - beta1**count)
    fused.take(1 - beta1, beta1, -float(group["lr"]) / scale if scale else 0.0)
    state["exp_avg"] = mean
    for name, value in squares.items():
        state[name] = state[name].fill_(value) if name in state else mean.new_full((1, 1, 1), value)


def _general_step(move: Move, euclidean: Tensor, mean: Tensor, state: dict[str, Any], group: Group) -> None:
    count, (beta1, beta2) = int(state.get("step", 0)) + 1, map(float, group["betas"])
    entrywise = group["second_moment"] == "entrywise"
    gradient = move.gradient(euclidean)
    mean = move.arrived(mean).lerp(gradient, 1 - beta1)
    square = (gradient.square() if entrywise else move.mean_square(gradient)).mul_(1 - beta2)
    if state:
        square.add_(state["exp_avg_sq"], alpha=beta2)
    moments = {"exp_avg": mean, "exp_avg_sq": square}
    if group["amsgrad"]:
        square = moments["max_exp_avg_sq"] = torch.maximum(state.get("max_exp_avg_sq", square), square)

    scale = (square / (1 - beta2**count)).sqrt_().add_(group["eps"]).mul_(1 - beta1**count)
    # With eps = 0, entries whose gradient has always been zero would get 0 / 0.
    direction = mean / scale.clamp_(min=torch.finfo(scale.dtype).tiny)
    if entrywise:
        direction = move.project(direction)
    if group["decoupled_weight_decay"] and group["weight_decay"]:
        direction.add_(move.gradient(move.parameter), alpha=group["weight_decay"])
    move.take(direction.mul_(-float(group["lr"])), [mean])
    state.update(moments)
