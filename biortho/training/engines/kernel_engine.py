"""Training on the Numba kernels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.polynomial import Polynomial
from biortho.kernels import losses, steps
from biortho.kernels.network import Tape
from biortho.kernels.parameters import GRADIENT, MEAN, SQUARE, VALUE, assemble, collect_gradient
from biortho.kernels.simd import packs
from biortho.models.autoencoder import Autoencoder
from biortho.models.losses import GAPLoss, RVPLoss
from biortho.models.samples import Samples
from biortho.training.engines.base import Diverged, Problem
from biortho.training.engines.compiled_model import CompiledModel
from biortho.training.engines.support import polynomial_of
from biortho.training.engines.torch_engine import TorchEngine, mean_loss, warmed_loss
from biortho.training.recipe import Recipe
from biortho.training.schedule import Plan


class HybridEngine:
    """The networks and the optimizer run in the kernels. The loss, with a user's f and g, stays in torch."""

    name = "hybrid"

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        self.model, self._problem = model, problem
        self._compiled = CompiledModel(model)
        self._packed, self._count = self._compiled.packed, 0
        self._settings = _settings(recipe, model.dtype)
        self.pull, self.push = self._packed.pull, self._packed.push

    def advance(self, plan: Plan) -> None:
        parameters = self._packed.parameters
        for batch, rate, ramp in zip(*plan, strict=True):
            value = self._objective(batch, float(ramp))
            if not (math.isfinite(value) and steps.update(parameters, self._settings, rate, self._count + 1)):
                raise Diverged("the loss or its gradient is not finite")
            assemble(parameters, self._packed.network)
            self._count += 1

    def gradient(self, batch: np.ndarray, ramp: float) -> Tensor:
        """The objective on the samples `batch`. Its gradient is left in the parameters' `.grad`."""
        value = self._objective(batch, ramp)
        for parameter, view in self._packed.views:
            parameter.grad = torch.tensor(view[GRADIENT], dtype=parameter.dtype)
        return torch.tensor(value, dtype=torch.float64)

    def validation_loss(self) -> float:
        return mean_loss(self._problem.loss, self._compiled, self._problem.validation)

    def state(self) -> dict[str, Any]:
        parameters = self._packed.parameters
        kept = torch.from_numpy(parameters.flat[[VALUE, MEAN, SQUARE]])
        return {"parameters": kept, "work": torch.tensor(parameters.work), "count": self._count}

    def load_state(self, state: dict[str, Any]) -> None:
        parameters = self._packed.parameters
        parameters.flat[[VALUE, MEAN, SQUARE]] = state["parameters"].numpy()
        parameters.work[:], self._count = state["work"].numpy(), state["count"]
        assemble(parameters, self._packed.network)

    def _objective(self, batch: np.ndarray, ramp: float) -> float:
        packed, settings = self._packed, self._settings
        loss = self._backpropagate(batch, ramp)
        return loss + collect_gradient(packed.parameters, packed.network, settings.beta, settings.frobenius)

    @torch.enable_grad()
    def _backpropagate(self, batch: np.ndarray, ramp: float) -> float:
        self._compiled.learning = True
        value = warmed_loss(
            self._problem.loss, self._compiled, self._problem.training[torch.tensor(batch)], ramp
        )
        value = value / self.model.scale / self.model.scale
        value.backward()
        return float(value.detach())


class KernelEngine(HybridEngine):
    """Everything between two validations runs in one call, which releases the interpreter lock."""

    name = "kernel"

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        super().__init__(model, problem, recipe)
        kind = {GAPLoss: losses.GAP, RVPLoss: losses.RVP}.get(type(problem.loss), losses.RECONSTRUCTION)
        n, dtype, chain = model.widths[0], self._packed.dtype, self._packed.whole
        f = polynomial_of(problem) or Polynomial.from_terms(n, 0, [])
        if "tables" not in problem.prepared:
            problem.prepared["tables"] = [
                _table(part, kind, f.inputs) for part in (problem.training, problem.validation)
            ]
        self._training, self._validation = problem.prepared["tables"]
        self._loss = losses.Objective(
            kind,
            chain,
            model.center.numpy(),
            float(model.scale),
            np.column_stack([f.rows, f.factors]),
            f.coefficients.astype(dtype),
            samples=packs(self._training.shape[1], dtype),
            variables=packs(n + f.inputs + 1, dtype),
            variable_gradients=packs(n + f.inputs + 1, dtype),
            first=Tape.for_chain(chain, dtype),
            second=Tape.for_chain(chain, dtype),
        )

    def advance(self, plan: Plan) -> None:
        packed, goal = self._packed, self._count + len(plan.rates)
        # Full batches are one row, repeated without a stride.
        batches = plan.batches if plan.batches.strides[0] else plan.batches[:1].copy()
        self._count = steps.take_steps(
            packed.parameters,
            packed.network,
            self._loss,
            self._settings,
            self._training,
            np.require(batches, np.int64, ["C", "W"]),
            plan.rates,
            plan.ramps,
            self._count,
        )
        if self._count < goal:
            raise Diverged("the loss or its gradient is not finite")

    def validation_loss(self) -> float:
        everything = np.arange(len(self._validation))
        value = losses.batch_loss(self._loss, self._packed.network, self._validation, everything, 1.0, False)
        return value * self._loss.scale**2

    def _backpropagate(self, batch: np.ndarray, ramp: float) -> float:
        return losses.batch_loss(
            self._loss, self._packed.network, self._training, np.array(batch), ramp, True
        )


class LineSearchEngine(TorchEngine):
    """L-BFGS in torch, on values and gradients from the kernels."""

    name = "hybrid"

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        super().__init__(model, problem, recipe)
        self._kernels = KernelEngine(model, problem, recipe)

    def gradient(self, batch: np.ndarray, ramp: float) -> Tensor:
        self._kernels.push()
        return self._kernels.gradient(batch, ramp)

    def validation_loss(self) -> float:
        self._kernels.push()
        return self._kernels.validation_loss()


def _settings(recipe: Recipe, dtype: torch.dtype) -> steps.Settings:
    adam = steps.ADAM_SCALAR if recipe.second_moment == "scalar" else steps.ADAM_ENTRYWISE
    # Numba would compile anew for a whole number in place of a float.
    return steps.Settings(
        rule=steps.SGD if recipe.optimizer == "sgd" else adam,
        beta1=float(recipe.betas[0]),
        beta2=float(recipe.betas[1]),
        eps=float(recipe.eps),
        clip=float(recipe.clip or math.inf),
        outer_rate=float(recipe.outer_rate),
        beta=float(recipe.beta),
        frobenius=float(recipe.frobenius),
        tolerance=4 * torch.finfo(dtype).eps,
    )


def _table(samples: Samples, kind: int, inputs: int) -> np.ndarray:
    """One row per sample, as `kernels.losses` reads it."""

    def column(values: Tensor | None) -> Tensor:
        return samples.x.new_ones(len(samples), 1) if values is None else values[:, None]

    columns: list[Any] = [column(samples.weight), samples.x]
    if kind != losses.RECONSTRUCTION:
        columns += [
            column(samples.velocity_weight),
            samples.gradient if kind == losses.GAP else samples.velocity,
        ]
    if inputs:
        columns.append(samples.x.new_zeros(len(samples), inputs) if samples.u is None else samples.u)
    return torch.cat(columns, dim=1).contiguous().numpy()
