"""The arguments of `reduce`, checked and in one form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from biortho.coordinates.scaling import ScalingChoice
from biortho.data.clock import Clock
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, Matrix, with_progress
from biortho.data.objects import as_snapshots
from biortho.data.snapshots import Snapshots
from biortho.data.timing import contradicts, even_step
from biortho.data.weights import Weights, checked_weights
from biortho.data.wording import listed
from biortho.dynamics.integrate import Trajectories, as_real, time_grid
from biortho.errors import InputError
from biortho.reduction.compression import Compression, is_worth_compressing, state_coordinates
from biortho.reduction.drives import inputs_of, parameters_of
from biortho.reduction.repeats import repeated_runs
from biortho.search.budget import Budget, shows_progress
from biortho.training.recipe import Execution


@dataclass(frozen=True, eq=False)
class Task:
    """What both routes of `reduce` start from.

    Attributes:
        trajectories, validation: each item is one trajectory, with x of shape (1, N, n), finite, in float64
            and on the CPU. All share n, the step `dt` and the sizes of u and q; their lengths N may differ.
            `validation` is None if the caller gave none, and the route then holds some data out.
        weights: the inner product of the states, or None.
        layout: what the state's entries are, or None for a `Trajectories`. The model should get it.
        budget: the effort and the time that the search may spend.
        hold: whether inputs are held between samples, or None to choose on validation.
        clock: what `dt` and the times mean. The ROM should get it, and `drive_names`.
        drive_names: those of the inputs and then the parameters, if all have names.
        notes: what the user should be told of how the data were taken.
        scaling: the variables that a state stacks, as in `fit`.
        compression: for large data, what the trajectories' states are coordinates of.
    """

    trajectories: list[Trajectories]
    validation: list[Trajectories] | None
    latent: int
    dt: float
    weights: Weights | None
    seed: int
    execution: Execution
    layout: StateLayout | None = None
    budget: Budget = field(default_factory=Budget)
    hold: bool | None = None
    clock: Clock = field(default_factory=Clock)
    drive_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    scaling: ScalingChoice = "auto"
    compression: Compression | None = None


class _Runs(NamedTuple):
    """Trajectories one by one, with what their source says of them.

    If they are to be compressed, their `states` are still one matrix, and the items hold none.
    """

    items: list[Trajectories]
    dt: float
    clock: Clock
    layout: StateLayout | None = None
    drive_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    states: Matrix | None = None


def checked_task(
    trajectories: Any,
    latent: Any,
    *,
    dt: float | None = None,
    u: Any = None,
    q: Any = None,
    validation: Any = None,
    weights: Any = None,
    seed: int = 0,
    execution: Execution | None = None,
    effort: str = "full",
    time_limit: float | None = None,
    hold: bool | str = "auto",
    scaling: ScalingChoice = "auto",
    compress: bool = False,
) -> Task:
    """The arguments are those of `reduce`. With `compress`, large states are replaced by coordinates."""
    if execution is None:
        grouped = torch.distributed.is_available() and torch.distributed.is_initialized()
        execution = Execution(progress=True, distribute="data" if grouped else None)
    if execution.device is not None and torch.device(execution.device).type != "cpu":
        raise InputError(f"reduce trains on the CPU, so it does not take device='{execution.device}'.")
    budget = Budget(effort, time_limit, execution)
    if not isinstance(hold, bool | np.bool_) and hold != "auto":
        raise InputError(f"hold must be True, False or 'auto', got {hold!r}.")
    if not isinstance(latent, Integral) or isinstance(latent, bool) or latent < 1:
        raise InputError(f"latent must be a whole number of at least 1 or 'auto', got {latent!r}.")
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < math.inf):
        raise InputError(f"dt must be a positive number, got {dt!r}.")
    given = _separated(trajectories, "trajectory", dt, u, q, compress=compress)
    others = None if validation is None else _separated(validation, "validation trajectory", None, like=given)
    held = others and others.items
    for name, items in (("trajectory", given.items), ("validation trajectory", held or [])):
        for index, item in enumerate(items):
            _check_sizes(item, f"{name} {index}", given.items[0])
    task = Task(
        given.items,
        held,
        int(latent),
        given.dt,
        checked_weights(weights, given.layout or given.items[0].x.shape[-1]),
        seed,
        execution,
        layout=given.layout,
        budget=budget,
        hold=None if isinstance(hold, str) else bool(hold),
        clock=given.clock,
        drive_names=given.drive_names,
        notes=given.notes,
        scaling=scaling,
    )
    return _without_repeats(task if given.states is None else _compressed(task, given.states, others))


def _without_repeats(task: Task) -> Task:
    if task.validation or not (repeated := repeated_runs(task.trajectories, task.compression)):
        return task
    kept = [item for index, item in enumerate(task.trajectories) if index not in repeated]
    numbers = listed(map(str, repeated), most=8)
    note = f"Left out the trajectories that only repeat others: {numbers}, counted from 0."
    return replace(task, trajectories=kept, notes=(*task.notes, note))


def _compressed(task: Task, states: Matrix, others: _Runs | None) -> Task:
    known, lengths = len(states), [len(item.t) for item in task.trajectories + (task.validation or [])]
    if others is not None:
        pieces = [item.x[0].numpy() for item in others.items] if others.states is None else [others.states]
        states = LazyMatrix.stacked([states, *pieces])
    states = with_progress(states, shows_progress(task.execution))
    coordinates = state_coordinates(states, np.arange(known), task.latent, task.scaling, task.weights)
    compression = Compression(states, coordinates, task.layout, known)
    parts = iter(torch.from_numpy(compression.values).split(lengths))
    trajectories = [replace(item, x=next(parts)[None]) for item in task.trajectories]
    validation = task.validation and [replace(item, x=next(parts)[None]) for item in task.validation]
    plain: dict[str, Any] = {"weights": None, "layout": None, "scaling": "none"}
    return replace(task, trajectories=trajectories, validation=validation, compression=compression, **plain)


def _separated(
    data: Any,
    name: str,
    dt: float | None,
    u: Any = None,
    q: Any = None,
    like: _Runs | None = None,
    compress: bool = False,
) -> _Runs:
    """The trajectories in `data`, with the step and layout of `like`. `name` is what messages call each."""
    items = data if isinstance(data, list | tuple) else [data]
    if not (items and all(isinstance(item, Trajectories) for item in items)):
        lazy = compress if like is None else like.states is not None
        snapshots = as_snapshots(data, stacked=True, layout=like and like.layout, lazy=lazy)
        return _from_snapshots(
            snapshots, name, dt, u, q, like, lazy and is_worth_compressing(snapshots.values)
        )
    if u is not None or q is not None:
        raise InputError("u= and q= go with arrays; a Trajectories holds its own inputs and parameters.")
    parts = [(item, k) for item in items for k in range(len(item.x))]
    if not parts:
        raise InputError(f"There is no {name}: the data are empty.")
    found = [_picked(item, k, f"{name} {index}") for index, (item, k) in enumerate(parts)]
    _check_lengths([len(item.t) for item in found], name)
    step, clock = even_step([item.t.numpy() for item in found], Clock(), name)
    # Such times are in the equations' own unit, so they are never scaled.
    if (wanted := like.dt if like else dt) and contradicts(wanted, step):
        raise InputError(f"The time steps are unequal: {name} 0 has {step:g}, but dt is {wanted:g}.")
    dt = float(wanted or step)
    for index, item in enumerate(found):
        if not math.isclose(item.dt, dt):  # Its times are rounded.
            found[index] = replace(item, t=item.t[0] + time_grid(dt, item.steps, item.t))
    return _Runs(found, dt, clock)


def stacked(items: list[Trajectories]) -> Trajectories:
    """The trajectories as one batch, cut to the length of the shortest."""
    length = min(len(item.t) for item in items)
    stages = [stage[:, : 2 * length - 1] for item in items if (stage := item.stage_inputs()) is not None]
    u, midpoints = (torch.cat(stages)[:, half::2] if stages else None for half in (0, 1))
    x = torch.cat([item.x[:, :length] for item in items])
    return Trajectories(items[0].t[:length], x, u, u_midpoint=midpoints)


def spread_samples(items: list[Trajectories], count: int = 64) -> tuple[Tensor, Tensor | None]:
    """States (B, n) and their inputs from across the data. Half are starts, where extremes tend to lie."""
    chosen = [items[k] for k in np.linspace(0, len(items) - 1, count).round().astype(int)]
    shares = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * (np.arange(count) % 2)
    places = [(item, int(share**2 * len(item.t))) for item, share in zip(chosen, shares, strict=True)]
    inputs = [item.u[0, i] for item, i in places if item.u is not None]
    return torch.stack([item.x[0, i] for item, i in places]), torch.stack(inputs) if inputs else None


def _from_snapshots(
    data: Snapshots, name: str, dt: float | None, u: Any, q: Any, like: _Runs | None, compress: bool
) -> _Runs:
    _check_lengths(data.trajectory_lengths, name)
    (inputs, input_names), (parameters, parameter_names) = inputs_of(data, u), parameters_of(data, q)
    data = data.in_time_order()
    dt, clock, notes = _step(data, name, dt, like)
    starts = [float(clock.convert(times[0], data.clock)) for times in data.trajectory_times()]
    starts = starts or [0.0] * len(inputs)
    items = []
    # Zeros that take no memory stand in for states that are yet to be compressed.
    values = (
        torch.zeros((), dtype=torch.float64).expand(data.values.shape)
        if compress
        else _double(data.values, name)
    )
    states = values.split(list(data.trajectory_lengths))
    for start, x, *drives in zip(starts, states, inputs, parameters, strict=True):
        u_and_q = (None if drive is None else drive[None] for drive in drives)
        items.append(Trajectories(float(start) + time_grid(dt, len(x) - 1, x), x[None], *u_and_q))
    names = (*input_names, *parameter_names)
    return _Runs(
        items, dt, clock, data.layout, names if all(names) else (), notes, data.values if compress else None
    )


def _step(
    data: Snapshots, name: str, dt: float | None, like: _Runs | None
) -> tuple[float, Clock, tuple[str, ...]]:
    """The time between samples, its clock, and notes. A `dt` beside the data's times sets their unit."""
    if data.times is None:
        if like is not None:
            return like.dt, like.clock, ()
        if dt is None:
            raise InputError("The data carry no times: give the time between two samples as dt=.")
        return float(dt), Clock(), ()
    step, clock = even_step(data.trajectory_times(), data.clock, name)
    if like is not None:
        if contradicts(like.dt, like.clock.duration(step, clock)):
            raise InputError(
                f"The time steps are unequal: {name} 0 has {clock.span_label(step)}, "
                f"but trajectory 0 has {like.clock.span_label(like.dt)}."
            )
        dt = like.dt
    notes: tuple[str, ...] = ()
    if dt is not None and contradicts(dt, step):
        notes = (f"The data's step is {clock.span_label(step)}. The model counts it as dt = {dt:g}.",)
    dt = float(dt or step)
    return dt, clock if math.isclose(dt, step) else replace(clock, scale=clock.scale * step / dt), notes


def _picked(batch: Trajectories, k: int, name: str) -> Trajectories:
    x, t = _double(batch.x[k], name), _double(batch.t, f"t of {name}")
    others = {part: getattr(batch, part) for part in ("u", "q", "u_midpoint")}
    own = {part: _double(a[k], f"{part} of {name}")[None] for part, a in others.items() if a is not None}
    return Trajectories(t, x[None], **own)


def _double(values: Any, name: str) -> Tensor:
    return as_real(values, name).detach().to("cpu", torch.float64)


def _check_lengths(lengths: Sequence[int], name: str) -> None:
    for index, length in enumerate(lengths):
        if length < 2:
            raise InputError(f"A forecast needs at least 2 samples, but {name} {index} has {length}.")


def _check_sizes(item: Trajectories, name: str, first: Trajectories) -> None:
    for part, what in (("x", "state entries"), ("u", "inputs"), ("q", "parameters")):
        own, common = (0 if getattr(a, part) is None else getattr(a, part).shape[-1] for a in (item, first))
        if own != common:
            raise InputError(
                f"The sizes are unequal: {name} has {own} {what}, but trajectory 0 has {common}."
            )
