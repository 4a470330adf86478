"""A penalty's path: training goes on while a growing proximal step takes the encoder's rows away."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from biortho.manifolds import SingularError
from biortho.models.layers import BiorthogonalLinear
from biortho.models.projae import ProjAE
from biortho.optim.proximal import proximal_step, row_sizes
from biortho.sensing.noise import noisy_problem
from biortho.sensing.reduced_space import fits_a_reduced_space, space_of_entries
from biortho.sensing.snapshots import Snapshots
from biortho.sensing.starts import RIDGES, smooth_start
from biortho.training.checkpoints import Checkpoint, file_of, fingerprint, model_settings
from biortho.training.engines.base import Diverged, Engine
from biortho.training.engines.choice import choose_engine
from biortho.training.recipe import Execution, Recipe
from biortho.training.resuming import loss_texts
from biortho.training.schedule import Schedule

# Optimizer steps per proximal step, which costs as much as several of the kernels' steps.
_STEPS = 10
# Over a whole path the threshold can grow by e to this power, and a path may take twice its planned steps.
_GROWTH, _OVERTIME = 30.0, 2
# Growth starts from the largest of so many thresholds, since sparing rows can make a single one tiny.
_MEMORY = 10
_RETREATS = 20


@dataclass
class PenaltyPath:
    """The state after each proximal step. Norms are Frobenius norms, in the model's normalized units.

    Attributes:
        rows: for each wanted count, the state entries that were left when the path got there.
        failure: None, or why the path ended early. The counts that it missed then get its largest rows.
    """

    penalty: str
    counts: list[int] = field(default_factory=list)
    thresholds: list[float] = field(default_factory=list)
    phi_norms: list[float] = field(default_factory=list)
    psi_norms: list[float] = field(default_factory=list)
    rows: dict[int, Tensor] = field(default_factory=dict)
    failure: str | None = None


def follow_path(
    snapshots: Snapshots,
    candidates: Tensor,
    penalty: str,
    counts: Sequence[int],
    recipe: Recipe,
    seed: int,
    execution: Execution,
) -> PenaltyPath:
    """Go from the rows `candidates` down to each of the `counts`."""
    model, problem = copy.deepcopy(snapshots.model), snapshots.problem
    entries = torch.arange(model.widths[0])
    if len(candidates) < len(entries):
        start = smooth_start(snapshots, candidates, RIDGES[:1])
        model = model.restricted(candidates) if start is None else start.model
        if fits_a_reduced_space(model, problem.loss):
            space, entries = space_of_entries(snapshots, candidates), candidates.cpu()
            model, problem = space.reduce(model), space.problem(problem)
    if snapshots.noise is not None:
        read = torch.searchsorted(entries, candidates.cpu())
        problem = noisy_problem(problem, read, snapshots.noise[candidates], seed)
    fixed = torch.searchsorted(entries, snapshots.fixed.cpu())
    recipe = replace(recipe.as_first_released(), schedule="constant", warmup=0)  # Stored paths name it.
    engine = choose_engine(model, problem, recipe, execution)(model, problem, recipe)
    walk = _Walk(engine, Schedule(recipe, problem.training, seed), PenaltyPath(penalty), entries, fixed)

    checkpoint = None
    if execution.checkpoints is not None:
        tensors = [*model.state_dict().values(), *problem.training.tensors().values(), entries]
        tensors += [fixed] * bool(len(fixed))
        settings = penalty, sorted(counts), recipe, seed, engine.name
        checkpoint = _checkpoint(execution, model, tensors, settings, engine.validation_loss())
        if (saved := checkpoint.load()) is not None:
            walk.load_state(saved)

    def after_step(finished: bool) -> None:
        if checkpoint is not None and (finished or checkpoint.due()):
            checkpoint.save(walk.state())

    walk.run(len(candidates), sorted(set(counts)), math.ceil(recipe.steps / _STEPS), after_step)
    return walk.path


def _checkpoint(
    execution: Execution, model: ProjAE, tensors: list[Tensor], settings: tuple, loss: float
) -> Checkpoint:
    """The loss at the start stands in for its code, and another processor may round it otherwise."""
    name, losses = fingerprint(tensors, *settings, model_settings(model)), loss_texts(loss)
    keys = [fingerprint([], name, text) for text in losses]
    # Format 1 knew the model by its weights and method alone.
    older = (fingerprint(tensors, *settings, model.method, text) for text in losses)
    return Checkpoint(
        execution,
        keys[0],
        next((key for key in chain(keys, older) if file_of(execution, key).exists()), None),
    )


@dataclass
class _Walk:
    engine: Engine
    schedule: Schedule
    path: PenaltyPath
    entries: Tensor  # the state entry of each row of the engine's model
    fixed: Tensor  # the rows that stay

    def run(self, first: int, counts: list[int], rounds: int, after_step: Callable[[bool], None]) -> None:
        """The rows that the threshold must spare fall geometrically from `first` to the least count."""
        path = self.path
        while missing := [count for count in counts if count not in path.rows]:
            done, sizes = len(path.counts), self._row_sizes()
            planned = round(first * (counts[0] / first) ** ((done + 1) / rounds))
            try:
                if int(sizes.count_nonzero()) > missing[-1]:
                    if done >= _OVERTIME * max(rounds, 10):
                        raise Diverged("the penalty held on to more rows")
                    sizes = self._step(done, max(planned, missing[-1]), math.exp(min(_GROWTH / rounds, 1)))
                left = path.counts[-1] if path.counts else int(sizes.count_nonzero())
                reached = [count for count in missing if count >= left]
            except (Diverged, SingularError) as error:
                path.failure, reached = f"it ended after {done * _STEPS} steps: {error}", missing
            for count in reached:
                path.rows[count] = self.entries[sizes.topk(count).indices].sort().values
            after_step(len(reached) == len(missing))

    def _step(self, done: int, keep: int, growth: float) -> Tensor:
        """Train, shrink and record. Returns the rows' sizes before shrinking, which rank the survivors."""
        path = self.path
        self.engine.advance(self.schedule.plan(done * _STEPS, (done + 1) * _STEPS))
        self.engine.pull()
        layer, sizes = self._layer(), self._row_sizes()
        # Start far below a typical row, and never so low that growth cannot recover.
        finite = sizes[sizes.isfinite()]
        least = 1e-3 * float(finite.sum() / finite.count_nonzero())
        threshold = max(growth * max(path.thresholds[-_MEMORY:], default=0), least)
        path.thresholds.append(_safe_step(layer.weight, threshold, path.penalty, keep, self.fixed))
        self.engine.push()
        phi, psi = layer.weight.detach()
        path.counts.append(int(psi.any(1).cpu().index_fill(0, self.fixed, True).sum()))
        path.phi_norms.append(float(phi.norm()))
        path.psi_norms.append(float(psi.norm()))
        return sizes

    def _layer(self) -> BiorthogonalLinear:
        assert isinstance(self.engine.model, ProjAE)
        return self.engine.model.outer

    def _row_sizes(self) -> Tensor:
        psi = self._layer().weight.detach()[1, : len(self.entries)]
        return row_sizes(psi.cpu().double(), self.path.penalty, self.fixed)

    def state(self) -> dict[str, Any]:
        return {
            "path": vars(self.path) | {"rows": list(self.path.rows.items())},
            "engine": self.engine.state(),
        }

    def load_state(self, state: dict[str, Any]) -> None:
        self.path = PenaltyPath(**state["path"] | {"rows": dict(state["path"]["rows"])})
        self.engine.load_state(state["engine"])
        self.engine.pull()


def _safe_step(weight: Tensor, threshold: float, penalty: str, keep: int, fixed: Tensor) -> float:
    """The ℓ¹ threshold can wipe out a whole column. A shorter step lets the path go on."""
    for _ in range(_RETREATS):
        try:
            return proximal_step(weight, threshold, penalty, keep, fixed)
        except SingularError:
            threshold /= 2
    return proximal_step(weight, threshold, penalty, keep, fixed)
