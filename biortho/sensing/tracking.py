"""`track`: a ROM joined to noisy sensors by a sigma-point Kalman filter and smoother."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from biortho.coordinates.normalized import row_blocks
from biortho.data.matching import find_names
from biortho.data.timing import contradicts
from biortho.errors import InputError
from biortho.rom.arguments import by_name, indexed_step, is_labelled, vectors
from biortho.rom.base import ROM
from biortho.rom.calibration import best_states
from biortho.rom.dynamics import in_torch
from biortho.rom.stepping import substeps_for
from biortho.rom.timed import inputs_during
from biortho.rom.tracing import UntraceableError, trace
from biortho.sensing.probes import checked_rows, per_entry

_FALSE_ALARMS = 1e-6  # The share of sound readings that are flagged.
_OUTLIER = 100  # A reading ten times farther off than a flag needs is a sensor's fault, and is left out.
_LOST_AFTER = 5  # So many flags in a row are no outliers: the filter has lost the state.
_PIECE = 1024  # Readings whose inputs are prepared at once.


@dataclass(frozen=True, eq=False)
class Track:
    """Estimates at N times, or at one time without that axis. States are decoded when they are first used.

    Attributes:
        z, covariance: the mean (N, r) and the covariance (N, r, r) of the code.
        flags: true (N,) where the readings were far from what the ROM and the earlier readings predicted.
    """

    z: np.ndarray
    covariance: np.ndarray
    flags: np.ndarray
    _inputs: np.ndarray
    _tracker: "Tracker"

    @property
    def x(self) -> np.ndarray:
        """The states (N, n)."""
        return self._moments[0]

    @property
    def std(self) -> np.ndarray:
        """Each entry's standard deviation (N, n). The truth is within 1.96 of them about 95% of the time."""
        return self._moments[1]

    @cached_property
    def _moments(self) -> np.ndarray:
        r = self.z.shape[-1]
        moments = self._tracker._decoded(
            self.z.reshape(-1, r), self.covariance.reshape(-1, r, r), self._inputs
        )
        return moments.reshape(2, *self.z.shape[:-1], -1)


class Tracker:
    """The cubature Kalman filter of Arasaratnam and Haykin (2009) on a ROM, for one reading at a time.

    It starts from the spread of the training data. Its process noise is the ROM's error on validation data,
    and what the ROM's states miss at a sensor counts as more noise in its readings.

    Args:
        rom: a `ROM`, or the result of `reduce`.
        rows: the state entries that are read, as indices, names or a mask; or `Sensors`. By default all of
            the ROM's outputs.
        noise: the readings' standard deviation: one number, or one for each row or for each state entry.
            By default that of the `Sensors`.
        dt: the time between readings. By default that of the training data.
        q: the ROM's parameters (p,).

    Raises:
        InputError: if the ROM does not know its errors, or an argument does not suit it.

    Example:
        >>> tracker = Tracker(rom, rows=[3, 40], noise=0.01)
        >>> state = tracker.update([0.52, np.nan], u=[0.1]).x
    """

    def __init__(
        self, rom: Any, rows: Any = None, noise: Any = None, *, dt: Any = None, q: Any = None
    ) -> None:
        from biortho.kernels import cubature  # Loads Numba.

        self.rom, self._kernels = calibrated(rom), cubature
        self.dt, self._errors, self._q = (
            self.rom._time_step(dt),
            self.rom.errors,
            self.rom._parameters(q, vectors),
        )
        if self._q.ndim != 1 or not np.isfinite(self._q).all():
            raise InputError("q must be one vector of finite numbers.")
        noise = getattr(rows, "noise", None) if noise is None else noise
        if rows is None and self.rom.history:
            rows = range(self.rom.history.outputs)
        self.rows = None if rows is None else entries_of(self.rom, rows)
        self._q, self._fast = self._q[None], self.rom.fastest()
        self._observe, self.variance = self._sensor_model(noise)
        r = self.rom.latent_size
        self._gaussian, self._points = np.empty((r + 1, r)), np.empty((2 * r, r))
        self._predicted = self._gaussian.copy()
        self._bounds = chdtri(np.arange(len(self.variance) + 1).clip(1), _FALSE_ALARMS).tolist()
        self._process_noise = self._errors.process_noise(self.dt)
        self.reset()

    def reset(self) -> None:
        """Forget all readings."""
        self._gaussian[0], self._gaussian[1:] = self._errors.mean, self._errors.covariance
        self._kernels.draw(self._gaussian, self._points)
        self._has_begun, self._flags_in_a_row = False, 0

    def update(self, reading: Any, u: Any = None, dt: Any = None) -> Track:
        """Advance to the next reading, and take it in.

        Args:
            reading: a value for each row. NaN is a missing one.
            u: the inputs (m,) that were held since the last reading, or those (2, m) at that one and this.
                The first reading needs none.
            dt: the time since the last reading, if it is not the usual.

        Returns:
            The estimate now, with `x`, `std`, `z` and `covariance`.
        """
        values = self._checked(reading, 1)
        ends = self.rom.typical()[1] if u is None and not self._has_begun else self.rom._inputs(u, vectors)
        if ends.shape[:-1] not in ((), (1,), (2,)) or not np.isfinite(ends).all():
            raise InputError(f"u must be finite, and of shape (m,) or (2, m); got shape {ends.shape}.")
        ends = np.atleast_2d(ends)
        if self._has_begun:
            span = self.dt if dt is None else self.rom._time_step(dt)
            substeps = substeps_for(self._fast.dynamics, span)
            shares = (np.arange(substeps)[:, None, None] + np.array([[0], [0.5], [1]])) / substeps
            rise = (ends[-1] - ends[0]) * (not self.rom.held)
            self._predict(span, (ends[0] + shares * rise)[None])
        flag = self._correct(values, ends[-1:])
        return Track(
            self._gaussian[0].copy(), self._gaussian[1:].copy(), np.array(flag), ends[-1:].copy(), self
        )

    def run(self, readings: Any, u: Any = None, smooth: bool = False) -> Track:
        """Begin anew, and take in a whole record. See `track`."""
        values = self._checked(readings, 2)
        count, (size, r) = len(values), self._points.shape
        inputs = self.rom._signal(u, self.dt, count - 1, 1, self.rom.held)
        substeps, now = (
            substeps_for(self._fast.dynamics, self.dt, count),
            _array(inputs.at_samples(count - 1)),
        )
        filtered, flags = np.empty((count, r + 1, r)), np.zeros(count, bool)
        history: list[tuple[np.ndarray, np.ndarray, np.ndarray] | None] = []
        self.reset()
        for k, reading in enumerate(values):
            if k and (k - 1) % _PIECE == 0:
                last = min(k - 1 + _PIECE, count - 1)
                stages = _array(inputs.stages((k - 1) * substeps, last * substeps, substeps))[0]
                stages = stages.reshape(last - k + 1, 1, substeps, 3, inputs.size)
            if k:
                before = self._points.copy() if smooth else self._points
                moved = self._predict(self.dt, stages[(k - 1) % _PIECE])
                if smooth:
                    cross = (before - filtered[k - 1, 0]).T @ (moved - self._gaussian[0]) / size
                    history.append((cross, self._gaussian[0].copy(), self._gaussian[1:].copy()))
            flags[k] = self._correct(reading, now[:, k])
            if smooth and k and self._restarted:
                history[-1] = None
            filtered[k] = self._gaussian
        _smooth(filtered, history)
        return Track(filtered[:, 0], filtered[:, 1:], flags, now[0], self)

    def _predict(self, dt: float, stages: np.ndarray) -> np.ndarray:
        """Returns where the points went."""
        noise = self._process_noise if dt == self.dt else self._errors.process_noise(dt)
        moved = self.rom.fastest(stages.shape[3]).dynamics.paths(
            self._points, dt / stages.shape[1], stages, self._q
        )[:, -1]
        moved = np.ascontiguousarray(moved, np.float64)
        if not self._kernels.predict(moved, noise, self._gaussian, self._points):
            self.reset()
        return moved

    def _correct(self, reading: np.ndarray, u: np.ndarray) -> bool:
        """Returns the flag. A filter that has lost the state begins anew from this reading."""
        self._restarted, self._has_begun = not self._has_begun, True
        seen, self._predicted[:] = self._observe(self._points, u), self._gaussian
        surprise = self._kernels.update(seen, reading, self.variance, self._gaussian, self._points)
        bound = self._bounds[1]
        if not surprise <= bound:
            bound = self._bounds[np.count_nonzero(~np.isnan(reading))]
        if surprise <= bound:
            self._flags_in_a_row = 0
            return False
        self._flags_in_a_row += 1
        if self._flags_in_a_row == _LOST_AFTER:
            self.reset()
            self._correct(reading, u)
        elif not surprise <= _OUTLIER * bound:
            self._gaussian[:] = self._predicted
            self._kernels.draw(self._gaussian, self._points)
        return True

    def _sensor_model(self, noise: Any) -> tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], np.ndarray]:
        """The readings as a function of codes and inputs, and the variance of each."""
        rom, rows, q = self._fast, self.rows, self._q

        def plain(z: Tensor, u: Tensor, q: Tensor) -> Tensor:
            z, u, q = (rom._placed(part.expand(len(z), -1)) for part in (z, u, q))
            return (
                (rom._outputs(z, u, q) if rows is None else rom._best_states(z, u, q)[:, rows]).double().cpu()
            )

        def observe(z: np.ndarray, u: np.ndarray) -> np.ndarray:
            u = u if u.shape == usual.shape else usual  # Only f knows these inputs, so no output reads them.
            return in_torch(plain, z, u, q) if program is None else program.iterate(z, u[:, None], q)[:, 0]

        z, usual, _ = self.rom.typical()
        try:
            program = trace(plain, z, usual, q)
        except UntraceableError:
            program = None
        count, n = observe(z, usual).shape[1], len(self._errors.residual)
        if noise is None:
            raise InputError("Give the readings' standard deviation as noise.")
        if is_labelled(noise):
            noise = by_name(noise, self._labels(), "noise")
        if np.size(noise) not in (1, count) and (rows is None or np.size(noise) != n):
            raise InputError(f"noise must be one number, or one for each of the {count} sensors.")
        scatter = (
            per_entry("noise", noise, count)
            if np.size(noise) in (1, count)
            else per_entry("noise", noise, n)[rows]
        )
        unresolved = self._errors.unresolved(self.dt)
        return observe, scatter**2 + (
            unresolved[rows] if rows is not None else unresolved if rom.observes_state else 0
        )

    def _labels(self) -> list[str]:
        layout = getattr(self.rom.model, "layout", None)
        if not (layout and layout.names) or (self.rows is None and not self.rom.observes_state):
            return []
        return [layout.label(row) for row in (range(layout.size) if self.rows is None else self.rows)]

    def _checked(self, readings: Any, axes: int) -> np.ndarray:
        count = len(self.variance)
        if np.ma.isMaskedArray(readings):
            readings = np.ma.filled(readings.astype(float), np.nan)
        named = by_name(readings, self._labels(), "The readings") if is_labelled(readings) else readings
        values = vectors(named, None, "The readings")
        values = values[:, None] if axes == 2 and values.ndim == count == 1 else values
        if values.ndim != axes or values.shape[-1] != count or not len(values):
            wanted = f"(N, {count})" if axes == 2 else f"({count},)"
            raise InputError(
                f"The readings must have shape {wanted}, a value for each sensor; got {values.shape}."
            )
        if np.isinf(values).any():
            raise InputError("A reading is infinite. Mark a failed sensor with NaN.")
        return values

    def _decoded(self, z: np.ndarray, covariance: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The states' means and standard deviations (2, N, n), by the same cubature."""
        (count, r), residual = z.shape, self._errors.residual
        values, axes = np.linalg.eigh(covariance)
        offsets = (axes * np.sqrt(r * values.clip(0))[:, None]).mT
        result = np.empty((2, count, len(residual)))
        for rows in row_blocks(count, 2 * r * len(residual)):
            points = z[rows, None] + np.hstack([offsets[rows], -offsets[rows]])
            x = best_states(self._fast, points.reshape(-1, r), u[rows].repeat(2 * r, 0), self._q)
            x = x.reshape(len(points), 2 * r, -1)
            result[0, rows] = mean = x.mean(1)
            x -= mean[:, None]
            result[1, rows] = np.sqrt(np.einsum("kpn,kpn->kn", x, x) / (2 * r) + residual)
        return result


def track(
    rom: Any,
    readings: Any,
    *,
    rows: Any = None,
    noise: Any = None,
    dt: Any = None,
    u: Any = None,
    q: Any = None,
    smooth: bool = False,
) -> Track:
    """Estimate a whole state over time from a few noisy sensors and a ROM. It needs no start.

    For one reading at a time, and for the method, see `biortho.sensing.Tracker`.

    Args:
        rom, rows, noise, dt, q: as for `Tracker`.
        readings: (N, len(rows)), `dt` apart. NaN is a missing reading. A table is matched by name,
            and its times give `dt`.
        u: the inputs at the readings' times (N, m), a constant, or a function of the time since the first.
        smooth: let later readings correct each estimate too, by the Rauch-Tung-Striebel recursion as in
            Särkkä (2008). Otherwise each estimate uses only the readings up to its time.

    Returns:
        A `Track`, with the states `x` (N, n) and their standard deviations `std`.

    Warns:
        RuntimeWarning: if some readings are far from what the ROM predicts. `flags` tells which.

    Raises:
        InputError: if the ROM does not know its errors, or an argument does not suit it.

    Example:
        >>> found = biortho.track(rom, x[:, [3, 40]], rows=[3, 40], noise=0.01, u=u)
        >>> low, high = found.x - 1.96 * found.std, found.x + 1.96 * found.std
    """
    rom = calibrated(rom)
    spacing = indexed_step(readings, rom.clock)
    tracker = Tracker(rom, rows, noise, dt=spacing if dt is None else dt, q=q)
    if spacing and contradicts(tracker.dt, spacing):
        raise InputError(f"The times of the readings are {spacing:g} apart, but dt is {tracker.dt:g}.")
    names = rom.drive_names[: rom.input_size]
    result = tracker.run(readings, inputs_during(readings, u, names), smooth)
    if result.flags.any():
        warnings.warn(
            f"{result.flags.sum()} of {len(result.flags)} readings are far from what the ROM predicts, "
            "so the estimates there may be far off; `flags` tells which. Check noise, dt and u.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def calibrated(given: Any) -> Any:
    """The ROM that is given, or that of a result of `reduce`, if it knows its errors."""
    rom = getattr(given, "rom", given)
    if not isinstance(rom, ROM):
        raise InputError(f"Tracking needs a ROM, or the result of reduce; got {type(given).__name__}.")
    if rom.errors is None:
        raise InputError(
            "This ROM does not know its own errors, which tracking takes for process noise. Learn it again "
            "with reduce, or call rom.calibrate(trajectories) in Python."
        )
    return rom


def entries_of(rom: ROM, rows: Any) -> np.ndarray:
    """Indices into the ROM's state, in the order given, from indices, names, a mask or `Sensors`."""
    rows, n = getattr(rows, "rows", rows), rom.state_size
    given = sorted(rows) if isinstance(rows, set | frozenset) else rows
    values = np.atleast_1d(np.asarray(given))
    if values.size and all(isinstance(item, str) for item in values.tolist()):
        layout = getattr(rom.model, "layout", None)
        labels = [layout.label(row) for row in range(n)] if layout else []
        places = [find_names([name], labels)[0] for name in values.tolist()]
        if None in places:
            raise InputError(f"The ROM's state has no entry {values.tolist()[places.index(None)]!r}.")
        return np.array(places)
    distinct = checked_rows("rows", values, n)
    if not len(distinct):
        raise InputError("rows must name at least one entry.")
    return distinct if values.dtype == bool else values.astype(int)  # Two sensors may share an entry.


def _smooth(gaussians: np.ndarray, history: list[tuple[np.ndarray, np.ndarray, np.ndarray] | None]) -> None:
    """In place, from each step's cross-covariance and prediction. None stands for a restart."""
    for k, step in reversed(list(enumerate(history))):
        if step is not None:
            cross, mean, covariance = step
            gain = cross @ np.linalg.pinv(covariance, hermitian=True)
            gaussians[k, 0] += gain @ (gaussians[k + 1, 0] - mean)
            gaussians[k, 1:] += gain @ (gaussians[k + 1, 1:] - covariance) @ gain.T


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.to(torch.float64).numpy(force=True))
