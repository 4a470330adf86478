"""Training on the Numba kernels."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.polynomial import Polynomial
from biortho.kernels import updates
from biortho.kernels.losses import Field, Objective, Table
from biortho.kernels.network import tile_width
from biortho.kernels.program import Program, when
from biortho.kernels.rules import Muon
from biortho.kernels.steps import Clock
from biortho.models.autoencoder import Autoencoder
from biortho.models.losses import GAPLoss, RVPLoss
from biortho.models.samples import Samples
from biortho.optim.muon import ADAM_RMS, NS_COEFFICIENTS, NS_STEPS
from biortho.training.engines.base import Diverged, Problem, rate_factors
from biortho.training.engines.compiled_model import CompiledModel
from biortho.training.engines.format_1 import kernel_state
from biortho.training.engines.support import polynomial_of
from biortho.training.engines.torch_engine import TorchEngine, mean_loss, warmed_loss
from biortho.training.recipe import Recipe
from biortho.training.schedule import Plan

_STORED = ("value", "mean", "square")


class HybridEngine:
    """The networks and the optimizer run in the kernels. The loss, with a user's f and g, stays in torch."""

    name = "hybrid"

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        self.model, self._problem, self._recipe = model, problem, recipe
        self._compiled = CompiledModel(model)
        self._packed, self._clock = self._compiled.packed, Clock(recipe.betas, recipe.eps)
        self.pull, self.push = self._packed.pull, self._packed.push
        with Program() as self._collection:
            self._record_collection()
        with Program() as self._update:
            if recipe.optimizer != "lbfgs":
                self._record_update()

    def advance(self, plan: Plan) -> None:
        for step in range(len(plan.rates)):
            loss = self._backpropagate(plan.batches[step], float(plan.ramps[step]))
            self._clock.update(self._update, float(plan.rates[step]), loss)
            self._require_success()

    def gradient(self, batch: np.ndarray, ramp: float) -> Tensor:
        """The objective on the samples `batch`. Its gradient is left in the parameters' `.grad`."""
        self._clock.loss[0] = self._backpropagate(batch, ramp)
        self._collection.run()
        for parameter in rate_factors(self.model, self._recipe):
            parameter.grad = torch.tensor(self._packed.view(parameter, "gradient"))
        return torch.tensor(self._clock.loss[0], dtype=torch.float64)

    def validation_loss(self) -> float:
        return mean_loss(self._problem.loss, self._compiled, self._problem.validation)

    def state(self) -> dict[str, Any]:
        parameters = {
            name: {part: torch.tensor(self._packed.view(parameter, part)) for part in _STORED}
            | {"shared_square": self._packed.parameters[parameter].shared_square[0]}
            for name, parameter in self.model.named_parameters()
        }
        return {"parameters": parameters, "count": int(self._clock.count[0])}

    def load_state(self, state: dict[str, Any]) -> None:
        state = kernel_state(state, self.model) if "work" in state else state
        for name, parameter in self.model.named_parameters():
            for part in _STORED:
                self._packed.view(parameter, part)[:] = state["parameters"][name][part].numpy()
            self._packed.parameters[parameter].shared_square[0] = state["parameters"][name]["shared_square"]
        self._clock.count[0] = state["count"]
        self._packed.assembly.run()

    def _record_collection(self) -> None:
        for weights in self._packed.weights:
            weights.collect(self._clock.loss, self._recipe)

    def _record_update(self) -> None:
        packed, settings = self._packed, _settings(self._recipe)
        factors = {packed.parameters[p]: f for p, f in rate_factors(self.model, self._recipe).items()}
        self._record_collection()
        updates.check_and_clip(factors, settings, self._clock)
        with when(self._clock.failed, holds=False):
            updates.update(factors, settings, self._clock)
            packed.record_assembly()

    def _require_success(self) -> None:
        if self._clock.failed[0]:
            raise Diverged("the loss or its gradient is not finite")

    @torch.enable_grad()
    def _backpropagate(self, batch: np.ndarray, ramp: float) -> float:
        self._compiled.learning = True
        samples = self._problem.training[torch.tensor(batch)]
        value = warmed_loss(self._problem.loss, self._compiled, samples, ramp)
        value = value / self.model.scale / self.model.scale
        value.backward()
        return float(value.detach())


class KernelEngine(HybridEngine):
    """Everything between two validations runs in one call, which releases the interpreter lock."""

    name = "kernel"

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None:
        super().__init__(model, problem, recipe)
        kinds: dict[type, Any] = {GAPLoss: "gap", RVPLoss: "rvp"}
        kind, packed = kinds.get(type(problem.loss), "reconstruction"), self._packed
        f = polynomial_of(problem) or Polynomial.from_terms(model.widths[0], 0, [])
        if (key := f"tables with {model.parameter_size} parameters") not in problem.prepared:
            parts = problem.training, problem.validation
            problem.prepared[key] = [_table(part, kind, f.inputs, model.parameter_size) for part in parts]
        self._training, self._validation = problem.prepared[key]
        batch = recipe.samples_per_step(problem.training)
        self._objective = Objective(
            kind,
            (packed.whole, packed.rest),
            self._training.columns,
            (model._origin().numpy(), float(model.scale)),
            Field(np.column_stack([f.rows, f.factors]), f.coefficients.astype(packed.dtype)),
            self._clock,
            tile_width(packed.whole, batch, 4 if kind == "rvp" else 1),
        )
        with Program() as self._learning:
            self._objective.record(self._training, learn=True)

    def advance(self, plan: Plan) -> None:
        # Full batches are one row, repeated without a stride.
        batches = plan.batches if plan.batches.strides[0] else plan.batches[:1]
        self._run(self._learning, self._training, plan._replace(batches=batches), self._update)
        self._require_success()

    def validation_loss(self) -> float:
        everything = np.arange(len(self._problem.validation))
        return self._loss(self._evaluation, self._validation, everything, 1.0) * float(self.model.scale) ** 2

    @cached_property
    def _evaluation(self) -> Program:
        with Program() as program:
            self._objective.record(self._validation, learn=False)
        return program

    def _backpropagate(self, batch: np.ndarray, ramp: float) -> float:
        return self._loss(self._learning, self._training, batch, ramp)

    def _loss(self, program: Program, table: Table, batch: np.ndarray, ramp: float) -> float:
        self._run(program, table, Plan(batch[None], np.zeros(1), np.array([ramp])), Program())
        return self._clock.loss[0]

    def _run(self, per_tile: Program, table: Table, plan: Plan, per_step: Program) -> None:
        self._clock.run(per_tile, per_step, self._objective.indices, len(table.rows) - 1, *plan)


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


def _settings(recipe: Recipe) -> updates.Settings:
    rule: Any = recipe.adam_rule if recipe.optimizer == "adam" else recipe.optimizer
    momentum, least = recipe.momentum, max(recipe.eps**2, 1e-37)
    muon = Muon(momentum, 1 - momentum, True, NS_COEFFICIENTS, NS_STEPS, least, ADAM_RMS)
    return updates.Settings(rule, recipe.betas, recipe.clip or math.inf, muon)


def _table(samples: Samples, kind: str, inputs: int, parameters: int) -> Table:
    names = {"reconstruction": [], "gap": ["gradient"], "rvp": ["velocity_weight", "velocity", "u"]}[kind]
    sizes, parts = {"u": inputs, "q": parameters}, {}
    for name in ("weight", *names, "q"):
        tensor, size = getattr(samples, name), sizes.get(name, 1)
        if tensor is None or not size:
            tensor = samples.x.new_full((len(samples), size), float(name not in sizes))
        parts[name] = tensor.reshape(len(samples), tensor.numel() // len(samples)).numpy()
    return Table.of(samples.x.numpy(), **parts)
