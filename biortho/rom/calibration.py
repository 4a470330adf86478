"""What data tell of a ROM: where it holds, and how it errs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError
from biortho.rom.arguments import tensors
from biortho.rom.region import Region
from biortho.rom.stepping import Inputs, latent_paths, substeps_for

_MOST_SAMPLES = 4000  # For the region.
_PIECE_STEPS, _MOST_PIECES = 48, 96  # The errors are measured on pieces of the runs.
_BLOCK_ENTRIES = 2**22
# A ROM's errors keep their sign for many steps, so they add up faster than white noise of their size does.
# Their sums over this many steps show by how much. From 8 to 32, tracking hardly changes.
_WINDOW = 16


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The spread of a ROM's codes, and that of its errors.

    Attributes:
        mean, covariance: those of the data's codes, (r,) and (r, r).
        step_covariance: the second moments (r, r) of the codes' errors after one step of `dt`.
        drift_covariance: those of white noise whose sums grow as the sums of these errors do: their long-run
            covariance, with the weights of Newey and West (1987).
        residual: each entry's mean square distance (n,) from its projection, with a margin for new runs.
        persistence: the number of steps for which such a distance lasts.
        dt: the time between the data's samples.
    """

    mean: np.ndarray
    covariance: np.ndarray
    step_covariance: np.ndarray
    drift_covariance: np.ndarray
    residual: np.ndarray
    persistence: float
    dt: float

    def __post_init__(self) -> None:
        shapes = {matrix.shape for matrix in (self.covariance, self.step_covariance, self.drift_covariance)}
        if shapes != {self.mean.shape * 2} or not self.dt > 0 or (self.residual < 0).any():
            raise InputError("its errors do not fit each other")

    def process_noise(self, dt: float) -> np.ndarray:
        """The covariance (r, r) of white noise in each step of `dt` that stands for the dynamics' errors."""
        return self.drift_covariance * dt / self.dt

    def unresolved(self, dt: float) -> np.ndarray:
        """The variance (n,) of white noise in readings `dt` apart that stands for the projection's errors."""
        return self.residual * max(1.0, self.persistence * self.dt / dt)


class _Run(NamedTuple):
    x: Tensor  # (N, n)
    u: Tensor  # (N, m)
    q: Tensor | None


def region_of(rom: Any, trajectories: list[Trajectories]) -> Region:
    """The region around the runs."""
    runs, codes, drives, misses, sizes = list(_runs(rom, trajectories)), [], [], [], []
    stride = 1 + sum(len(run.x) for run in runs) // _MOST_SAMPLES
    for run in runs:
        rows = torch.cat([torch.arange(0, len(run.x) - 1, stride), torch.tensor([len(run.x) - 1])])
        for block in rows.split(max(2, _BLOCK_ENTRIES // run.x.shape[1])):
            x = run.x[block].numpy(force=True)
            codes.append(rom.encode(x, run.q).astype(np.float64))
            misses.append(np.linalg.norm(x - rom.decode(codes[-1], run.q), axis=1))
            sizes.append(np.linalg.norm(x - x.mean(0), axis=1).max())
        parameters = rom._parameter_rows(run.q, 1).expand(len(run.u), -1)
        drives.append(torch.cat([run.u, parameters.to(run.u)], 1).numpy(force=True))
    return Region.around(np.vstack(codes), np.vstack(drives), np.concatenate(misses), max(sizes))


def error_model(rom: Any, training: list[Trajectories], validation: list[Trajectories]) -> ErrorModel:
    """The codes' spread over all the runs, and the errors over those for validation, if there are any."""
    dt, codes, levels = (validation or training)[0].dt, [], []
    for part in (training, validation) if validation else (training,):
        errors, squares, lasting = [], [], []
        for piece in _pieces(rom, part):
            z = rom.encode(piece.x.numpy(force=True), piece.q).astype(np.float64)
            miss = piece.x.numpy(force=True) - best_states(rom, z, piece.u, rom._parameter_rows(piece.q, 1))
            codes.append(z)
            errors.append(_step_errors(rom, piece, z, dt))
            squares.append(np.square(miss).mean(0))
            lasting.append((np.square(_window_sums(miss)).sum(1).mean(), squares[-1].sum()))
        # A few runs show only some of the errors that new ones will have, so two standard errors are added.
        levels.append(np.mean(squares, 0) + 2 * np.std(squares, 0) / np.sqrt(len(squares)))
    spread = np.atleast_2d(np.cov(np.vstack(codes).T, bias=True))
    step, drift = (_moments(np.vstack(rows), spread) for rows in (errors, list(map(_window_sums, errors))))
    summed, single = np.sum(lasting, 0)
    persistence = float(summed / single) if single else 1.0
    return ErrorModel(np.vstack(codes).mean(0), spread, step, drift, np.max(levels, 0), persistence, dt)


def _runs(rom: Any, trajectories: list[Trajectories]) -> Iterator[_Run]:
    for item in trajectories:
        for k, x in enumerate(item.x):
            u = rom._inputs(None, tensors).expand(len(x), -1) if item.u is None else item.u[k]
            yield _Run(x, u.double(), item.q[k] if item.q is not None and rom.parameter_size != 0 else None)


def _pieces(rom: Any, trajectories: list[Trajectories]) -> list[_Run]:
    """Stretches of about equal length, spread over the runs."""
    pieces = []
    for x, u, q in _runs(rom, trajectories):
        steps = int(np.clip(_BLOCK_ENTRIES // x.shape[1], 4, _PIECE_STEPS))
        edges = np.linspace(0, len(x) - 1, 1 + math.ceil((len(x) - 1) / steps)).round().astype(int)
        pieces += [_Run(x[first : last + 1], u[first : last + 1], q) for first, last in pairwise(edges)]
    return [pieces[k] for k in np.unique(np.linspace(0, len(pieces) - 1, _MOST_PIECES).round().astype(int))]


@torch.no_grad()
def best_states(rom: Any, z: np.ndarray, u: Any, q: Any) -> np.ndarray:
    """The states (K, n) of codes (K, r), with a row of inputs for each, and one row of parameters."""
    codes, inputs, parameters = (rom._placed(torch.as_tensor(part)) for part in (z, u, q))
    parameters = parameters if rom.history is None else parameters.expand(len(z), -1)
    return rom._best_states(codes, inputs, parameters).numpy(force=True)


def _step_errors(rom: Any, run: _Run, z: np.ndarray, dt: float) -> np.ndarray:
    inputs = Inputs(dt, run.u.unfold(0, 2, 1).mT, rom.held)
    dynamics, start = rom.fastest(inputs.size).dynamics, rom._placed(torch.from_numpy(z[:-1]))
    path = latent_paths(dynamics, start, inputs, rom._parameter_rows(run.q, 1), 1, substeps_for(dynamics, dt))
    return z[1:] - path[:, 1].numpy(force=True)


def _window_sums(values: np.ndarray) -> np.ndarray:
    """Sums of consecutive rows, scaled so that white noise keeps its variance."""
    length = min(_WINDOW, len(values))
    totals = np.pad(values, ((1, 0), (0, 0))).cumsum(0)
    return (totals[length:] - totals[:-length]) / math.sqrt(length)


def _moments(rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    finite = rows[np.isfinite(rows).all(1)]
    return finite.T @ finite / len(finite) if len(finite) else otherwise
