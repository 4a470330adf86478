"""Training in plain torch: the reference, for any model, loss and device."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from biortho import optim
from biortho.manifolds import SingularError
from biortho.models.autoencoder import Autoencoder, biorthogonal_layers
from biortho.models.losses import Loss, ReconstructionLoss, frobenius_penalty, overparam_penalty
from biortho.models.samples import Samples
from biortho.training.engines.base import Diverged, Problem, rate_factors
from biortho.training.recipe import Recipe
from biortho.training.schedule import Plan

# Entries of x that validation takes at once, which bounds its memory.
_VALIDATION_ENTRIES = 2**22


def warmed_loss(loss: Loss, model: Autoencoder, batch: Samples, ramp: float) -> Tensor:
    """The blend of reconstruction and `loss` that a step of the warm-up minimizes."""
    if ramp == 1 or type(loss) is ReconstructionLoss:
        return loss(model, batch)
    reconstruction = ReconstructionLoss()(model, batch)
    return reconstruction if ramp == 0 else (1 - ramp) * reconstruction + ramp * loss(model, batch)


@torch.no_grad()
def mean_loss(loss: Loss, model: Autoencoder, samples: Samples) -> float:
    size = max(1, _VALIDATION_ENTRIES // (samples.x.shape[1] * samples.group)) * samples.group
    blocks = (samples[start : start + size] for start in range(0, len(samples), size))
    return sum(float(loss(model, block)) * len(block) for block in blocks) / len(samples)


@contextmanager
def _breakdown_as_divergence() -> Iterator[None]:
    """The input was checked before the first step, so a singular pair now is training's doing."""
    try:
        yield
    except (FloatingPointError, SingularError, torch.linalg.LinAlgError) as error:
        raise Diverged(str(error)) from error


class Objective(nn.Module):
    """The quantity whose gradient a step follows."""

    def __init__(self, model: Autoencoder, loss: Loss, recipe: Recipe) -> None:
        super().__init__()
        self.model, self._recipe = model, recipe
        self._loss = partial(warmed_loss, loss)

    def forward(self, batch: Samples, ramp: float, share: float = 1.0) -> Tensor:
        value = self._loss(self.model, batch, ramp) * (share / self.model.scale) / self.model.scale
        if self._recipe.beta:
            value = value + self._recipe.beta * overparam_penalty(self.model)
        if self._recipe.frobenius:
            value = value + self._recipe.frobenius * frobenius_penalty(self.model)
        return value


class TorchEngine:
    """Retraction models get the Riemannian optimizers, and all others torch's own."""

    name = "torch"

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        self.model, self._problem, self._recipe = model, problem, recipe
        self._objective: nn.Module = Objective(model, problem.loss, recipe)
        self._optimizer = _optimizer(model, recipe)
        self._ramp = 1.0

    @_breakdown_as_divergence()
    def advance(self, plan: Plan) -> None:
        with torch.enable_grad():
            for batch, rate, ramp in zip(*plan, strict=True):
                if self._recipe.optimizer == "lbfgs":
                    self._search(batch, float(ramp))
                else:
                    self._step(batch, float(rate), float(ramp))

    def gradient(self, batch: np.ndarray, ramp: float) -> Tensor:
        """The objective on the samples `batch`. Its gradient is left in the parameters' `.grad`."""
        self.model.zero_grad()
        value = self._objective(self._problem.training[torch.tensor(batch)], ramp)
        value.backward()
        return value.detach()

    @_breakdown_as_divergence()
    def validation_loss(self) -> float:
        return mean_loss(self._problem.loss, self.model, self._problem.validation)

    def pull(self) -> None:
        """Nothing to do: this engine works on the model itself."""

    push = pull

    def state(self) -> dict[str, Any]:
        moments = list(self._optimizer.state_dict()["state"].items())
        return {"weights": self.model.state_dict(), "moments": moments, "ramp": self._ramp}

    def load_state(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["weights"])
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": dict(state["moments"])})
        self._ramp = state["ramp"]

    def _step(self, batch: np.ndarray, rate: float, ramp: float) -> None:
        value = self.gradient(batch, ramp)
        parameters = list(self.model.parameters())
        norm = nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
        if not (value + norm).isfinite():
            raise Diverged("the loss or its gradient is not finite")
        if self._recipe.clip is not None:
            nn.utils.clip_grads_with_norm_(parameters, self._recipe.clip, norm)
        for group in self._optimizer.param_groups:
            group["lr"] = rate * group["factor"]
        self._optimizer.step()

    def _search(self, batch: np.ndarray, ramp: float) -> None:
        if ramp != self._ramp:
            self._optimizer, self._ramp = _optimizer(self.model, self._recipe), ramp
        self._optimizer.step(lambda: self.gradient(batch, ramp))


def _optimizer(model: Autoencoder, recipe: Recipe) -> Any:
    layers = biorthogonal_layers(model)
    on_manifold = any(layer.method == "retraction" for layer in layers)
    if recipe.optimizer == "lbfgs":
        kind: Any = optim.RiemannianLBFGS if on_manifold else torch.optim.LBFGS
        limits = {"max_iter": 1, "max_eval": 25, "tolerance_grad": 1e-14, "tolerance_change": 1e-18}
        factors = rate_factors(model, recipe)
        moving = [parameter for parameter in model.parameters() if factors.get(parameter) != 0]
        return kind(moving, history_size=30, line_search_fn="strong_wolfe", **limits)

    outer = list(layers[0].parameters()) if layers else []
    inner = [p for p in model.parameters() if all(p is not q for q in outer)]
    groups = [{"params": p, "factor": f} for p, f in ((outer, recipe.outer_rate), (inner, 1.0)) if p]
    if recipe.optimizer == "sgd":
        kind = optim.RiemannianSGD if on_manifold else torch.optim.SGD
        return kind(groups, lr=recipe.rate, momentum=recipe.betas[0])
    if recipe.optimizer == "muon":
        return optim.RiemannianMuon(
            groups,
            lr=recipe.rate,
            weight_decay=0,
            momentum=recipe.momentum,
            eps=recipe.eps,
            adjust_lr_fn="match_rms_adamw",
            betas=recipe.betas,
            adam_eps=recipe.eps,
            bfloat16=False,
        )
    if on_manifold:
        return optim.RiemannianAdam(
            groups, lr=recipe.rate, betas=recipe.betas, eps=recipe.eps, second_moment=recipe.adam_rule
        )
    return torch.optim.Adam(groups, lr=recipe.rate, betas=recipe.betas, eps=recipe.eps)
