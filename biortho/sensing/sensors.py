"""Placed sensors, and the estimate of the state from their readings."""

import warnings
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from scipy.special import chdtri

from biortho.coordinates.normalized import row_blocks
from biortho.data.layout import StateLayout
from biortho.data.matching import find_names
from biortho.data.objects import as_array, is_instance
from biortho.errors import InputError
from biortho.search.candidates import Candidate
from biortho.sensing.basis import Basis
from biortho.sensing.calibration import FALSE_ALARMS, Calibration
from biortho.sensing.posterior import Posterior
from biortho.sensing.prior import Prior

_KEPT_POSTERIORS = 4
# In units of the noise. Beyond it a reading is as wrong as can be, and its square might overflow.
_WILDEST = 1e100


class Sensors:
    """Ranked sensors with their estimator. `place_sensors` makes them, and `save` and `load` store them.

    Attributes:
        rows: the state entries to read, (m,), the most useful first. A probe's rows follow each other.
        probes: the rows of each probe. Without groups, each has one.
        errors: the relative error to expect from the first 1, 2, ... probes, by cross-validation.
        noise: the standard deviation of each row's reading, (m,).
        layout: the state's names, shape and coordinates, as far as the snapshots gave them.
        candidates: the priors that `place_sensors` tried, with their errors. A file does not keep them.
    """

    def __init__(
        self,
        probes: Sequence[np.ndarray],
        noise: np.ndarray,
        errors: np.ndarray,
        basis: Basis,
        prior: Prior,
        calibration: Calibration,
        layout: StateLayout | None,
    ) -> None:
        self.probes, self.rows = list(probes), np.concatenate(probes)
        self.noise, self.errors = noise, errors
        self.candidates: list[Candidate] = []
        self.layout = layout or StateLayout(basis.center.shape)
        self._basis, self._prior, self._calibration = basis, prior, calibration
        scatter = np.sqrt(basis.noise_variances(noise, self.rows))
        self._offsets, self._scatter = basis.center[self.rows], scatter * basis.unit[self.rows]
        self._posterior = lru_cache(_KEPT_POSTERIORS)(
            partial(_posterior_of, prior, basis.modes[self.rows] / scatter[:, None])
        )

    @property
    def labels(self) -> list[str]:
        """Each row's name or coordinates, or its number if the snapshots gave neither."""
        return [self.layout.label(row) for row in self.rows]

    def estimate(self, readings: Any, *, return_std: bool = False, return_flags: bool = False) -> Any:
        """The states that the readings make most plausible: the posterior means.

        Args:
            readings: shape (..., m), in the order of `rows`. NaN stands for a failed sensor. A pandas
                table is matched by name, if the state has names.
            return_std: also return each entry's standard deviation, (..., n). The truth lies within 1.96 of
                them about 95% of the time.
            return_flags: also return booleans (...), true where no state of the model explains the readings.
                If they are not asked for, such readings give a `RuntimeWarning`.

        Returns:
            The states (..., n), or a tuple that begins with them. They are tensors if `readings` is one.

        Raises:
            InputError: if the readings are not real, are infinite or have another shape.
        """
        values = self._checked(readings)
        scaled = (values.reshape(-1, len(self.rows)) - self._offsets) / self._scatter
        means, deviations, flags = self._estimate(scaled.clip(-_WILDEST, _WILDEST), return_std)
        if flags.any() and not return_flags:
            warnings.warn(
                f"no state of the model explains {flags.sum()} of these {len(flags)} sets of readings, "
                "so their estimates may be far off; return_flags=True tells which",
                RuntimeWarning,
                stacklevel=2,
            )
        found = [self._basis.coordinates.lift(means), *[deviations] * return_std, *[flags] * return_flags]
        results = [_like(readings, array.reshape(values.shape[:-1] + array.shape[1:])) for array in found]
        return tuple(results) if len(results) > 1 else results[0]

    def __str__(self) -> str:
        lines = [f"{'sensor':>6}  {'error':>8}  reads"]
        labels = iter(self.labels)
        for rank, (probe, error) in enumerate(zip(self.probes, self.errors, strict=True), 1):
            lines.append(f"{rank:>6}  {error:>8.2e}  {'; '.join(next(labels) for _ in probe)}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Sensors, rows {self.rows.tolist()}, expected error {self.errors[-1]:.3g}>"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Sensors, self.parts()

    def parts(self) -> tuple[Any, ...]:
        """The constructor's arguments."""
        return self.probes, self.noise, self.errors, self._basis, self._prior, self._calibration, self.layout

    def _estimate(
        self, scaled: np.ndarray, with_deviations: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        calibration, (n, size) = self._calibration, self._basis.modes.shape
        means, flags = np.empty((len(scaled), size)), np.zeros(len(scaled), bool)
        deviations = np.empty((len(scaled), n * with_deviations))
        trusted = self._prior.cells_of(calibration.trusted - 1).stop
        for working, samples in _by_working_sensors(scaled):
            posterior = self._posterior(working.tobytes())
            bound = calibration.tolerance * chdtri(working.sum(), FALSE_ALARMS) if working.any() else np.inf
            for block in row_blocks(len(samples), posterior.numbers_per_sample):
                own = samples[block]
                innovations = posterior.innovations(scaled[own][:, working])
                probabilities = posterior.probabilities(innovations, calibration.weights)
                means[own] = posterior.means(innovations, probabilities)
                flags[own] = innovations.misfits[:trusted].min(0) > bound
                if with_deviations:
                    covariances = posterior.covariances(innovations, probabilities, means[own])
                    deviations[own] = calibration.widening * self._basis.deviations(covariances)
        return means, deviations, flags

    def _checked(self, readings: Any) -> np.ndarray:
        values = as_array(readings, "the readings")
        if self.layout.names and is_instance(readings, "pandas", "DataFrame", "Series"):
            values = self._by_name(values, readings.axes[-1])
        if values.dtype.kind == "c":
            raise InputError("the readings must be real: a complex value is two rows, its two parts")
        if values.shape[-1:] != self.rows.shape:
            whole = "; take states[..., sensors.rows]" * (values.shape[-1:] == self._basis.center.shape)
            raise InputError(
                f"the readings must have shape (..., {len(self.rows)}), one for each row, "
                f"got {values.shape}{whole}"
            )
        if np.isinf(values).any():
            place = np.argwhere(np.isinf(values))[0].tolist()
            raise InputError(f"the reading at {place} is infinite; mark a failed sensor with NaN")
        return values

    def _by_name(self, values: np.ndarray, headings: Any) -> np.ndarray:
        if not any(isinstance(heading, str) for heading in headings):
            return values
        places = find_names(self.labels, list(map(str, headings)))
        if None in places:
            raise InputError(f"the readings lack the sensor {self.labels[places.index(None)]!r}")
        return values[..., np.array(places)]


def _posterior_of(prior: Prior, design: np.ndarray, working: bytes) -> Posterior:
    return Posterior(prior, design[np.frombuffer(working, bool)])


def _by_working_sensors(readings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set of working sensors as a mask, with the samples that have it."""
    working = ~np.isnan(readings)
    if working.all():
        return [(np.ones(readings.shape[1], bool), np.arange(len(readings)))]
    masks, kinds = np.unique(working, axis=0, return_inverse=True)
    return [(mask, np.flatnonzero(kinds.ravel() == kind)) for kind, mask in enumerate(masks)]


def _like(readings: Any, result: np.ndarray) -> Any:
    if not isinstance(readings, torch.Tensor):
        return result
    keeps_type = result.dtype == bool or not readings.is_floating_point()
    return torch.from_numpy(result).to(readings.device, None if keeps_type else readings.dtype)
