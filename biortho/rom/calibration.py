"""What data tell of a ROM: where it holds, and how it errs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from biortho.dynamics.integrate import Trajectories
from biortho.errors import InputError
from biortho.rom.arguments import tensors
from biortho.rom.region import Region
from biortho.rom.stepping import Inputs, latent_paths, substeps_for

_MOST_SAMPLES = 4000  # They give a variance to a few percent.
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The spread of a ROM's codes, and that of its errors.

    Attributes:
        mean, covariance: those of the data's codes, (r,) and (r, r).
        step_covariance: the second moments (r, r) of the codes' errors after one step of `dt`.
        residual: each entry's mean square distance (n,) from its projection.
        dt: the time between the data's samples.
    """

    mean: np.ndarray
    covariance: np.ndarray
    step_covariance: np.ndarray
    residual: np.ndarray
    dt: float

    def __post_init__(self) -> None:
        square = self.mean.shape * 2
        if not (self.covariance.shape == self.step_covariance.shape == square and self.dt > 0):
            raise InputError("the shapes of its errors do not fit each other")


class _Run(NamedTuple):
    x: torch.Tensor  # (N, n)
    u: torch.Tensor  # (N, m)
    q: torch.Tensor | None
    rows: np.ndarray  # The samples to use. Each has a next one.


def region_of(rom: Any, trajectories: list[Trajectories]) -> Region:
    """The region around the runs."""
    codes, drives, misses, sizes = [], [], [], []
    for run in _runs(rom, trajectories):
        for x, z, miss in _projected(rom, run, np.r_[run.rows, len(run.x) - 1]):
            codes.append(z)
            misses.append(np.linalg.norm(miss, axis=1))
            sizes.append(np.linalg.norm(x - x.mean(0), axis=1).max())
        parameters = rom._parameter_rows(run.q, 1).expand(len(run.u), -1)
        drives.append(torch.cat([run.u, parameters.to(run.u)], 1).numpy(force=True))
    return Region.around(np.vstack(codes), np.vstack(drives), np.concatenate(misses), max(sizes))


def error_model(rom: Any, trajectories: list[Trajectories], validation: list[Trajectories]) -> ErrorModel:
    """The codes' spread over all the runs, and the errors over those for validation."""
    codes = np.vstack([z for run in _runs(rom, trajectories) for _, z, _ in _projected(rom, run, run.rows)])
    dt, errors, squares = validation[0].dt, [], 0.0
    for run in _runs(rom, validation):
        starts = []
        for _, z, miss in _projected(rom, run, run.rows):
            starts.append(z)
            squares += np.square(miss).sum(0)
        ends = np.vstack([z for _, z, _ in _projected(rom, run, run.rows + 1)])
        inputs = Inputs(dt, run.u[np.c_[run.rows, run.rows + 1]], rom.held)
        dynamics = rom.fastest(inputs.size).dynamics
        start, q = rom._placed(torch.from_numpy(np.vstack(starts))), rom._parameter_rows(run.q, 1)
        path = latent_paths(dynamics, start, inputs, q, 1, substeps_for(dynamics, dt))
        errors.append(ends - path[:, 1].numpy(force=True))
    error = np.vstack(errors)
    finite = error[np.isfinite(error).all(1)]
    spread = np.atleast_2d(np.cov(codes.T, bias=True))
    moments = finite.T @ finite / len(finite) if len(finite) else spread
    return ErrorModel(codes.mean(0), spread, moments, np.asarray(squares / len(error)), dt)


def _runs(rom: Any, trajectories: list[Trajectories]) -> Iterator[_Run]:
    stride = 1 + sum(len(item.x) * item.steps for item in trajectories) // _MOST_SAMPLES
    for item in trajectories:
        for k, x in enumerate(item.x):
            u = rom._inputs(None, tensors).expand(len(x), -1) if item.u is None else item.u[k]
            q = item.q[k] if item.q is not None and rom.parameter_size != 0 else None
            yield _Run(x, u.double(), q, np.arange(0, item.steps, stride))


def _projected(rom: Any, run: _Run, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Blocks of states, their codes, and their differences from their projections."""
    for block in np.array_split(rows, min(len(rows), 1 + len(rows) * run.x.shape[1] // _BLOCK_ENTRIES)):
        x = run.x[block].numpy(force=True)
        z = rom.encode(x, run.q)
        yield x, z.astype(np.float64), x - rom.decode(z, run.q)
