"""Measuring and refining the models of one space, through its cheap form of the equations."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from biortho.dynamics.sparse_system import SparseSystem
from biortho.reduction.equations.cheap_form import cheap_form
from biortho.reduction.equations.lifting import rom_of, stepped_rom
from biortho.reduction.equations.pairs import LatentError, Pair, PairError
from biortho.reduction.equations.runs import LatentModel, Runs, Scheme
from biortho.reduction.equations.space import Space
from biortho.reduction.equations.steps import resolving_scheme
from biortho.reduction.equations.trials import Found, Problem
from biortho.reduction.refinement import refine
from biortho.search.search import Trial

Score = Callable[[Any], float]

_PATIENCE = 10
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 3, 100
_WINDOW_ITERATIONS = 5
_SMALL_STATE = 64
# Rough seconds: of an iteration at any size, of a sample in it, and of a product there.
_ITERATION, _SAMPLE, _PRODUCT = 0.02, 1.5e-5, 1e-10


class Trainer:
    """The data and the equations within `space`.

    Args:
        coordinates: (N, w), those of `records.fitted` at the start of each step. A sparse space needs them.
    """

    def __init__(self, problem: Problem, space: Space, coordinates: np.ndarray | None = None) -> None:
        self.problem, self.space = problem, space
        task, full, records = problem.task, problem.full, problem.records
        if coordinates is None:
            readings = np.concatenate([space.read(record.x[:-1]) for record in records.fitted])
            coordinates = np.linalg.solve(space.cross, readings.T).T
        self.coordinates, self.shared = coordinates, task.execution.distribute is not None
        inputs = np.concatenate([record.u[:, 0] for record in records.fitted])
        self.form = cheap_form(full.system, space, np.c_[coordinates, inputs], task.latent, task.seed)

        outputs = problem.measure.within(space, coordinates)
        settings = {"dt": full.dt, "held": full.held, "compiled": task.execution.backend != "torch"}
        self.fitted, self.judged = (
            Runs.of(part, space, problem.measure, outputs, **settings)
            for part in (records.fitted, records.judged)
        )

    @property
    def calls_f(self) -> bool:
        """Whether the state is so small that a ROM is better off with f than with a surrogate."""
        return len(self.space.center) <= _SMALL_STATE

    def start(self, name: str) -> Trial[Found]:
        """The projection that keeps the first coordinates."""
        leading = np.eye(self.space.basis.shape[1], self.problem.task.latent)
        return self._measured_pair(name, Pair(self.space, leading, leading), None)

    def pair_error(self) -> PairError:
        return PairError(self.fitted, self.shared, self.space, self.form)

    def refined_pair(self, name: str, starts: list[Pair], seconds: float) -> Trial[Found]:
        """From the best of `starts`, for about so many `seconds`."""
        error = self.pair_error()
        pair, iterations = self.refined(name, self.survivor(starts, error), error, seconds)
        return self._measured_pair(name, pair, iterations)

    def score(self, error: LatentError, module: nn.Module) -> float:
        """That of the choice, by which training also stops early."""
        return self.problem.score(self.judged.errors(error.forecast(module)[0], error.scheme))

    def resolved_error(self, error: LatentError, module: nn.Module) -> float:
        """Give `error` the steps that resolve this model, and return its value."""
        error.scheme = resolving_scheme(self.fitted, error.model(module))
        return error(module)

    def survivor(self, starts: list[Any], error: LatentError) -> Any:
        """The best of `starts`. If it blows up, it is trained on windows that grow while it survives."""
        task, window = self.problem.task, 1
        module = min(starts, key=partial(self.resolved_error, error)) if len(starts) > 1 else starts[0]
        if math.isfinite(self.resolved_error(error, module)):
            return module
        quiet = replace(task.execution, progress=False)
        while window < self.fitted.u.shape[1] and not task.budget.expired():
            early: Any = error.on(self.fitted.part(slice(None), window))
            if not math.isfinite(early(module)):
                break
            module = refine(module, early, iterations=_WINDOW_ITERATIONS, execution=quiet).model
            window = math.ceil(1.5 * window)
        return module

    def _measured_pair(self, name: str, pair: Pair, iterations: int | None) -> Trial[Found]:
        model = self.pair_error().model(pair)
        scheme = resolving_scheme(self.fitted, model)
        arguments = self.problem, self.space, self.fitted, model, scheme
        if isinstance(self.problem.full.system, SparseSystem):
            found = Found(partial(rom_of, *arguments), self, pair, scheme)
            return self.measured(name, found, model, scheme, iterations)
        through_field = scheme.implicit or not (self.calls_f or self.form.is_exact)
        found = Found(partial(stepped_rom, *arguments, through_field), self, pair, scheme)
        if through_field or self.form.is_exact:
            finer = scheme._replace(substeps=2 * scheme.substeps)
            return self.measured(name, found, model, finer, iterations)
        return self.problem.trial_of(name, found, iterations)

    def measured(
        self, name: str, found: Found, model: LatentModel, scheme: Scheme, iterations: int | None
    ) -> Trial[Found]:
        """The trial of `model`, by its forecasts within the space."""
        given = self.fitted.part(slice(len(self.problem.records.training)))
        errors = given.errors(model, scheme), self.judged.errors(model, scheme)
        return self.problem.trial(name, found, *errors, iterations)

    def refined(self, name: str, module: Any, error: LatentError, seconds: float) -> tuple[Any, int]:
        """`train`, for the iterations that are estimated to take `seconds`."""
        r, weights = self.problem.task.latent, error.size(module)
        sample = _SAMPLE + _PRODUCT * r * weights * (weights + 200)
        iterations = int(seconds / (_ITERATION + self.fitted.weights.size * sample))
        score, resolve = partial(self.score, error), partial(self.resolved_error, error)
        return self.train(name, module, error, score, resolve, iterations)

    def train(
        self, name: str, module: Any, error: Any, score: Score, resolve: Score, iterations: int
    ) -> tuple[Any, int]:
        """The refined model and its iterations. `resolve` sets the steps of `error`, and calls it."""
        task, left, taken, used = self.problem.task, min(iterations, _MOST_ITERATIONS), 0, 0
        # As the error falls, the step may no longer resolve it. Training then goes on with a shorter one.
        while math.isfinite(resolve(module)) and error.substeps > used:
            run = refine(
                module,
                error,
                score,
                iterations=max(left, _FEWEST_ITERATIONS),
                patience=_PATIENCE,
                execution=task.execution,
                label=name,
                stop=task.budget.expired,
            )
            module, used = run.model, error.substeps
            taken, left = taken + run.iterations, left - len(run.history) + 1
        return module, taken
