"""One training run: steps, validation, the best weights so far, and checkpoints."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from biortho.training.checkpoints import Checkpoint
from biortho.training.engines.base import Diverged, Engine
from biortho.training.recipe import Recipe
from biortho.training.schedule import Schedule

# Steps planned at once, which bounds the plan's memory and the wait after Ctrl-C.
_LONGEST_PLAN = 2000


@dataclass
class History:
    """The validation loss after so many steps and seconds, from step 0 on."""

    steps: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)

    def add(self, step: int, seconds: float, loss: float) -> None:
        self.steps.append(step)
        self.seconds.append(seconds)
        self.losses.append(loss)

    def first_below(self, loss: float) -> tuple[int, float] | None:
        """The steps and seconds until the validation loss first was at most `loss`."""
        records = zip(self.steps, self.seconds, self.losses, strict=True)
        return next(((step, seconds) for step, seconds, value in records if value <= loss), None)


@dataclass
class Record:
    """All that a run has to show so far."""

    backend: str
    best_weights: dict[str, Tensor]
    history: History
    failure: str | None = None

    @classmethod
    def at_start(cls, engine: Engine) -> "Record":
        history = History([0], [0.0], [engine.validation_loss()])
        failure = (
            None if math.isfinite(history.losses[0]) else "the validation loss is not finite at the start"
        )
        return cls(engine.name, _weights(engine), history, failure)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"history": vars(self.history)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Record":
        fields: dict[str, Any] = state | {"history": History(**state["history"])}
        return cls(**fields)


def run_loop(
    engine: Engine,
    schedule: Schedule,
    recipe: Recipe,
    record: Record,
    checkpoint: Checkpoint | None,
    report: Callable[[int], bool],
) -> Record:
    """Train to the end. `report` hears of new steps, and returns False to stop the run early."""
    if checkpoint is not None and (saved := checkpoint.load()) is not None:
        record = Record.from_state(saved["record"])
        if saved["engine"] is not None:
            engine.load_state(saved["engine"])
    for loss in record.history.losses[1:]:
        schedule.observe(loss)

    def unfinished() -> bool:
        return record.failure is None and record.history.steps[-1] < recipe.steps

    wanted = report(record.history.steps[-1])
    while wanted and unfinished():
        start = record.history.steps[-1]
        stop = min(start + recipe.validation_interval, recipe.steps)
        try:
            _train_and_validate(engine, schedule, record, start, stop)
        except Diverged as error:
            record.failure = f"diverged between steps {start} and {stop}: {error}"
        wanted = report(record.history.steps[-1] - start)
        if checkpoint is not None and (checkpoint.due() or not (wanted and unfinished())):
            checkpoint.save({"record": record.state(), "engine": engine.state() if unfinished() else None})
    report(recipe.steps - record.history.steps[-1] if record.failure else 0)
    return record


def _train_and_validate(engine: Engine, schedule: Schedule, record: Record, start: int, stop: int) -> None:
    began = time.perf_counter()
    for first in range(start, stop, _LONGEST_PLAN):
        engine.advance(schedule.plan(first, min(first + _LONGEST_PLAN, stop)))
    loss = engine.validation_loss()
    if not math.isfinite(loss):
        raise Diverged("the validation loss is not finite")
    if loss < min(record.history.losses):
        record.best_weights = _weights(engine)
    record.history.add(stop, record.history.seconds[-1] + time.perf_counter() - began, loss)
    schedule.observe(loss)


def _weights(engine: Engine) -> dict[str, Tensor]:
    engine.pull()
    return {name: tensor.to("cpu", copy=True) for name, tensor in engine.model.state_dict().items()}
