"""The last step for every format: from whole fields to states, without what never has a value."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from biortho.data.gaps import Explain, fixed_gaps, left_out, row_blocks
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix
from biortho.data.snapshots import Form, Snapshots
from biortho.data.wording import listed
from biortho.io.guessing.request import Request

_NETCDF_FILL = float.fromhex("0x1.ep122")  # 9.96921e36, where nothing was written.
# -999, -9999.9, -32768, 1e20, 9.999e20, 3.40282e38 and the like, where they never change or stand far out.
_MARKER = re.compile(
    r"-9{3,}(\.9+)?|-3276[78]|-2\.14748e\+09|-9\.99e\+08|-?(1|9\.9+|3\.40282)e\+(2\d|3[0-8])"
    r"|-1e\+300|9\.99e\+09"  # OpenFOAM's probes outside the mesh, and Insight's lost vectors.
)
_FEWEST_SNAPSHOTS = 10
_PROBED_ENTRIES = 2**25
_ROUNDING = {4: 4e-6, 8: 1e-12}  # By the bytes of a number: what a few transforms leave behind.


@dataclass(frozen=True)
class Fields:
    """Snapshots whose axes have their roles. `values` is (samples, real and imaginary parts, entries).

    Those that stay in their files are `unread`, with the parts side by side, and `values` has only the shape.
    """

    values: np.ndarray
    lengths: list[int]
    layout: StateLayout
    times: np.ndarray | None
    form: Form
    explain: Explain
    variable: str | None = None
    unread: LazyMatrix | None = None

    def condensed(self, request: Request) -> Snapshots:
        """Without a fixed mask, and without imaginary parts that are only rounding. `values` is spent."""
        values, unread = self.values, self.unread
        if unread is not None:  # The first snapshots stand for all, and later reads check the mask.
            count = np.clip(_PROBED_ENTRIES // unread.shape[1], 1, _FEWEST_SNAPSHOTS)
            values = np.array(unread[:count]).reshape(-1, *values.shape[1:])
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        # A model that has no layout may have been fitted with the markers or the imaginary parts.
        keeps_all = request.layout is None and request.state_size == values[0].size
        markers = np.empty(0) if keeps_all else _markers(values[:, 0], low[0], high[0])
        if request.keep_gaps:
            values[np.isin(values, markers) | np.isinf(values)] = np.nan
            mask = np.zeros(values.shape[2], bool)
        else:
            mask = fixed_gaps(values, markers, self.explain, any(array.time for array in self.form.arrays))
        parts = values.shape[1]
        if (
            parts == 2
            and not keeps_all
            and unread is None
            and _is_real(low[:, ~mask], high[:, ~mask], len(values))
        ):
            request.note("The imaginary parts are no larger than rounding, so the values were taken as real.")
            parts = 1
        layout = replace(self.layout, is_complex=parts == 2)
        if mask.any():
            layout = replace(layout, mask=mask.reshape(layout.shape))
            request.note(left_out(layout))
        if len(markers):
            request.note(f"Took {listed(f'{marker:g}' for marker in markers)} to mean no data.")
        columns = np.concatenate([layout.kept + part * len(mask) for part in range(parts)])
        rows = values.reshape(len(values), -1)
        states = packed(rows, columns) if unread is None else unread.keeping(columns, rows[0])
        rest: dict[str, Any] = {"times": self.times, "variable": self.variable, "form": self.form}
        return Snapshots.of(states, self.lengths, layout, notes=tuple(request.notes), **rest)


def described(value: complex) -> str:
    """What a gap is, for `explain`."""
    if np.isnan(value):
        return "a missing value (NaN)"
    return f"the no-data marker {value.real:g}" if np.isfinite(value) else f"a non-finite value ({value})"


def packed(matrix: np.ndarray, columns: np.ndarray | list[int]) -> np.ndarray:
    """These columns, moved together in place. The matrix is spent afterwards."""
    if np.array_equal(columns, np.arange(matrix.shape[1])):
        return matrix
    result = matrix.reshape(-1)[: len(matrix) * len(columns)].reshape(-1, len(columns))
    for rows in row_blocks(matrix):
        result[rows] = matrix[rows][:, columns]
    return result


def _markers(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The numbers that stand for no data, from `values` (samples, entries) and each entry's extremes."""
    extremes, constants = np.unique(np.r_[low, high]), np.unique(low[low == high])
    sizes = np.abs(extremes.astype(np.float64))
    is_largest = np.isfinite(sizes) & (sizes > 0.999 * np.finfo(low.dtype).max)
    sure = extremes[is_largest | (np.abs(sizes / _NETCDF_FILL - 1) < 1e-5)]
    if not (low < high).any():  # Then never changing is no evidence.
        return sure
    usual = np.median(np.abs(high[low < high]))
    suspects = np.setdiff1d(extremes[(extremes < -998) | (extremes / 1e6 > usual)], sure)

    def stands_out(marker: float) -> bool:
        others = np.abs(values[:, np.flatnonzero((low == marker) | (high == marker))[:100]])
        return (
            len(values) >= _FEWEST_SNAPSHOTS and not (abs(marker) / 10 < others[others != abs(marker)]).any()
        )

    known = [x for x in suspects if _MARKER.fullmatch(f"{x:g}") and (x in constants or stands_out(x))]
    return np.array([*sure, *known])


def _is_real(low: np.ndarray, high: np.ndarray, samples: int) -> bool:
    """An offset may be far larger than a true imaginary part, so the real part's changes count too."""
    real, imaginary = np.maximum(high, -low).max(1)
    change = (high[0] - low[0]).max() if samples > 1 else real
    rounding = _ROUNDING[low.itemsize]
    return bool(imaginary <= rounding * real and imaginary <= rounding**0.5 * change)


def run_labels(keys: np.ndarray) -> tuple[str, ...]:
    """As text, in the order of their first appearance."""
    return tuple(key if isinstance(key, str) else f"{key:.15g}" for key in dict.fromkeys(keys.tolist()))


def in_parts(values: np.ndarray, is_single: bool = False) -> np.ndarray:
    """A real or complex matrix (samples, entries) as the `values` of `Fields`."""
    parts = np.stack([values.real, values.imag], 1) if np.iscomplexobj(values) else values[:, None]
    return parts.astype(np.float32) if is_single else parts
