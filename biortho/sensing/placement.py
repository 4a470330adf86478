"""`place_sensors`, step by step: check, compress, tile the manifold, rank, calibrate."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from biortho.coordinates.normalized import row_blocks
from biortho.coordinates.repeats import originals
from biortho.coordinates.scaling import ScalingChoice, choose_scaling
from biortho.coordinates.splits import folds, holds_out_runs
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, Matrix, with_progress
from biortho.data.objects import as_array, as_snapshots
from biortho.data.snapshots import Snapshots
from biortho.data.weights import checked_weights
from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError, check_count
from biortho.fitting.runs import lengths_from_jumps
from biortho.models.autoencoder import Autoencoder
from biortho.rom.base import ROM
from biortho.search import search
from biortho.search.budget import Budget
from biortho.search.candidates import Candidate
from biortho.search.search import Entry, Search
from biortho.sensing.basis import MOST_MODES, Basis, Rebuilt, resolving_basis, volumes_of
from biortho.sensing.calibration import Calibration, Fold, HeldOut, Trial
from biortho.sensing.charts import Chart, decoded, decoder_in, encoded
from biortho.sensing.observability import TrackingPlanner
from biortho.sensing.prior import FAMILIES, Prior, fitted_prior
from biortho.sensing.probes import Probes, checked_probes, per_entry
from biortho.sensing.ranking import Ranking
from biortho.sensing.sensors import Sensors

_LEAST_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 3000
_FOLDS, _FEW, _CASES = 5, 50, 400
_PILOT_PROBES = 8
# The pilot probes cannot use all of a finer prior, so the closed decoder wins unless it is clearly worse.
_MARGIN = -0.05
# Up to this count the error is measured for each further probe, and beyond it at ever longer steps.
_EVERY_COUNT = 16
# Modes of so many numbers outgrow the processor's cache in double precision.
_LARGE_BASIS = 10**6


def place_sensors(
    model: Any,
    snapshots: Any,
    count: int,
    noise: Any,
    *,
    fixed: Any = None,
    forbidden: Any = None,
    cost: Any = None,
    groups: Any = None,
    weights: Any = None,
    scaling: ScalingChoice = "auto",
    validation: Any = None,
    q: Any = None,
    seed: int = 0,
    effort: str = "full",
    time_limit: float | None = None,
) -> Sensors:
    """Choose the state entries worth measuring, and build the estimator of the state from noisy readings.

    Args:
        model: an autoencoder of the states, such as a `ProjAE`, or the result of `fit` or `reduce`.
            Given a `ROM` that knows its errors, the sensors are placed for `track`.
        snapshots: states like those to be estimated, usually the model's training data: (samples, n),
            trajectories, or anything else that `fit` takes.
        count: the number of sensors, with the fixed ones. A group counts as one.
        noise: the readings' standard deviation in the data's units: one number, or one for each entry.
        fixed, forbidden: rows that must be read, and rows that must not, as indices or as a mask (n,).
        cost: that of reading each entry, (n,). The next sensor is the one that removes the most squared error
            for its cost. A group costs the sum over its rows.
        groups: lists of the rows that one probe reads together, such as a velocity's components.
        weights: cell volumes or a sparse mass matrix, in whose norm the error is made small.
        scaling: as in `fit`, the variables that the state stacks. Each counts alike in the error.
        validation: other snapshots, on which to calibrate in place of cross-validation. Give whole unseen
            trajectories here, if such are what the sensors will meet.
        q: for a model with parameters, those of each snapshot, (samples, parameter_size).
        seed: that of the simulated noise and the trial states.
        effort: "full" tries the model's closed decoder, beside interpolation between the snapshots, and
            keeps the better. "quick" only interpolates.
        time_limit: the seconds after which, as on Ctrl-C, no further candidate is tried. A warning says so.

    Returns:
        The `Sensors`, with their ranked `rows` and their `estimate`.

    Raises:
        InputError: if the snapshots do not suit the model, or the constraints cannot all be met.
    """
    rom = model if isinstance(model, ROM) and model.errors is not None else None
    budget, model = Budget(effort, time_limit), _checked_model(model)
    check_count("count", count)
    probes = checked_probes(model.widths[0], fixed, forbidden, cost, groups)
    probes.check_count(count)
    planner = Planner(
        model,
        snapshots,
        noise,
        weights=weights,
        scaling=scaling,
        validation=validation,
        q=q,
        seed=seed,
        budget=budget,
    )
    for note in budget.notes:
        warnings.warn(note, stacklevel=2)
    chosen = planner.ranked(probes, count)
    if rom is not None:
        tracking = TrackingPlanner(rom, planner.snapshots, planner.q, planner.noise, planner.scaling)
        chosen = tracking.best(probes, chosen, seed)
    return planner.sensors(chosen)


class Planner:
    """What all choices of sensors for one model share. The arguments are those of `place_sensors`."""

    def __init__(
        self,
        model: Autoencoder,
        snapshots: Any,
        noise: Any,
        *,
        weights: Any = None,
        scaling: ScalingChoice = "auto",
        validation: Any = None,
        q: Any = None,
        seed: int = 0,
        budget: Budget | None = None,
    ) -> None:
        check_count("seed", seed, least=0)
        self.noise, self._seed = per_entry("noise", noise, model.widths[0]), seed
        given = _states(model, snapshots, "snapshots")
        data, self.layout = given.values, model.layout or given.layout
        others = None
        if validation is not None:
            others = _states(model, validation, "validation snapshots", self.layout).values
        q = _parameters(model, getattr(snapshots, "q", None) if q is None else q, len(data))
        self.snapshots, self.q = given, q
        if len(data) < _LEAST_SNAPSHOTS:
            raise InputError(f"at least {_LEAST_SNAPSHOTS} snapshots are needed, got {len(data)}")
        distinct, kept, lengths = _worth_keeping(given)
        # A pass over lazy snapshots reads all of them anyway.
        rows = distinct if isinstance(data, LazyMatrix) else kept
        self.scaling = choose_scaling(data, rows, scaling, checked_weights(weights, self.layout))
        if not self.scaling.deviation.any():
            raise InputError("the snapshots are all the same, so there is nothing for sensors to tell")

        self.basis, coordinates, codes = self._compressed(
            model, data, rows, kept, None if q is None else q[kept]
        )
        space = self.basis.coordinates
        decode = decoder_in(model, self.basis.center, space.dual / self.basis.unit[:, None])
        chart = Chart(coordinates, codes, decode)
        if not chart.residuals.isfinite().all():
            raise InputError("the model turns these snapshots into NaN or infinity")
        parts = _parts(len(chart), lengths)
        labels = np.repeat(np.arange(len(lengths)), lengths) if holds_out_runs(parts[0], lengths) else None

        def tried(name: str, chart: Chart) -> search.Trial[tuple[Prior, HeldOut]]:
            random = np.random.default_rng(seed)
            prior = fitted_prior(chart, random)
            if others is None:
                held_out = self._tested_on(data, kept, coordinates, _folds(chart, parts, random))
            else:
                rows = np.arange(len(others))
                fold = Fold(prior, cases_among(rows, _CASES))
                held_out = self._tested_on(others, rows, space.compress(others), [fold])
            any_probe = checked_probes(model.widths[0])
            error = self._pilot(prior, held_out, any_probe)[1].relative_error()
            return search.Trial(Candidate(name, validation_error=error), (prior, held_out), error)

        between, closed = "interpolation between snapshots", "closed decoder"
        self.search: Search[tuple[Prior, HeldOut]] = Search(budget or Budget(), _MARGIN)
        self.search.run(
            [
                Entry(between, 2.0, lambda: tried(between, chart)),
                Entry(closed, 4.0, lambda: tried(closed, chart.closed(labels))),
            ]
        )
        self.prior, self._held_out = self.search.best().model

    def ranked(self, probes: Probes, count: int) -> list[np.ndarray]:
        """The rows of the best `count` probes, in order."""
        start, trial = self._pilot(self.prior, self._held_out, probes)
        return probes.rows(self._ranking(probes).for_mixture(self.prior, trial.weights, count, start))

    def sensors(self, probes: Sequence[np.ndarray]) -> Sensors:
        """The calibrated estimator for any probes, with the errors of the first 1, 2, ... of them."""
        counts, logs = _measured_counts(len(probes)), []
        for count in counts:
            rows = np.concatenate(probes[:count])
            trial = Trial(self._held_out, rows, self.noise[rows])
            logs.append(np.log(trial.relative_error()))
        errors = np.exp(np.interp(np.arange(1, len(probes) + 1), counts, logs))
        basis = self.basis.in_single_precision() if self.basis.modes.size > _LARGE_BASIS else self.basis
        sensors = Sensors(
            probes, self.noise[rows], errors, basis, self.prior, trial.calibration(), self.layout
        )
        sensors.candidates = self.search.candidates
        return sensors

    def estimator(self, rows: np.ndarray, noise: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From readings of `rows` to states, without the work of calibrating. `noise` is that of the rows."""
        unchecked = Calibration(Trial(self._held_out, rows, noise).weights, 1.0, 1, 1.0)
        sensors = Sensors([rows], noise, np.ones(1), self.basis, self.prior, unchecked, None)
        return lambda readings: sensors.estimate(readings, return_flags=True)[0]

    def squared_norm(self, states: np.ndarray) -> float:
        """The sum over `states` (samples, n), in the norm that errors are taken in."""
        blocks = (states[rows] / self.scaling.unit for rows in row_blocks(*states.shape))
        return float(sum(self.scaling.squares(block).sum() for block in blocks))

    def _ranking(self, probes: Probes) -> Ranking:
        scatter = np.sqrt(self.basis.noise_variances(self.noise, slice(None)))
        return Ranking(np.divide(self.basis.modes, scatter[:, None], order="C"), probes, self._seed)

    def _pilot(self, prior: Prior, held_out: HeldOut, probes: Probes) -> tuple[list[int], Trial]:
        """A quick linear choice of probes, and their trial. Only readings can weigh or judge a prior."""
        whole = prior.covariances(np.array([prior.cells_of(FAMILIES.index("all")).start]))[0]
        available = len(probes.fixed) + len(probes.free)
        start = self._ranking(probes).for_gaussian(whole, min(_PILOT_PROBES, available))
        rows = np.concatenate(probes.rows(start))
        return start, Trial(held_out, rows, self.noise[rows])

    def _compressed(
        self, model: Autoencoder, data: Matrix, rows: np.ndarray, kept: np.ndarray, q: np.ndarray | None
    ) -> tuple[Basis, np.ndarray, np.ndarray]:
        """The basis of `data[rows]`, and the coordinates and the codes of `data[kept]`."""
        if not isinstance(data, LazyMatrix):
            codes = encoded(model, data if len(kept) == len(data) else data[kept], q)
            return *resolving_basis(data, rows, _between(model, codes), self.scaling, self.noise), codes
        basis, c = resolving_basis(data, rows, np.empty(0), self.scaling, self.noise)
        c = c[np.searchsorted(rows, kept)]
        # The basis resolves the states far below the noise, and encoding the snapshots would take a pass.
        return basis, c, encoded(model, basis.coordinates.lifted_lazily(c), q)

    def _tested_on(self, data: Matrix, rows: np.ndarray, c: np.ndarray, tests: list[Fold]) -> HeldOut:
        """For the snapshots `data[rows]` with the coordinates c, of which the folds name some."""
        space, tested = self.basis.coordinates, np.unique(np.concatenate([fold.held_out for fold in tests]))
        volumes = volumes_of(self.scaling) * (self.scaling.deviation > 0)
        missed, energy = (
            space.distances(data, c[tested], rows[tested]).sum(1),
            space.sizes(data, rows[tested]),
        )
        if isinstance(data, LazyMatrix):
            rests = np.zeros(len(rows))
            rests[tested] = np.sqrt(missed / (volumes @ self.basis.unresolved))
            states: np.ndarray | Rebuilt = Rebuilt(self.basis, c, rests)
        else:
            states = data if len(rows) == len(data) else data[rows]
        return HeldOut(
            self.basis, states, c, tests, volumes, missed.mean() + 1e-20, energy.mean() or 1.0, self._seed
        )


def _checked_model(model: Any) -> Autoencoder:
    found = model if isinstance(model, Autoencoder) else getattr(model, "model", None)
    if not isinstance(found, Autoencoder):
        raise InputError(
            f"the model must be an autoencoder, or the result of fit or reduce; got {type(model).__name__}"
        )
    return found


def _states(model: Autoencoder, given: Any, what: str, layout: StateLayout | None = None) -> Snapshots:
    layout = model.layout or layout
    states = given.x if isinstance(given, Trajectories) else given
    # The model's size tells a series of fields from a stack of trajectories.
    shape: Sequence[int] = () if hasattr(states, "dims") else getattr(states, "shape", ())
    are_fields = len(shape) > 2 and shape[-1] != model.widths[0]
    data = as_snapshots([states] if are_fields else states, stacked=True, layout=layout, lazy=True)
    if data.values.shape[1] != model.widths[0]:
        raise InputError(
            f"the {what} must have shape (samples, {model.widths[0]}) to suit the model, "
            f"got {data.values.shape}"
        )
    return replace(data, values=with_progress(data.values, sys.stderr.isatty()))


def _worth_keeping(snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The rows that are no repeats; not too many of those; and how many of the latter each run has."""
    distinct = np.unique(originals(snapshots.values))
    if len(distinct) < _LEAST_SNAPSHOTS:
        distinct = np.arange(len(snapshots.values))
    kept = distinct[_spread_over(len(distinct), min(len(distinct), _MOST_SNAPSHOTS))]
    lengths = snapshots.trajectory_lengths
    if len(lengths) == 1 and snapshots.times is None and isinstance(snapshots.values, np.ndarray):
        lengths = lengths_from_jumps(snapshots.values)
    ends = np.searchsorted(kept, np.cumsum([0, *lengths]))
    return distinct, kept, np.diff(ends).tolist()


def _parameters(model: Autoencoder, q: Any, samples: int) -> np.ndarray | None:
    """One row for each snapshot, from one for each snapshot or for each trajectory."""
    if not model.parameter_size:
        return None
    values = np.atleast_2d(as_array(() if q is None else q, "q")).astype(float)
    if values.shape[1:] != (model.parameter_size,) or not len(values) or samples % len(values):
        raise InputError(
            f"this model needs the snapshots' parameters q, of shape {(samples, model.parameter_size)}"
        )
    return values.repeat(samples // len(values), 0)


def _between(model: Autoencoder, codes: np.ndarray) -> np.ndarray:
    """Decoded states between the snapshots, if these are so few that they may not span the manifold."""
    states = decoded(model, (codes[1:] + codes[:-1])[: len(codes) * (2 * len(codes) < MOST_MODES)] / 2)
    return states[np.isfinite(states).all(1)]


def _parts(count: int, lengths: list[int]) -> list[np.ndarray]:
    """The rows that each fold leaves out: a fifth of the runs or of the snapshots, or one of a few."""
    parts = folds(count, max(_FOLDS, min(count, _FOLDS * _FEW // count)), lengths)
    return parts[: math.ceil(_CASES / len(parts[0]))]


def _folds(chart: Chart, parts: list[np.ndarray], random: np.random.Generator) -> list[Fold]:
    rows = np.arange(len(chart))
    return [
        Fold(fitted_prior(chart[np.setdiff1d(rows, part)], random), cases_among(part, _CASES // len(parts)))
        for part in parts
    ]


def cases_among(rows: np.ndarray, count: int) -> np.ndarray:
    """About `count` of the rows. Few rows come several times, each time with other noise."""
    return (
        rows[_spread_over(len(rows), 2 * count)]
        if len(rows) > 2 * count
        else rows.repeat(max(1, count // len(rows)))
    )


def _spread_over(total: int, count: int) -> np.ndarray:
    return np.linspace(0, total - 1, count).round().astype(int)


def _measured_counts(most: int) -> list[int]:
    counts = list(range(1, min(most, _EVERY_COUNT) + 1))
    while counts[-1] < most:
        counts.append(min(most, 3 * counts[-1] // 2))
    return counts
