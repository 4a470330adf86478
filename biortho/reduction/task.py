"""The arguments of `reduce`, checked and in one form."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.data.layout import StateLayout
from biortho.data.objects import as_snapshots
from biortho.data.snapshots import Snapshots
from biortho.data.weights import Weights, checked_weights
from biortho.dynamics.integrate import Trajectories, as_real, time_grid
from biortho.errors import InputError
from biortho.search.budget import Budget
from biortho.training.recipe import Execution

# Times that were printed to a few digits, or stored in float32, are still even.
_EVENNESS = 0.01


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


def checked_task(
    trajectories: Any,
    latent: int,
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
) -> Task:
    """The arguments are those of `reduce`."""
    if execution is None:
        grouped = torch.distributed.is_available() and torch.distributed.is_initialized()
        execution = Execution(progress=True, distribute="data" if grouped else None)
    budget = Budget(effort, time_limit, execution)
    if not isinstance(hold, bool | np.bool_) and hold != "auto":
        raise InputError(f"hold must be True, False or 'auto', got {hold!r}.")
    if not isinstance(latent, Integral) or isinstance(latent, bool) or latent < 1:
        raise InputError(f"latent must be a whole number of at least 1, got {latent!r}.")
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < math.inf):
        raise InputError(f"dt must be a positive number, got {dt!r}.")
    given, layout = _separated(trajectories, "trajectory", dt, u, q)
    dt = given[0].dt if dt is None else float(dt)
    held = (
        None if validation is None else _separated(validation, "validation trajectory", dt, layout=layout)[0]
    )
    for name, items in (("trajectory", given), ("validation trajectory", held or [])):
        for index, item in enumerate(items):
            _check_alike(item, f"{name} {index}", given[0], dt)
    weights = checked_weights(weights, layout or given[0].x.shape[-1])
    held_inputs = None if isinstance(hold, str) else bool(hold)
    return Task(given, held, int(latent), dt, weights, seed, execution, layout, budget, held_inputs)


def _separated(
    data: Any, name: str, dt: float | None, u: Any = None, q: Any = None, layout: StateLayout | None = None
) -> tuple[list[Trajectories], StateLayout | None]:
    """The trajectories in `data`, one by one, and their layout. `name` is what messages call each."""
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(isinstance(item, Trajectories) for item in items):
        if u is not None or q is not None:
            raise InputError("u= and q= go with arrays; a Trajectories holds its own inputs and parameters.")
        parts = [(item, k) for item in items for k in range(len(item.x))]
        found = [_picked(item, k, f"{name} {index}") for index, (item, k) in enumerate(parts)]
    else:
        snapshots = as_snapshots(data, stacked=True, layout=layout)
        found, layout = _from_snapshots(snapshots, name, dt, u, q), snapshots.layout
    if not found:
        raise InputError(f"There is no {name}: the data are empty.")
    return found, layout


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


def _from_snapshots(data: Snapshots, name: str, dt: float | None, u: Any, q: Any) -> list[Trajectories]:
    if dt is None and data.times is None:
        raise InputError("The data carry no times: give the time between two samples as dt=.")
    lengths = list(data.trajectory_lengths)
    states = _double(data.values, name).split(lengths)
    times = [None] * len(states) if data.times is None else torch.tensor(data.times).double().split(lengths)
    inputs = [None] * len(states) if u is None else _inputs(u, len(states))
    labels: Any = [None] * len(states) if q is None else torch.atleast_1d(_double(q, "q"))
    for label, values in (("u", inputs), ("q", labels)):
        if len(values) != len(states):
            raise InputError(f"{label} needs one entry for each of the {len(states)} trajectories.")
    found = []
    for index, (t, x, signal, label) in enumerate(zip(times, states, inputs, labels, strict=True)):
        _check_times(x, t, f"{name} {index}")
        if signal is not None and (signal.ndim != 2 or len(signal) != len(x)):
            raise InputError(f"u of {name} {index} must have shape ({len(x)}, m), got {tuple(signal.shape)}.")
        t = t if dt is None else time_grid(dt, len(x) - 1, x)
        assert t is not None
        u_and_q = None if signal is None else signal[None], None if label is None else label.reshape(1, -1)
        found.append(Trajectories(t, x[None], *u_and_q))
    return found


def _inputs(u: Any, count: int) -> list[Tensor]:
    """An array (K, N, m), a list of arrays (N_k, m), or (N, m) for one trajectory. m = 1 may be left out."""
    if not isinstance(u, list | tuple) or not (len(u) and np.ndim(u[0])):
        array = torch.atleast_1d(_double(u, "u"))
        u = [array] if count == 1 and array.ndim < 3 else list(array)
    signals = [_double(signal, f"u of trajectory {index}") for index, signal in enumerate(u)]
    return [signal[:, None] if signal.ndim == 1 else signal for signal in signals]


def _picked(batch: Trajectories, k: int, name: str) -> Trajectories:
    x, t = _double(batch.x[k], name), _double(batch.t, f"t of {name}")
    _check_times(x, t, name)
    others = {part: getattr(batch, part) for part in ("u", "q", "u_midpoint")}
    own = {part: _double(a[k], f"{part} of {name}")[None] for part, a in others.items() if a is not None}
    return Trajectories(t, x[None], **own)


def _double(values: Any, name: str) -> Tensor:
    return as_real(values, name).detach().to("cpu", torch.float64)


def _check_times(x: Tensor, t: Tensor | None, name: str) -> None:
    if len(x) < 2:
        raise InputError(f"A forecast needs at least 2 samples, but {name} has {len(x)}.")
    if t is None:
        return
    gaps = t.diff()
    if not gaps.min() > 0:
        raise InputError(
            f"The times of {name} must increase, but sample {int(gaps.argmin()) + 1} is not later."
        )
    if (gaps - gaps.mean()).abs().max() > _EVENNESS * gaps.mean():
        raise InputError(
            f"The times of {name} are uneven: the steps range from {float(gaps.min()):g} to "
            f"{float(gaps.max()):g}. Interpolate the samples to evenly spaced times."
        )


def _check_alike(item: Trajectories, name: str, first: Trajectories, dt: float) -> None:
    for part, what in (("x", "state entries"), ("u", "inputs"), ("q", "parameters")):
        own, common = (0 if getattr(a, part) is None else getattr(a, part).shape[-1] for a in (item, first))
        if own != common:
            raise InputError(
                f"The sizes are unequal: {name} has {own} {what}, but trajectory 0 has {common}."
            )
    if abs(item.dt - dt) > 1e-4 * dt:
        raise InputError(f"The time steps are unequal: {name} has {item.dt:g}, but dt is {dt:g}.")
