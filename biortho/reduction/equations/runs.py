"""Trajectories within a space, and the errors of a latent model's forecasts of them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from biortho.dynamics.rosenbrock import on_parabola
from biortho.reduction.equations.measure import Measure
from biortho.reduction.equations.records import Record
from biortho.reduction.equations.space import Space
from biortho.reduction.outputs import Outputs
from biortho.rom.latent_field import LatentField
from biortho.rom.learned import LearnedDynamics
from biortho.rom.monomials import Monomials
from biortho.rom.stiff import StiffDynamics

_LIMIT = 1e3  # Of a code. Those of the data reach to about 1.
_RATE_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class LatentModel:
    """z = ψᵀ readings, dz/dt = field(z, u), and coordinates a = monomials(z) · decoder in a space's modes."""

    psi: np.ndarray
    field: LatentField
    monomials: Monomials
    decoder: np.ndarray

    @classmethod
    def linear(cls, space: Space, phi: np.ndarray, psi: np.ndarray, field: LatentField) -> "LatentModel":
        decoder = np.zeros((phi.shape[1] + 1, space.modes.shape[1]))
        decoder[1:, : len(phi)] = phi.T
        return cls(psi, field, Monomials(phi.shape[1], 0, 1), decoder)

    def decode(self, z: np.ndarray) -> np.ndarray:
        return (self.monomials(z.reshape(-1, z.shape[-1])) @ self.decoder).reshape(*z.shape[:-1], -1)

    def tangents(self, z: np.ndarray) -> np.ndarray:
        """The decoder's Jacobians (..., coordinates, r)."""
        slopes = self.monomials.slopes(self.decoder.T)
        products = self.monomials.product_values(z.reshape(-1, z.shape[-1]), slopes.shape[2])
        return np.tensordot(products, slopes, (1, 2)).reshape(*z.shape[:-1], *slopes.shape[:2])


class Scheme(NamedTuple):
    """How latent dynamics is stepped from one sample to the next."""

    substeps: int
    implicit: bool = False


@dataclass(frozen=True, eq=False)
class Runs:
    """K trajectories of N samples. A shorter one is padded, with weight zero.

    Attributes:
        readings: (K, N, c).
        u: (K, N − 1, 3, m).
        targets, weights: (K, N, p) and (K, N). The weighted misfits' squares sum to a relative error.
        beyond: (K, N), the part of that error which no model in the space can change.
        held: whether inputs jump at the samples.
        compiled: whether the kernels may be used.
    """

    readings: np.ndarray
    u: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    beyond: np.ndarray
    outputs: Outputs
    dt: float
    held: bool
    compiled: bool

    @classmethod
    def of(
        cls, records: list[Record], space: Space, measure: Measure, outputs: Outputs, **settings: Any
    ) -> "Runs":
        """`outputs` are those of `measure` within the space."""
        length, parts = max(len(record.x) for record in records), []
        for record in records:
            y = measure.observed(record.x)
            (targets, beyond), size = outputs.targets(torch.from_numpy(y)), measure.squared(y)
            weights = np.full(len(y), size**-0.5)
            missing = length - len(y)
            kept = [
                _padded(part, missing, "edge") for part in (space.read(record.x), record.u, targets.numpy())
            ]
            parts.append(
                kept + [_padded(part, missing, "constant") for part in (weights, beyond.numpy() / size)]
            )
        names = "readings", "u", "targets", "weights", "beyond"
        arrays: dict[str, Any] = dict(zip(names, map(np.stack, zip(*parts, strict=True)), strict=True))
        return cls(outputs=outputs, **arrays, **settings)

    def __len__(self) -> int:
        return len(self.u)

    def part(self, runs: slice, steps: int | None = None) -> "Runs":
        """Some of the trajectories, up to a number of steps."""
        samples = runs, slice(None if steps is None else steps + 1)
        arrays = {name: getattr(self, name)[samples] for name in ("readings", "targets", "weights", "beyond")}
        return replace(self, u=self.u[runs, :steps], **arrays)

    def inputs(self, shares: np.ndarray) -> np.ndarray:
        """(K, N − 1, len(shares), m), when these shares of each step have passed."""
        return on_parabola(np.split(self.u, 3, 2), shares[:, None])

    def points(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data's codes and inputs (K, N − 1, r + m) at the start of each step, and their weights."""
        return np.dstack([self.readings[:, :-1] @ psi, self.u[:, :, 0]]), self.weights[:, 1:]

    def stiffest(self, model: LatentModel) -> tuple[float, np.ndarray]:
        """The largest |eigenvalue| of the field's Jacobian at samples of the data, and that Jacobian."""
        points = self.points(model.psi)[0]
        spread = np.linspace(0, points[..., 0].size - 1, _RATE_SAMPLES).astype(int)
        slopes = model.field.jacobian(np.r_[points[:, 0], points.reshape(-1, points.shape[2])[spread]])
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(1)
        return float(rates.max()), slopes[rates.argmax()]

    def dynamics(self, model: LatentModel, scheme: Scheme, **options: Any) -> LearnedDynamics:
        field, center = replace(model.field, step=self.dt / scheme.substeps), np.zeros(self.u.shape[3])
        options |= {"optional_inputs": True, "compiled": self.compiled}
        if scheme.implicit:
            return StiffDynamics(field, center, slope=self.stiffest(model)[1], **options)
        return LearnedDynamics(field, center, **options)

    def codes(self, model: LatentModel, scheme: Scheme, per_sample: int = 1) -> np.ndarray:
        """The forecasts (K, per_sample · (N − 1) + 1, r), with NaN after a blow-up."""
        stride = math.ceil(scheme.substeps / per_sample)
        substeps, starts = stride * per_sample, self.readings[:, 0] @ model.psi
        count, steps, h = len(self), self.u.shape[1] * substeps, self.dt / substeps
        halves = self.inputs(np.arange(2 * substeps + 1) / (2 * substeps))
        if self.compiled and not scheme.implicit:
            drive = np.concatenate([halves[:, :, :-1].reshape(count, 2 * steps, -1), halves[:, -1, -1:]], 1)
            at, firsts = np.arange(0, steps + 1, stride), np.arange(count + 1)
            places = firsts[:-1] * drive.shape[1], np.tile(at, count), firsts * len(at)
            field, drive = replace(model.field, step=h), np.concatenate(drive)
            z = field.rollout(starts, drive, *places, h, _LIMIT, held=self.held)[0]
            return z.reshape(count, len(at), -1)
        u = halves[:, :, 2 * np.arange(substeps)[:, None] + np.arange(3)].reshape(count, steps, 3, -1)
        arguments = torch.from_numpy(starts), h, torch.from_numpy(u), torch.zeros(1, 0)
        later = self.dynamics(model, scheme).plain_paths(*arguments).numpy()[:, stride - 1 :: stride]
        z = np.concatenate([starts[:, None], later], 1)
        return np.where(np.abs(z) <= _LIMIT, z, np.nan)

    def misfits(self, a: np.ndarray) -> np.ndarray:
        """The weighted misfits (K, N, p) of the coordinates a (K, N, any)."""
        y = self.outputs(torch.from_numpy(a).flatten(0, 1)).numpy().reshape(self.targets.shape)
        return self.weighted(y - self.targets)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.weights[..., None] > 0, self.weights[..., None] * values, 0)

    def errors_of(self, misfits: np.ndarray) -> np.ndarray:
        """Each trajectory's relative squared error (K,), which is infinite after a blow-up."""
        return np.nan_to_num(np.square(misfits).sum((1, 2)) + self.beyond.sum(1), nan=np.inf, posinf=np.inf)

    def forecast_misfits(self, model: LatentModel, scheme: Scheme) -> np.ndarray:
        return self.misfits(model.decode(self.codes(model, scheme)))

    def errors(self, model: LatentModel, scheme: Scheme) -> np.ndarray:
        return self.errors_of(self.forecast_misfits(model, scheme))


def _padded(values: np.ndarray, count: int, mode: Any) -> np.ndarray:
    return np.pad(values, [(0, count)] + [(0, 0)] * (values.ndim - 1), mode)
