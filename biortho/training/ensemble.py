"""The trainer: one model or an ensemble, by either method, on any backend."""

import copy
import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import torch
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from biortho.errors import InputError
from biortho.kernels import compilation_hook
from biortho.models.autoencoder import Autoencoder
from biortho.models.losses import Loss
from biortho.models.samples import Samples
from biortho.training import ranks, reclosing
from biortho.training.checkpoints import Checkpoint
from biortho.training.engines.base import Problem, rate_factors
from biortho.training.engines.choice import choose_engine
from biortho.training.engines.torch_engine import mean_loss
from biortho.training.loop import History, Record, run_loop
from biortho.training.recipe import Execution, Recipe
from biortho.training.resuming import StoredRun
from biortho.training.schedule import Schedule


@dataclass(frozen=True)
class Member:
    """A start, which training leaves unchanged; a recipe; and the seed that orders the batches."""

    model: Autoencoder
    recipe: Recipe = field(default_factory=Recipe)
    seed: int = 0


@dataclass(frozen=True)
class Run:
    """The outcome of training one member.

    Attributes:
        model: a copy of the start, with the weights that had the lowest validation loss. A closed
            start is trained as its network, which `history` describes, and then closed again.
        failure: None, or how the run diverged. `model` is then the best from before that.
        constraint_error: the largest ‖ΨᵀΦ − I‖ of any layer of `model`.
        backend: "kernel", "torch", or "hybrid" for kernels with some torch between their calls.
    """

    member: Member
    model: Any
    history: History
    failure: str | None
    constraint_error: float
    backend: str

    @property
    def validation_loss(self) -> float:
        return min(self.history.losses)

    @property
    def seconds(self) -> float:
        return self.history.seconds[-1]


def train(
    model: Autoencoder,
    loss: Loss,
    training: Samples,
    validation: Samples,
    recipe: Recipe | None = None,
    *,
    seed: int = 0,
    execution: Execution | None = None,
    label: str = "training",
) -> Run:
    """Train a copy of `model`, which is returned as the run's `model`. Warns if the run diverges."""
    member = Member(model, recipe or Recipe(), seed)
    (run,) = train_ensemble([member], loss, training, validation, execution, label)
    if run.failure is not None:
        warnings.warn(f"training failed, so the model is the best from before: {run.failure}", stacklevel=2)
    return run


def train_ensemble(
    members: Sequence[Member],
    loss: Loss,
    training: Samples,
    validation: Samples,
    execution: Execution | None = None,
    label: str = "training",
    *,
    stop: Callable[[], bool] | None = None,
) -> list[Run]:
    """Train every member on the same samples. One that diverges is marked so, and the others go on.

    `stop` is asked between validations. Once it is true, each run ends with its best weights so far.
    """
    execution = execution or Execution()
    problem = make_problem(members, loss, training, validation, execution)
    rank, size = ranks.rank_and_size() if execution.distribute == "runs" else (0, 1)
    networks = [replace(member, model=reclosing.opened(member.model)) for member in members]
    records = _train_here(networks[rank::size], problem, execution, label, stop)
    if size > 1:
        by_rank = ranks.gather(records)
        records = [by_rank[index % size][index // size] for index in range(len(members))]
    return [_run(member, record, problem) for member, record in zip(members, records, strict=True)]


def make_problem(
    members: Sequence[Member], loss: Loss, training: Samples, validation: Samples, execution: Execution
) -> Problem:
    """Check members and samples against each other, and convert the samples for the members."""
    if not members:
        raise InputError("the ensemble has no members")
    model = members[0].model
    for member in members:
        if (member.model.dtype, member.model.widths[0]) != (model.dtype, model.widths[0]):
            raise InputError("all members of an ensemble need the same dtype and state size")
        if not isinstance(member.seed, Integral) or member.seed < 0:
            raise InputError(f"a seed must be a whole number that is not negative, got {member.seed!r}")
        if not any(rate_factors(member.model, member.recipe).values()):
            raise InputError("nothing is left to train: every parameter is frozen, or held by outer_rate=0")
    converted = []
    for name, samples in (("training", training), ("validation", validation)):
        if not isinstance(samples, Samples):
            raise InputError(
                f"the {name} data must be Samples, such as Samples(x); got {type(samples).__name__}"
            )
        converted.append(samples.to(model.dtype, execution.device or model.center.device))
        try:
            converted[-1].check(model.widths[0])
        except InputError as error:
            raise InputError(f"in the {name} data, {error}") from None
        # The kernels trust their arrays, so let the torch code name what a loss or a model lacks.
        with torch.no_grad():
            value = loss(model, converted[-1][: samples.group].to(model.dtype, model.center.device))
        if not isinstance(value, torch.Tensor) or value.ndim:
            raise InputError("a loss must return a tensor without dimensions: the mean over its samples")
    return Problem(loss, converted[0], converted[1])


def has_checkpoint(
    members: Sequence[Member], loss: Loss, training: Samples, validation: Samples, execution: Execution | None
) -> bool:
    """Whether `train_ensemble` would find a checkpoint of any of these members."""
    if execution is None or execution.checkpoints is None:
        return False
    problem = make_problem(members, loss, training, validation, execution)
    found = any(run.exists for run in _stored_runs(members, problem, execution))
    return any(ranks.gather(found)) if execution.distribute else found


def _stored_runs(members: Sequence[Member], problem: Problem, execution: Execution) -> list[StoredRun]:
    engines = [choose_engine(member.model, problem, member.recipe, execution) for member in members]
    pairs = zip(members, engines, strict=True)
    return [StoredRun(m.model, m.recipe, m.seed, problem, execution, engine) for m, engine in pairs]


def _train_here(
    members: Sequence[Member],
    problem: Problem,
    execution: Execution,
    label: str,
    stop: Callable[[], bool] | None,
) -> list[Record]:
    engines = [choose_engine(member.model, problem, member.recipe, execution) for member in members]
    checkpoints: list[Checkpoint | None] = [None] * len(members)
    recipes = [member.recipe for member in members]
    if execution.checkpoints is not None:
        stored = _stored_runs(members, problem, execution)
        engines, checkpoints = [run.engine for run in stored], [run.checkpoint for run in stored]
        recipes = [run.recipe for run in stored]
    stopped = threading.Event()
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    bar = Progress(
        *columns, TimeRemainingColumn(), console=Console(stderr=True), disable=not execution.progress
    )
    task = bar.add_task(label, total=sum(member.recipe.steps for member in members))

    def report(steps: int) -> bool:
        bar.advance(task, steps)
        return not stopped.is_set() and not (stop is not None and stop())

    @functools.cache
    def announce_compilation() -> None:
        if execution.progress:
            bar.console.print("Compiling the kernels. This takes a few seconds, and only on first use.")

    def work(index: int) -> Record:
        member = members[index]
        model = copy.deepcopy(member.model).to(problem.training.x.device)
        with compilation_hook(announce_compilation):
            engine = engines[index](model, problem, recipes[index])
        schedule = Schedule(member.recipe, problem.training, member.seed)
        return run_loop(engine, schedule, member.recipe, Record.at_start(engine), checkpoints[index], report)

    # Only the kernels release the interpreter lock. Torch spreads each operation over the cores itself.
    threaded = all(engine.name == "kernel" for engine in engines)
    workers = min(len(members), execution.thread_count()) if threaded else 1
    if execution.progress:
        bar.start()
    try:
        if workers <= 1:
            return [work(index) for index in range(len(members))]
        return _in_threads(work, len(members), workers, stopped)
    finally:
        if execution.progress:
            bar.stop()


def _in_threads(
    work: Callable[[int], Record], count: int, workers: int, stopped: threading.Event
) -> list[Record]:
    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(work, index) for index in range(count)]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        # After Ctrl-C or an error, running members save a checkpoint and end.
        stopped.set()
        pool.shutdown(cancel_futures=True)


def _run(member: Member, record: Record, problem: Problem) -> Run:
    start: Any = member.model
    model = copy.deepcopy(reclosing.opened(start))
    model.load_state_dict(record.best_weights)
    if reclosing.is_closed(start):
        validation = problem.validation.to(start.dtype, start.center.device)
        loss = functools.partial(mean_loss, problem.loss, samples=validation)
        model = reclosing.best_of(start, model, problem.training, loss)
    return Run(member, model, record.history, record.failure, model.constraint_error(), record.backend)
