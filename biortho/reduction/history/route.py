"""The steps of `reduce` for a few signals: choose the window, and learn dynamics for it."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from biortho.data.weights import checked_weights
from biortho.errors import InputError
from biortho.reduction.history import window
from biortho.reduction.history.forced import identify
from biortho.reduction.history.records import Records, with_states
from biortho.reduction.learned.methods import check_dynamics
from biortho.reduction.learned.route import LearnedReduction, check_execution, learn
from biortho.reduction.task import Task
from biortho.rom.history import History

_MOST_SIGNALS = 100


def learn_from_history(task: Task, history: Any, dynamics: str | int = "auto") -> LearnedReduction:
    """A ROM whose state is the last `history` samples, or as many as suit the data for "auto"."""
    check_dynamics(dynamics)
    check_execution(task.execution)
    is_count = isinstance(history, Integral) and not isinstance(history, bool) and int(history) >= 1
    if not is_count and not (isinstance(history, str) and history == "auto"):
        raise InputError(f"history must be 'auto' or a number of samples, got {history!r}.")
    records = _records(task)
    own = replace(records, spans=records.spans[: len(task.trajectories)])
    least = math.ceil(task.latent / records.outputs)
    if records.inputs and window.room(own) <= least:
        raise InputError(
            f"A record of {min(map(len, own.spans))} samples is too short to train and validate "
            f"{task.latent} latent states on. Give longer records."
        )
    choose = window.forced_length if records.inputs else window.unforced_length
    length = int(history) if is_count else choose(own, task.latent)
    if length < least:
        raise InputError(f"{task.latent} latent states need a history of at least {least}, got {length}.")
    if 2 * length > (shortest := min(map(len, records.spans))):
        raise InputError(
            f"A history of {length} needs records of {2 * length} samples, but one has {shortest}."
        )
    form = History(length, records.outputs, records.inputs, layout=task.layout)
    result = (identify if records.inputs else _unforced)(task, records, form, dynamics)
    signals = "outputs and inputs" if records.inputs else "signals"
    return replace(result, notes=(f"The state is the last {length} samples of the {signals}.", *result.notes))


def _records(task: Task) -> Records:
    if task.compression is not None or task.trajectories[0].x.shape[2] > _MOST_SIGNALS:
        raise InputError(
            f"history= is for at most {_MOST_SIGNALS} signals. So many make a state by themselves."
        )
    if task.weights is not None and task.weights.matrix is not None:
        raise InputError("With a history, weights takes one number for each signal, and no mass matrix.")
    if all((item.x == item.x[:, :1]).all() for item in task.trajectories):
        raise InputError("The signals are constant, so there is no dynamics to learn.")
    weights = None if task.weights is None else task.weights.diagonal
    return Records.of(task.trajectories + (task.validation or []), len(task.trajectories), weights)


def _unforced(task: Task, records: Records, form: History, dynamics: str | int) -> LearnedReduction:
    """The windows are snapshots like any others, in which each signal counts as it does in `records`."""
    weights = np.tile(records.scale[: form.outputs] ** -2, form.length)
    windows = replace(
        task,
        trajectories=[with_states(item, form) for item in task.trajectories],
        validation=task.validation and [with_states(item, form) for item in task.validation],
        weights=checked_weights(weights, form.size) if form.outputs > 1 else None,
        layout=None,
        scaling="none",
    )
    result = learn(windows, dynamics)
    rom = replace(result.rom, history=form)
    validated = result.validated and replace(result.validated, history=form)
    baseline = result.baseline and (result.baseline[0], replace(result.baseline[1], history=form))
    return replace(result, rom=rom, validated=validated, baseline=baseline)
