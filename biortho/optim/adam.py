"""Adam on manifolds."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal
from biortho.manifolds.arrays import squares
from biortho.optim.base import FirstOrderOptimizer, Group, require_nonnegative
from biortho.optim.foreign import component_square
from biortho.optim.fused import prepare_fused
from biortho.optim.moves import AmbientMove, Move, descent_gradient, manifold_of, may_fuse, start_move

_SECOND_MOMENTS = ("oblique", "scalar", "entrywise", "geoopt")


class RiemannianAdam(FirstOrderOptimizer):
    """`torch.optim.Adam` for any mix of plain and geoopt manifold parameters.

    Plain parameters take torch's own update (Kingma and Ba, 2015). A biorthogonal pair keeps both moments
    entrywise on P*(gradient), for the oblique projection P, and retracts along −P of their ratio. On other
    manifolds the first moment is a tangent vector that travels with the point (Bécigneul and Ganea, 2019).
    A `state_dict` of geoopt's Adam loads, and continues by geoopt's rule.

    Args:
        params: parameters or groups of them, real or complex.
        lr, betas, eps, weight_decay, amsgrad, foreach, maximize, decoupled_weight_decay: as in torch.
        capturable, differentiable: must be False.
        fused: False keeps pairs from the compiled step, which gives the same numbers to rounding.
        second_moment: "oblique" is the rule above for pairs, and "scalar" on other manifolds. "scalar" keeps
            the Riemannian gradient's mean square for each point and each factor of a product, and "entrywise"
            for each entry. With these three an entry moves by about `lr`, as in torch. "geoopt" keeps the
            squared norm, so that a whole point moves by about `lr`.
        stabilize: re-project every so many steps, for manifolds whose retraction drifts.
        lazy: a sparse gradient moves only the rows that it names, as in geoopt's `SparseRiemannianAdam`.

    Raises:
        InputError: if an option is out of range.
        NonFiniteGradientError: from `step`, before anything has changed.

    Example:
        >>> from biortho.models import BiorthogonalLinear
        >>> x, layer = torch.randn(50, 8), BiorthogonalLinear(8, 2)
        >>> optimizer = RiemannianAdam(layer.parameters(), lr=0.01)
        >>> (layer(x) - x).square().mean().backward()
        >>> optimizer.step()
        >>> layer.constraint_error() < 1e-5
        True
    """

    _momentum_name: str | None = "exp_avg"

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
        second_moment: str = "oblique",
        stabilize: int | None = None,
        lazy: bool = False,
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
            "lazy": lazy,
        }
        super().__init__(params, defaults)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:
            if "stabilize" in group and "second_moment" not in group:
                _adopt_from_geoopt(group, state["state"])
        super().__setstate__(state)

    def _check_options(self, group: Group) -> None:
        require_nonnegative(group, "eps")
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise InputError(f"betas must be two numbers in [0, 1), but got {group['betas']}")
        if (kind := group["second_moment"]) not in _SECOND_MOMENTS:
            raise InputError(f"second_moment must be one of {_SECOND_MOMENTS}, but got {kind!r}")

    def _has_tangent_momentum(self, parameter: Tensor) -> bool:
        group = next(g for g in self.param_groups if any(p is parameter for p in g["params"]))
        return _kind(parameter, group) != "oblique"

    def _step_plain(self, parameters: list[Tensor], group: Group) -> None:
        states = [self._plain_state(parameter, group) for parameter in parameters]
        passed = ("amsgrad", "lr", "weight_decay", "eps", "maximize", "foreach", "fused")
        options = {name: group[name] for name in passed}
        if group["decoupled_weight_decay"] and group["weight_decay"]:  # torch 2.6 has no keyword for it.
            for parameter in parameters:
                parameter.mul_(1 - group["lr"] * options["weight_decay"])
            options["weight_decay"] = 0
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
            **options,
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
        mean = state["exp_avg"] if "exp_avg" in state else torch.zeros_like(parameter)
        kind = _kind(parameter, group)
        if "exp_avg_sq" in state:
            _require_same_kind(state["exp_avg_sq"], parameter, kind)
        fusable = kind != "geoopt" and coupled_decay == group["weight_decay"] and may_fuse(parameter, group)
        if fusable and (fused := prepare_fused(parameter, gradient, mean, kind == "oblique")):
            (_fused_scalar_step if kind == "scalar" else _fused_entrywise_step)(fused, mean, state, group)
        else:
            move = AmbientMove(parameter) if kind == "oblique" else start_move(parameter)
            _general_step(move, gradient, mean, state, group)


def _kind(parameter: Tensor, group: Group) -> str:
    """The second moment that this parameter has. Only pairs have an oblique projection."""
    kind = group["second_moment"]
    return "scalar" if kind == "oblique" and not isinstance(manifold_of(parameter), Biorthogonal) else kind


def _adopt_from_geoopt(group: Group, states: dict[Tensor, dict[str, Any]]) -> None:
    """The stored rate and second moments belong to geoopt's rule."""
    group["second_moment"] = "geoopt"
    for parameter in group["params"]:
        if state := states.get(parameter):
            state.setdefault("step", group.get("step", 0))  # Earlier versions count by group.
            if parameter.is_complex() and manifold_of(parameter) is None:
                # geoopt averages g², and torch the squares of the real and the imaginary part.
                state["exp_avg_sq"] = state["exp_avg_sq"].abs() * (0.5 + 0.5j)


def _require_same_kind(square: Tensor, parameter: Tensor, kind: str) -> None:
    if isinstance(manifold_of(parameter), Biorthogonal) and (square.shape == parameter.shape) == (
        kind == "scalar"
    ):
        stored = "'entrywise' or 'oblique'" if kind == "scalar" else "'scalar'"
        raise InputError(f"the optimizer's state was made with second_moment={stored}, not {kind!r}")


def _decays(state: dict[str, Any], group: Group) -> tuple[float, float, float, float]:
    """β₁ and β₂, and the bias corrections 1 − βᵗ of the coming step."""
    count, (beta1, beta2) = int(state.get("step", 0)) + 1, map(float, group["betas"])
    return beta1, beta2, 1 - beta1**count, 1 - beta2**count


def _fused_entrywise_step(fused: Any, mean: Tensor, state: dict[str, Any], group: Group) -> None:
    *betas, bias1, bias2 = _decays(state, group)
    names = ["exp_avg_sq", "max_exp_avg_sq"] if group["amsgrad"] else ["exp_avg_sq"]
    moments = [state[name].contiguous() if name in state else torch.zeros_like(mean) for name in names]
    scale = -float(group["lr"]) * math.sqrt(bias2) / bias1
    eps, oblique = group["eps"] * math.sqrt(bias2), group["second_moment"] == "oblique"
    fused.take_entrywise(moments[0], moments[-1], betas, scale, eps, oblique)
    state.update(zip(names, moments, strict=True), exp_avg=mean)


def _fused_scalar_step(fused: Any, mean: Tensor, state: dict[str, Any], group: Group) -> None:
    beta1, beta2, bias1, bias2 = _decays(state, group)
    square = beta2 * float(state.get("exp_avg_sq", 0)) + (1 - beta2) * fused.mean_square()
    moments = {"exp_avg_sq": square}
    if group["amsgrad"]:
        square = moments["max_exp_avg_sq"] = max(float(state.get("max_exp_avg_sq", 0)), square)
    scale = (math.sqrt(square / bias2) + group["eps"]) * bias1
    fused.take(1 - beta1, beta1, -float(group["lr"]) / scale if scale else 0.0)
    state["exp_avg"] = mean
    for name, value in moments.items():
        state[name] = state[name].fill_(value) if name in state else mean.new_full((1, 1, 1), value)


def _general_step(move: Move, euclidean: Tensor, mean: Tensor, state: dict[str, Any], group: Group) -> None:
    beta1, beta2, bias1, bias2 = _decays(state, group)
    gradient, kind = move.gradient(euclidean), _kind(move.parameter, group)
    mean = move.arrived(mean).lerp(gradient, 1 - beta1)
    square = _square(move, gradient, kind).mul_(1 - beta2)
    # geoopt, and a conversion of the model, leave the second moments of a complex point in its type.
    if "exp_avg_sq" in state:
        square.add_(state["exp_avg_sq"].real, alpha=beta2)
    moments = {"exp_avg": mean, "exp_avg_sq": square}
    if group["amsgrad"]:
        square = moments["max_exp_avg_sq"] = torch.maximum(state.get("max_exp_avg_sq", square).real, square)

    scale = (square / bias2).sqrt_().add_(group["eps"]).mul_(bias1)
    # With eps = 0, entries whose gradient has always been zero would get 0 / 0.
    scale.clamp_(min=torch.finfo(scale.dtype).tiny)
    direction = move.project(move.entries(mean) / scale) if kind in ("entrywise", "oblique") else mean / scale
    if group["decoupled_weight_decay"] and group["weight_decay"]:
        decay = move.gradient(move.parameter)
        direction.add_(move.project(decay) if kind == "oblique" else decay, alpha=group["weight_decay"])
    move.take(direction.mul_(-float(group["lr"])), [mean])
    state.update(moments)


def _square(move: Move, gradient: Tensor, kind: str) -> Tensor:
    if kind == "geoopt":
        return component_square(move.manifold, move.parameter, gradient).contiguous()
    return move.mean_square(gradient) if kind == "scalar" else squares(move.entries(gradient))
