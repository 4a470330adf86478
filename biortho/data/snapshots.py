"""What the reader returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from biortho.data import matching
from biortho.data.clock import Clock
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, Matrix
from biortho.data.wording import listed, quoted
from biortho.errors import InputError, for_caller

IN_MEMORY = "Python object"
WIDE, LONG, ACROSS = "a row for each time", "a row for each time and point", "a column for each time"


class StoredArray(NamedTuple):
    """A variable as its file has it: the arrays that it is spread over, and the first one's axes."""

    members: tuple[str, ...]
    shape: tuple[int, ...]
    labels: tuple[str, ...]
    time: int | None
    trajectory: int | None


@dataclass(frozen=True)
class Form:
    """How a file arranges its snapshots, so that others can be written alike.

    Attributes:
        layout: the file's own, if the snapshots have been matched to another.
        arrays: one for each variable of that layout, unless the file is a table.
        attributes: by the name of an array, its units and the like.
        time_place: the number of states before the column of times.
        origin, date_format: the date that the times count seconds from, and how the file spells dates.
        table: `WIDE`, `LONG` or `ACROSS`.
        points: the columns that say which point a row is.
        headings, heading_times: those of the columns, if these are snapshots, and the times they give.
        has_blocks: whether each snapshot's rows stand below a heading.
        zone: the sizes of a Tecplot zone that is a grid, such as "I=5, J=4".
        mesh: the `vtk_files.Mesh` that the fields live on.
    """

    format: str = ""
    suffix: str = ""
    layout: StateLayout | None = None
    arrays: tuple[StoredArray, ...] = ()
    attributes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    time_name: str = ""
    time_place: int = 0
    origin: datetime | None = None
    date_format: str = ""
    trajectory_name: str = ""
    trajectory_labels: tuple[str, ...] = ()
    table: str = WIDE
    points: Mapping[str, np.ndarray] = field(default_factory=dict)
    headings: tuple[str, ...] = ()
    heading_times: Any = None
    has_blocks: bool = False
    zone: str = ""
    delimiter: str = ""
    decimal: str = "."
    mesh: Any = None

    @property
    def clock(self) -> Clock:
        """What the file's times mean, from its dates, its attributes or else the times' name."""
        if self.origin:
            return Clock.since(self.origin)
        attributes = self.attributes.get(self.time_name, {})
        if "units" in attributes:
            return Clock.parse(attributes["units"], attributes.get("calendar", ""))
        return Clock.in_heading(self.time_name)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The states in a file, one in each row of `values`, and what the file says about them.

    Attributes:
        values: (samples, n), finite, float32 or float64. A row is a field flattened in C order, without its
            masked entries; of a complex field, all real parts and then all imaginary parts. Large
            data that was opened lazily has a `LazyMatrix` here, whose rows are read when they are indexed.
        trajectory_lengths: the number of consecutive rows in each trajectory.
        field_shape: the shape of one snapshot in the file.
        is_complex: whether the file's numbers are complex.
        times: (samples,), or None if the file gives none.
        grid: a vector of coordinates for each axis of the field, or None.
        variable: the name of the array in the file, or None.
        state_names: the names of the entries that are not masked, from a table's header, or None.
        notes: sentences that say what was read, chosen and assumed.
        layout: the names, shape, mask and coordinates of a state, as a model remembers them.
        form: how the file arranges them.
    """

    values: Any
    trajectory_lengths: tuple[int, ...]
    field_shape: tuple[int, ...]
    is_complex: bool = False
    times: np.ndarray | None = None
    grid: tuple[np.ndarray, ...] | None = None
    variable: str | None = None
    state_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    layout: StateLayout = None  # type: ignore[assignment]
    form: Form = field(default_factory=Form)

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(map(for_caller, self.notes)))
        if self.layout is None:
            layout = StateLayout(tuple(self.field_shape), self.is_complex, self.state_names)
            object.__setattr__(self, "layout", layout)

    @classmethod
    def of(cls, values: Matrix, lengths: Sequence[int], layout: StateLayout, **rest: Any) -> "Snapshots":
        """Snapshots whose shape, names and grid are those of `layout`."""
        axes = layout.variables[0].axes if len(layout.variables) == 1 else ()
        grid = tuple(layout.coordinates.get(axis, np.empty((0, 0))) for axis in axes)
        is_grid = grid and all(vector.ndim == 1 and vector.dtype.kind == "f" for vector in grid)
        return cls(
            values,
            tuple(lengths),
            layout.shape,
            layout.is_complex,
            grid=grid if is_grid else None,
            state_names=layout.names and tuple(layout.names[entry] for entry in layout.kept),
            layout=layout,
            **rest,
        )

    @property
    def clock(self) -> Clock:
        """The unit, origin and calendar of `times`."""
        return self.form.clock

    def trajectories(self) -> list[Any]:
        """A view (length, n) of `values` for each trajectory."""
        ends = np.cumsum(self.trajectory_lengths).tolist()
        if isinstance(self.values, LazyMatrix):
            return [self.values.rows(*span) for span in pairwise([0, *ends])]
        return np.split(self.values, ends[:-1])

    def trajectory_times(self) -> list[np.ndarray]:
        """The times of each trajectory, or an empty list if there are none."""
        return [] if self.times is None else np.split(self.times, np.cumsum(self.trajectory_lengths)[:-1])

    def in_time_order(self) -> "Snapshots":
        """These snapshots with each trajectory's earliest first. Logs often begin with the newest."""
        if self.times is None:
            return self
        runs = np.repeat(np.arange(len(self.trajectory_lengths)), self.trajectory_lengths)
        order = np.lexsort((self.times, runs))
        if (np.diff(order) == 1).all():
            return self
        values = self.values.in_order(order) if isinstance(self.values, LazyMatrix) else self.values[order]
        return replace(self, values=values, times=self.times[order])

    def restore(self, rows: ArrayLike) -> np.ndarray:
        """Turn rows (..., n) into fields (..., *field_shape): complex if the file's were, NaN where masked.

        Raises:
            InputError: if the rows do not have n values.
        """
        return self.layout.restore(rows)

    def matched(self, layout: StateLayout | None) -> "Snapshots":
        """These snapshots as the states of a model with this `layout`. None leaves them as they are.

        Columns and variables are matched by name, and points by their coordinates.

        Raises:
            InputError: naming what the model needs and the snapshots lack.
        """
        if layout is None or layout is self.layout:
            return self
        notes, own = list(self.notes), self.layout
        if layout.is_complex and matching.is_bare(layout, own):
            values, own = self.values, layout
        else:
            values = self._entries(matching.places(layout, own, notes.append), layout)
        rest = {"times": self.times, "variable": self.variable, "notes": tuple(dict.fromkeys(notes))}
        form = replace(self.form, layout=self.form.layout or own)
        return Snapshots.of(values, self.trajectory_lengths, layout, form=form, **rest)

    def _entries(self, places: np.ndarray, layout: StateLayout) -> np.ndarray:
        own = self.layout
        if own.is_complex and not layout.is_complex:
            raise InputError("The model's snapshots are real, but these are complex.")
        if own.mask is not None and len(lost := places[own.mask.ravel()[places]]):
            labels = [quoted(own.entry_label(entry)) for entry in lost[:3]]
            more = [f"{len(lost) - 3:,} more"] * (len(lost) > 3)
            raise InputError(f"The model needs {listed(labels + more)}, where the data has no values.")
        columns = np.searchsorted(own.kept, places)
        columns = np.concatenate([columns + part * len(own.kept) for part in range(own.parts)])
        values = self.values if np.array_equal(columns, np.arange(own.size)) else self.values.take(columns, 1)
        return values if own.parts == layout.parts else np.hstack([values, np.zeros_like(values)])


def restore_fields(rows: ArrayLike, field_shape: Sequence[int], is_complex: bool) -> np.ndarray:
    """Turn rows (..., n) into fields (..., *field_shape), for a caller who has kept only the field's form.

    Raises:
        InputError: if n is not the field's size, or twice that if it `is_complex`.
    """
    return StateLayout(tuple(field_shape), is_complex).restore(rows)
