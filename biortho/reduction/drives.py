"""The `u` and `q` of `reduce`, for each trajectory. Any labels decide which values belong where."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.data.alignment import runs_for, signals_for, values_at
from biortho.data.objects import as_snapshots, is_instance, is_labelled
from biortho.data.snapshots import Snapshots
from biortho.dynamics.integrate import as_real
from biortho.errors import InputError, about

Drives = tuple[Sequence[Tensor | None], tuple[str, ...]]


def inputs_of(data: Snapshots, u: Any) -> Drives:
    """Each trajectory's inputs (N, m) in the order of time, and their names, which may be "".

    Args:
        data: the states.
        u: an array (K, N, m), a list of arrays (N_k, m), or (N, m) for one trajectory, in which m = 1 may be
            left out. Or `Snapshots`, pandas or xarray objects, which may hold more times and runs.
    """
    lengths, times = data.trajectory_lengths, data.trajectory_times()
    if u is None:
        return [None] * len(lengths), ()
    signals = _labelled_signals(u)
    names: tuple[str, ...] = ()
    if signals is None:
        pieces: list[tuple[Any, np.ndarray | None]] = [(part, None) for part in _split(u, len(lengths))]
    else:
        with about("u"):
            pieces, names = signals_for(data, signals), signals.state_names or ()
    inputs = []
    for index, (values, own_times) in enumerate(pieces):
        name = f"u of trajectory {index}"
        by_time = times and own_times is not None
        if by_time:
            assert signals is not None and own_times is not None
            with about(name):
                values = values_at(np.sort(times[index]), data.clock, values, own_times, signals.clock)
        signal = _double(values, name)
        signal = signal[:, None] if signal.ndim == 1 else signal
        if signal.ndim != 2 or len(signal) != lengths[index]:
            raise InputError(f"{name} must have shape ({lengths[index]}, m), got {tuple(signal.shape)}.")
        inputs.append(signal[np.argsort(times[index])] if times and not by_time else signal)
    return inputs, names or ("",) * inputs[0].shape[1]


def parameters_of(data: Snapshots, q: Any) -> Drives:
    """Each trajectory's parameters (p,), and their names, which may be "".

    Args:
        data: the states.
        q: an array (K, p) or (K,). The index of a pandas or xarray object may name the runs.
    """
    count = len(data.trajectory_lengths)
    names: tuple[str, ...] = ()
    if q is None:
        return [None] * count, ()
    if is_instance(q, "xarray", "DataArray", "Dataset") and q.sizes:
        runs = data.form.trajectory_name
        q = (q.transpose(runs, ...) if runs in q.dims else q).to_pandas()
    if is_instance(q, "pandas", "DataFrame", "Series"):
        frame = q.to_frame(q.name or "") if q.ndim == 1 else q
        if data.form.trajectory_name in frame.columns:
            frame = frame.set_index(data.form.trajectory_name)
        is_numbered = is_instance(frame.index, "pandas", "RangeIndex") and frame.index.name is None
        if data.form.trajectory_labels and not is_numbered:
            with about("q"):
                frame = frame.iloc[runs_for(data, frame.index, len(frame))]
        q, names = frame.to_numpy(), tuple(name if isinstance(name, str) else "" for name in frame.columns)
    values = torch.atleast_1d(_double(q, "q"))
    if len(values) != count:
        raise InputError(f"q needs one entry for each of the {count} trajectories.")
    rows = [row.reshape(-1) for row in values]
    return rows, names or ("",) * len(rows[0])


def _labelled_signals(u: Any) -> Snapshots | None:
    """None for plain arrays, and for those of xarray that have no times to go by."""
    if isinstance(u, Snapshots):
        return u
    parts = u if isinstance(u, list | tuple) else [u]
    if not len(parts) or not all(is_labelled(part) and getattr(part, "coords", True) for part in parts):
        return None
    with about("u"):
        signals = as_snapshots([as_snapshots(part) for part in parts])
    if signals.layout.mask is not None:
        raise InputError(
            f"u has no values for {signals.layout.entry_label(int(signals.layout.mask.argmax()))}."
        )
    if signals.state_names is None and signals.values.shape[1] == 1:
        return replace(signals, state_names=(signals.layout.variables[0].name,))
    return signals


def _split(u: Any, count: int) -> Sequence[Any]:
    if not isinstance(u, list | tuple) or not (len(u) and np.ndim(u[0])):
        array = torch.atleast_1d(_double(u, "u"))
        u = [array] if count == 1 and array.ndim < 3 else list(array)
    if len(u) != count:
        raise InputError(f"u needs one entry for each of the {count} trajectories.")
    return u


def _double(values: Any, name: str) -> Tensor:
    return as_real(values, name).detach().to("cpu", torch.float64)
