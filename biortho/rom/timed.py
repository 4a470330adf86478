"""A forecast's inputs, picked by time and run where both they and the start are pandas or xarray objects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from biortho.data.alignment import Timeline, values_at
from biortho.data.clock import Clock
from biortho.data.layout import StateLayout
from biortho.data.objects import as_snapshots, is_instance, is_labelled
from biortho.data.snapshots import Snapshots
from biortho.errors import InputError, about
from biortho.rom.history import History

_BY_POSITION = "u, which is matched by time unless it is a plain array"


def inputs_from(
    x0: Any, u: Any, layout: StateLayout | None, names: Sequence[str], steps: int, dt: float, clock: Clock
) -> Any:
    """The inputs (K, steps + 1, m) from the time of each start on, or `u` itself if either has no times."""
    if (signals := _signals(u, names)) is None or (starts := _timed(_as_record(x0, u), layout)) is None:
        return u
    runs = zip(starts.form.trajectory_labels, starts.trajectory_lengths, strict=False)
    form = replace(starts.form, trajectory_labels=tuple(label for label, size in runs for _ in range(size)))
    each = replace(starts, trajectory_lengths=(1,) * len(starts.values), form=form)
    timeline = Timeline(each, 0, steps, dt, clock)
    with about(_BY_POSITION):
        if timeline.parts(signals, 0) > 1:
            raise InputError(f"Its samples are closer than dt = {dt:g}, so some would be skipped.")
        return timeline.future(signals)


def record_and_inputs(
    past: Any, u: Any, history: History, names: Sequence[str], steps: int, dt: float, clock: Clock
) -> tuple[Any, Any]:
    """A record's latest samples and the inputs from the first of those on, as far as times tell."""
    if (record := _timed(past, history.layout)) is None:
        return past, u
    timeline = Timeline(record, -1, steps, dt, clock)
    with about("past"):
        latest = timeline.past(record, history.length)
    if (signals := _signals(u, names)) is None:
        return (latest if u is None else past), u
    with about(_BY_POSITION):
        return latest, np.hstack([timeline.past(signals, history.length), timeline.future(signals, first=1)])


def inputs_during(readings: Any, u: Any, names: Sequence[str]) -> Any:
    """The inputs (N, m) at the times of the readings, or `u` itself if either has no times."""
    if (signals := _signals(u, names)) is None or not is_labelled(readings):
        return u
    # Readings have gaps, which a record may not, and only their times are needed.
    record = _timed(readings.fillna(0))
    if record is None or record.times is None or signals.times is None:
        return u
    with about(_BY_POSITION):
        return values_at(record.times, record.clock, signals.values, signals.times, signals.clock)


def _timed(values: Any, layout: StateLayout | None = None) -> Snapshots | None:
    """None also for what is no record, which the matching by name then takes or refuses."""
    try:
        found = as_snapshots(values, layout=layout) if is_labelled(values) else None
    except InputError:
        return None
    return found if found is not None and found.times is not None else None


def _signals(u: Any, names: Sequence[str]) -> Snapshots | None:
    signals = _timed(u)
    if signals is None or not names:
        return signals
    with about("u"):
        return signals.matched(StateLayout((len(names),), names=tuple(names)))


def _as_record(x0: Any, u: Any) -> Any:
    """One state as a record of one sample. A row of a DataFrame has its time for a name."""
    if is_instance(x0, "pandas", "Series"):
        row = x0.to_frame().T.infer_objects()
        index = getattr(u, "index", row.index)
        is_alike = index.dtype.kind == row.index.dtype.kind and index.nlevels == row.index.nlevels
        # The row has lost the name of its index, which says that whole numbers are times.
        return row.rename_axis(index.names) if is_alike and x0.name is not None else row
    if is_instance(x0, "xarray", "DataArray", "Dataset"):
        shared = [
            name
            for name, values in x0.coords.items()
            if not values.ndim and name in getattr(u, "dims", ("time",))
        ]
        return x0.expand_dims(shared)
    return x0
