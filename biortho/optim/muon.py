"""Muon on manifolds: momentum, made orthogonal before each step."""

import math
from numbers import Integral
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, Grassmann
from biortho.manifolds.arrays import at_least_single
from biortho.optim.adam import RiemannianAdam
from biortho.optim.base import Group, require_nonnegative
from biortho.optim.fused import prepare_fused_muon
from biortho.optim.moves import AmbientMove, descent_gradient, manifold_of, may_fuse, start_move

NS_COEFFICIENTS = (3.4445, -4.775, 2.0315)
NS_STEPS = 5
# The root mean square of a typical Adam update, over its rate.
ADAM_RMS = 0.2


class RiemannianMuon(RiemannianAdam):
    """`torch.optim.Muon` for all parameters of a model, on manifolds or not.

    Muon (Jordan and others, 2024) replaces the momentum of a matrix by its nearest orthogonal matrix, so
    that weak directions move as fast as strong ones. What a parameter gets depends on its kind:

    - A biorthogonal pair gets the oblique projection before and after that step, and then the retraction.
    - A point of a Stiefel or Grassmann manifold gets its own projection and retraction.
    - A plain matrix is treated as by torch. A tensor of three dimensions is a stack of matrices, and one of
      more is a convolution's filters, one a row.
    - Vectors, numbers, and points of other manifolds take the step of `RiemannianAdam`.

    Args:
        params: parameters or groups of them.
        lr: the learning rate. An entry of a pair moves by about a fifth of it.
        weight_decay: decoupled, and for plain matrices only.
        momentum: the decay rate of the momentum, in [0, 1).
        nesterov: orthogonalize the momentum of one step ahead.
        ns_coefficients: (a, b, c) in the Newton-Schulz step X ← aX + bX(XᵀX) + cX(XᵀX)².
        eps: a momentum of a smaller norm gives a step that is shorter in proportion.
        ns_steps: the number of Newton-Schulz steps.
        adjust_lr_fn: the factor on `lr` for a matrix of shape (n, r). "original" is √max(1, n / r) and
            "match_rms_adamw" is 0.2 √max(n, r). None takes the first for plain matrices, as torch does,
            and the second on manifolds.
        betas: the decay rates of Adam's step. Schedulers leave them alone, and cycle `momentum`.
        adam_eps: the `eps` of Adam's step.
        bfloat16: orthogonalize plain real matrices in bfloat16, as torch does, and not in their own type.
        maximize: ascend.
        fused: False keeps pairs from the compiled step, which gives the same numbers to rounding.
        stabilize: re-project every so many steps, for manifolds whose retraction drifts.

    Raises:
        InputError: if an option is out of range.
        NonFiniteGradientError: from `step`, before anything has changed.

    Example:
        >>> from biortho.models import BiorthogonalLinear
        >>> x, layer = torch.randn(50, 8), BiorthogonalLinear(8, 2)
        >>> optimizer = RiemannianMuon(layer.parameters())
        >>> schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.05, total_steps=100)
        >>> (layer(x) - x).square().mean().backward()
        >>> optimizer.step()
        >>> schedule.step()
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,
        ns_coefficients: tuple[float, float, float] = NS_COEFFICIENTS,
        eps: float = 1e-7,
        ns_steps: int = NS_STEPS,
        adjust_lr_fn: str | None = None,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        adam_eps: float = 1e-8,
        bfloat16: bool = True,
        maximize: bool = False,
        fused: bool | None = None,
        stabilize: int | None = None,
    ) -> None:
        defaults = RiemannianAdam([torch.empty(0)], second_moment="scalar").defaults | {
            "lr": lr,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "nesterov": nesterov,
            "ns_coefficients": ns_coefficients,
            "eps": eps,
            "ns_steps": ns_steps,
            "adjust_lr_fn": adjust_lr_fn,
            "adam_betas": betas,
            "adam_eps": adam_eps,
            "bfloat16": bfloat16,
            "maximize": maximize,
            "fused": fused,
            "stabilize": stabilize,
        }
        # A scheduler that finds `betas` among the defaults cycles those, and not `momentum`.
        del defaults["betas"]
        super(RiemannianAdam, self).__init__(params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            self._give_betas(param_group)
        super().add_param_group(param_group)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "betas" in self.defaults:  # An earlier release pickled this optimizer.
            self.defaults["adam_betas"] = self.defaults.pop("betas")
        for group in self.param_groups:
            self._give_betas(group)

    def _give_betas(self, group: Group) -> None:
        group.setdefault("betas", group.get("adam_betas", self.defaults["adam_betas"]))

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        require_nonnegative(group, "adam_eps")
        if not 0 <= group["momentum"] < 1:
            raise InputError(f"momentum must lie in [0, 1), but got {group['momentum']}")
        if not (isinstance(group["ns_steps"], Integral) and 0 <= int(group["ns_steps"]) < 100):
            raise InputError(f"ns_steps must be a whole number below 100, but got {group['ns_steps']!r}")
        if len(group["ns_coefficients"]) != 3:
            raise InputError(f"ns_coefficients must be three numbers, but got {group['ns_coefficients']}")
        if group["adjust_lr_fn"] not in (None, "original", "match_rms_adamw"):
            raise InputError(
                f"adjust_lr_fn must be None, 'original' or 'match_rms_adamw', not {group['adjust_lr_fn']!r}"
            )

    def _step_plain(self, parameters: list[Tensor], group: Group) -> None:
        for parameter in parameters:
            if parameter.ndim >= 2 and parameter.numel():
                self._step_matrix(parameter, group)
        if vectors := [parameter for parameter in parameters if parameter.ndim < 2]:
            super()._step_plain(vectors, _for_adam(group))

    def _step_matrix(self, parameter: Tensor, group: Group) -> None:
        update = self._momentum(parameter, descent_gradient(parameter, group["maximize"], 0), group)
        update = update.flatten(1) if parameter.ndim > 3 else update
        rounded = group["bfloat16"] and parameter.ndim == 2 and not parameter.is_complex()
        direction = orthogonalize(update.bfloat16() if rounded else at_least_single(update), group)
        parameter.mul_(1 - float(group["lr"]) * group["weight_decay"])
        parameter.add_(direction.reshape(parameter.shape), alpha=-_rate(update, group, "original"))

    def _step_on_manifold(self, parameter: Tensor, group: Group) -> None:
        manifold = manifold_of(parameter)
        if not isinstance(manifold, Biorthogonal | Grassmann | geoopt.Stiefel):
            super()._step_on_manifold(parameter, _for_adam(group))
            return
        gradient, rate = descent_gradient(parameter, group["maximize"], 0), _rate(parameter, group)
        buffer = self._buffer(parameter)
        if may_fuse(parameter, group) and (fused := prepare_fused_muon(parameter, gradient, buffer, group)):
            fused.take_muon(group, -rate)
            return
        is_pair = isinstance(manifold, Biorthogonal)
        move = AmbientMove(parameter) if is_pair else start_move(parameter)
        after = move.project if is_pair else move.gradient
        # The momentum lives in the surrounding space, so it needs no transport.
        update = self._momentum(parameter, move.gradient(gradient), group)
        move.take(-rate * after(orthogonalize(at_least_single(update), group).to(parameter.dtype)))

    def _momentum(self, parameter: Tensor, gradient: Tensor, group: Group) -> Tensor:
        buffer = self._buffer(parameter).lerp_(gradient, 1 - group["momentum"])
        return gradient.lerp(buffer, group["momentum"]) if group["nesterov"] else buffer

    def _buffer(self, parameter: Tensor) -> Tensor:
        state = self.state[parameter]
        if "momentum_buffer" not in state:
            state["momentum_buffer"] = torch.zeros_like(parameter)
        return state["momentum_buffer"]


def orthogonalize(matrices: Tensor, group: Group) -> Tensor:
    """Nearly the polar factors of matrices (..., n, r). Singular values that are zero stay zero."""
    tall = matrices.shape[-2] > matrices.shape[-1]
    x = matrices.mT if tall else matrices
    least = max(group["eps"], torch.finfo(x.dtype).tiny)
    x = x / torch.linalg.matrix_norm(x, keepdim=True).clamp(min=least)
    # A product and a sum in one call round once, which shows in bfloat16.
    x, add_product = (x, torch.addmm) if x.ndim == 2 else (x.flatten(0, -3), torch.baddbmm)
    a, b, c = group["ns_coefficients"]
    for _ in range(group["ns_steps"]):
        gram = x @ x.mH
        x = add_product(x, add_product(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return (x.mT if tall else x).reshape(matrices.shape)


def _rate(matrices: Tensor, group: Group, default: str = "match_rms_adamw") -> float:
    n, r = matrices.shape[-2:]
    original = (group["adjust_lr_fn"] or default) == "original"
    return float(group["lr"]) * (math.sqrt(max(1, n / r)) if original else ADAM_RMS * math.sqrt(max(n, r)))


def _for_adam(group: Group) -> Group:
    return group | {"eps": group["adam_eps"], "weight_decay": 0, "fused": None}
