"""The parameters of a family of snapshots, as the user gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from biortho.data.matching import find_names
from biortho.data.objects import as_array, is_instance
from biortho.data.snapshots import Snapshots
from biortho.errors import InputError


@dataclass(frozen=True, eq=False)
class Parameters:
    """A row of `values` for each snapshot, with the `names` of its columns.

    Attributes:
        times: if the parameters were given by run, the times of the longest run. Time is then a last column.
    """

    values: np.ndarray
    names: tuple[str, ...]
    times: np.ndarray | None = None

    @classmethod
    def of(cls, q: Any, snapshots: Snapshots) -> "Parameters":
        """From a row for each snapshot or for each run, or from a list with each run's rows."""
        count, lengths = len(snapshots.values), snapshots.trajectory_lengths
        values, given = parameter_table(q)
        values = values[:, None] if values.ndim == 1 else values.reshape(-1, values.shape[-1])
        names = given or tuple(f"q{number}" for number in range(1, values.shape[1] + 1))
        if len(values) == count:
            parameters = cls(values, names)
        elif len(values) == len(lengths) > 1:
            times = snapshots.trajectory_times() or [np.arange(float(length)) for length in lengths]
            columns = np.c_[values.repeat(lengths, 0), np.concatenate(times)]
            parameters = cls(columns, (*names, snapshots.form.time_name or "time"), max(times, key=len))
        else:
            runs = f" or for each of the {len(lengths)} runs" if len(lengths) > 1 else ""
            raise InputError(f"q needs a row for each of the {count} snapshots{runs}, but has {len(values)}")
        if not np.ptp(parameters.values, axis=0).any():
            raise InputError("q is the same for all snapshots, so it cannot tell them apart")
        return parameters


def parameter_table(q: Any, wanted: Sequence[str] = ()) -> tuple[np.ndarray, tuple[str, ...]]:
    """Finite numbers and the names of their columns, if any. Named columns are put in the `wanted` order."""
    if is_instance(q, "xarray", "Dataset"):
        q = {name: q[name].values for name in q.data_vars}
    if is_instance(q, "pandas", "DataFrame", "Series") and all(isinstance(key, str) for key in q.axes[-1]):
        q = dict(q.items())
    names: tuple[str, ...] = ()
    if isinstance(q, Mapping):
        names, columns = tuple(map(str, q)), list(q.values())
        places = find_names(wanted, names) if wanted else [*range(len(names))]
        if None in places:
            raise InputError(f"q lacks the parameter {wanted[places.index(None)]!r}; it has {list(names)}")
        try:
            q = np.stack(np.broadcast_arrays(*(as_array(columns[place or 0], "q") for place in places)), -1)
        except ValueError as error:
            raise InputError(f"the columns of q must be numbers, and equally long: {error}") from None
    elif isinstance(q, list | tuple) and len(q) and all(np.ndim(part) == 2 for part in q):
        q = [row for part in q for row in as_array(part, "q")]
    values = np.atleast_1d(as_array(q, "q"))
    if values.dtype.kind == "c" or not values.size or not np.isfinite(values).all():
        raise InputError("q must be real and finite numbers")
    return values.astype(np.float64), names
