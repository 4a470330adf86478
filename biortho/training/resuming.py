"""Finding the checkpoint of a run, whichever release or processor wrote it."""

import copy
import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import torch

from biortho.models.autoencoder import Autoencoder
from biortho.training.checkpoints import Checkpoint, file_of, fingerprint, model_settings, read
from biortho.training.engines.base import Engine, Problem
from biortho.training.engines.torch_engine import TorchEngine, mean_loss
from biortho.training.recipe import Execution, Recipe


def loss_texts(loss: float) -> list[str]:
    """The loss to four digits, then what other rounding might have made of it."""
    return list(dict.fromkeys(f"{loss * (1 + 5e-5 * k):.3e}" for k in (0, 1, -1, 2, -2, 3, -3, 4, -4)))


class StoredRun:
    """The checkpoint of a run from `model`, and the engine that goes on from it.

    Attributes:
        engine: the given one, unless the run was begun in torch and the backend is free to choose.
        recipe: the given one, unless the run was begun under an earlier default.
        exists: whether the run has a checkpoint yet.
    """

    def __init__(
        self,
        model: Autoencoder,
        recipe: Recipe,
        seed: int,
        problem: Problem,
        execution: Execution,
        engine: type[Engine],
    ) -> None:
        self._model, self._seed, self._problem = model, int(seed), problem
        if "fingerprint" not in problem.prepared:
            samples = [*problem.training.tensors().values(), *problem.validation.tensors().values()]
            problem.prepared["fingerprint"] = fingerprint(samples, problem.training.group)
        # The loss at the start stands in for what cannot be hashed: the code of a loss or a system.
        self._losses = loss_texts(self._loss_with(model.state_dict()))
        may_use_torch = execution.backend == "auto" and engine.name != "torch"
        kinds: list[type[Engine]] = [engine, TorchEngine] if may_use_torch else [engine]
        recipes = [recipe, recipe.as_first_released()] if recipe.second_moment == "auto" else [recipe]
        for self.recipe, self.engine in product(recipes, kinds):
            key, *others = self._keys(self.engine.name)
            stored = (other for other in others if file_of(execution, other).exists())
            source = key
            if not file_of(execution, key).exists():
                source = next((name for name in stored if self._is_own(read(file_of(execution, name)))), "")
            if source:
                self.exists, self.checkpoint = True, Checkpoint(execution, key, source)
                return
        self.recipe, self.engine, self.exists = recipe, engine, False
        self.checkpoint = Checkpoint(execution, next(self._keys(engine.name)))

    def _keys(self, engine: str) -> Iterator[str]:
        """The name to write under, then others that the run may have."""
        weights, settings = self._model.state_dict().values(), model_settings(self._model)
        run = self._problem.prepared["fingerprint"], self.recipe, self._seed
        for loss in self._losses:
            yield fingerprint(weights, *run, engine, settings, loss)
        # Format 1 named only the method. Its L-BFGS moved an outer layer that was to be held.
        if self.recipe.optimizer != "lbfgs" or self.recipe.outer_rate:
            for loss in self._losses:
                yield fingerprint(weights, *run, engine, getattr(self._model, "method", None), loss)

    def _is_own(self, stored: dict[str, Any]) -> bool:
        """Whether the stored weights give their stored loss in this model, and keep its frozen ones."""
        weights, loss = stored["record"]["best_weights"], min(stored["record"]["history"]["losses"])
        frozen = (item for item in self._model.named_parameters() if not item[1].requires_grad)
        if not all(torch.equal(weights[name], parameter.detach().cpu()) for name, parameter in frozen):
            return False
        rounding = torch.finfo(self._model.dtype).eps
        found, floor = self._loss_with(weights), 100 * rounding * float(self._model.scale)
        return math.isclose(abs(found) ** 0.5, abs(loss) ** 0.5, rel_tol=10 * rounding**0.5, abs_tol=floor)

    def _loss_with(self, weights: dict[str, Any]) -> float:
        model = copy.deepcopy(self._model).to(self._problem.validation.x.device)
        model.load_state_dict(weights)
        return mean_loss(self._problem.loss, model, self._problem.validation)
