"""The linear starts of `reduce`. Each gives a few coordinates, in falling order of importance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from biortho.coordinates.pod import principal_axes
from biortho.dynamics.gradients import sample_gradients
from biortho.dynamics.implicit import Adjoint
from biortho.dynamics.linear import LinearSystem
from biortho.dynamics.sparse_system import SparseSystem
from biortho.errors import InputError
from biortho.reduction.equations.full_model import MOST_DENSE, FullModel, for_each, jacobian
from biortho.reduction.equations.measure import Measure
from biortho.reduction.equations.records import Record
from biortho.reduction.equations.space import Space
from biortho.reduction.task import stacked
from biortho.rom.linear import _gramian_factors, cobras

_MOST_STATES = 2000  # The snapshots that stand for all.
_MOST_MODES = 80
_SPARE_MODES = 16
_ADJOINTS, _MOST_ADJOINT_STEPS = 32, 2000
# A sparse adjoint: its most samples, its linearizations along the way, and its most outputs.
_LONGEST_SWEEP, _LINEARIZATIONS, _SWEPT_OUTPUTS = 64, 4, 8
_LYAPUNOV_SECONDS = 7e-9  # Times n³.
_FAINTEST = 1e-9  # Of a coordinate's singular value, against the first's.


@dataclass(frozen=True, eq=False)
class Starts:
    """Each method returns a space about `center`, of `count` coordinates or as many as there are.

    Every trajectory counts relative to the size of its outputs, as it does in the forecast error.
    """

    full: FullModel
    measure: Measure
    records: list[Record]
    center: np.ndarray
    pinned: bool
    count: int
    seed: int

    def pod(self) -> Space:
        """The states' leading directions in the weighted norm, with Galerkin's test functions."""
        basis, system = self.modes[:, : self.count], self.full.system
        if isinstance(system, SparseSystem):
            return self._space(basis, system.E.T @ basis)
        return self._space(basis, self.measure.weighted(basis))

    def cobras(self) -> Space:
        """The balance of the states with gradients of the future outputs, along the trajectories."""
        if self._gradients is None:
            raise InputError(f"too stiff for adjoints: {self.full.substeps:,} steps a sample")
        return self._balanced(self._states, self._gradients)

    def balanced(self) -> Space:
        """Balanced truncation of the linearization at `center`, driven by the starts and the inputs.

        A sparse system has no Gramians at hand, so its states are balanced with that linearization's adjoint.
        """
        if isinstance(self.full.system, SparseSystem):
            return self._balanced(self._states, self._swept(self.center[None]))
        system, center, n = self.measure, torch.from_numpy(self.center), len(self.center)
        inputs = torch.from_numpy(np.concatenate([record.u[:, 0] for record in self.records]))
        u = inputs.mean(0, keepdim=True) if self.full.inputs else None
        if n <= MOST_DENSE:
            basis = torch.eye(n).to(center)
        else:  # A large system is first projected on its states and gradients.
            spans = [self._states] if self._gradients is None else [self._states, self._gradients]
            basis = torch.linalg.qr(torch.cat(spans).mT).Q
        a = jacobian(lambda x: system.f(x, for_each(u, x)), center, basis.mT) @ basis
        starts = np.stack([record.x[0] - self.center for record in self.records]) / self._sizes[:, None]
        b = basis.mT @ torch.from_numpy(starts).mT
        if u is not None:
            gain = jacobian(lambda v: system.f(center.expand(len(v), -1), v), u[0], basis.mT)
            b = torch.cat([b, gain @ self._impulses().mT], 1)
        # Differences take one evaluation per direction, however many the outputs are.
        nudges = 1e-5 * np.linalg.norm(self.records[0].x - self.center, axis=1).max() * basis.mT
        c = (system.g(center + nudges) - system.g(center - nudges)).mT / (2 * nudges[0].norm())

        # Discounting the future gives an unstable or neutral system its Gramians.
        duration = self.full.dt * max(len(record.u) for record in self.records)
        growth = float(torch.linalg.eigvals(a).real.max())
        shift = max(0.0, growth + 0.5 / duration)
        reachable, observable = _gramian_factors(LinearSystem(a - shift * torch.eye(len(a)).to(a), b, c))
        return self._balanced(reachable @ basis.mT, observable @ basis.mT)

    @property
    def adjoint_seconds(self) -> float:
        """The estimated cost of the gradients."""
        steps, system = len(self.records[0].u), self.full.system
        if isinstance(system, SparseSystem):
            outputs = _SWEPT_OUTPUTS if system.C is None else min(system.C.shape[0], _SWEPT_OUTPUTS)
            return 4 * self._horizon * outputs * self._adjoint_substeps * self.full.state_seconds
        return 4 * self.full.seconds(
            _ADJOINTS, min(steps // 4, _MOST_ADJOINT_STEPS // self._adjoint_substeps)
        )

    @property
    def balancing_seconds(self) -> float:
        """That of `balanced`."""
        n = len(self.center)
        dense = n <= MOST_DENSE and not isinstance(self.full.system, SparseSystem)
        return _LYAPUNOV_SECONDS * n**3 if dense else self.adjoint_seconds

    @cached_property
    def modes(self) -> np.ndarray:
        """The POD modes (n, any), orthonormal in the inner product of the errors' weights."""
        states = self._states.numpy()
        squares, vectors = principal_axes(states @ self.measure.weighted(states.T))
        count = int((squares > 1e-13 * squares[0]).sum())
        return states.T @ (vectors[:, :count] / np.sqrt(squares[:count]))

    @property
    def adjoint_modes(self) -> np.ndarray | None:
        """The leading directions (n, any) of the gradients, if there are any."""
        if self._gradients is None:
            return None
        sizes = self._gradients.norm(dim=1)
        return self._gradients[sizes > _FAINTEST * sizes[0]].numpy().T

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.sqrt([self.measure.squared(self.measure.observed(record.x)) for record in self.records])

    @cached_property
    def _states(self) -> Tensor:
        """A factor of their covariance. Of very many, a random share is taken, and every start."""
        share = min(1, _MOST_STATES / sum(len(record.x) for record in self.records))
        random, states, factors = np.random.default_rng(self.seed), [], []
        for record, size in zip(self.records, self._sizes, strict=True):
            later = 1 + np.flatnonzero(random.random(len(record.u)) < share)
            states += [record.x[sample] for sample in (0, *later)]
            factors += [1 / size, *[1 / (size * share**0.5)] * len(later)]
        rows = np.stack(states)
        rows -= self.center
        rows *= np.array(factors)[:, None]
        return _leading_rows(rows)

    @cached_property
    def _gradients(self) -> Tensor | None:
        """A factor of their covariance, or None if the full model is too stiff to follow."""
        if isinstance(self.full.system, SparseSystem):
            x = self.records[int(self._sizes.argmax())].x
            return self._swept(x[np.linspace(self._horizon, 0, 2 * _LINEARIZATIONS + 1).astype(int)[1::2]])
        records = self.records[:: math.ceil(len(self.records) / _ADJOINTS)]
        batch, substeps = (
            stacked([record.trajectory(self.full.dt) for record in records]),
            self._adjoint_substeps,
        )
        horizon = min(max(1, batch.steps // 4), _MOST_ADJOINT_STEPS // substeps)
        if not horizon:
            return None
        draws = round(_ADJOINTS / len(batch.x))
        samples = sample_gradients(self.measure, batch, horizon, draws, self.seed, substeps=substeps)
        return _leading_rows((samples.gradient * samples.weight.sqrt()[:, None]).numpy())

    @property
    def _horizon(self) -> int:
        return min(max(1, min(len(record.u) for record in self.records) // 2), _LONGEST_SWEEP)

    @property
    def _adjoint_substeps(self) -> int:
        implicit = isinstance(self.full.system, SparseSystem)
        # An implicit adjoint is stable at any step, and a start needs far less accuracy than a simulation.
        return math.ceil(self.full.substeps / 4 if implicit else self.full.substeps)

    def _swept(self, points: np.ndarray) -> Tensor:
        """Gradients of the leading outputs, carried back along the linearizations at `points` in turn."""
        system = self.full.system
        assert isinstance(system, SparseSystem)
        if system.C is None:
            gradients = [self.measure.weighted(self.modes[:, :_SWEPT_OUTPUTS]).T]
        else:
            directions = principal_axes((system.C @ self._states.numpy().T).T)[1][:, :_SWEPT_OUTPUTS]
            gradients = [(system.C.T @ directions).T]
        for x in points:
            adjoint = Adjoint(system, x, self.full.dt, self._adjoint_substeps)
            for _ in range(math.ceil(self._horizon / len(points))):
                gradients.append(adjoint(gradients[-1]))
        # Only the part of a gradient that states within the constraint can see.
        gradients[0] = (system.E.T @ system.mass.solve_transposed(gradients[0].T)).T
        return _leading_rows(np.concatenate(gradients))

    def _impulses(self) -> Tensor:
        """Inputs (rows, m) that, as impulses, drive the system about as hard as the recorded ones do."""
        rows = []
        for record, size in zip(self.records, self._sizes, strict=True):
            u = torch.from_numpy(record.u[:, 0])
            # An input acts as one impulse for as many samples as it holds its value.
            held = (u.norm(dim=0) / u.diff(dim=0).norm(dim=0)).nan_to_num(1).clamp(1, len(u))
            rows.append(torch.linalg.qr(u * held.sqrt() * self.full.dt / size, mode="r").R)
        return torch.cat(rows)

    def _balanced(self, states: Tensor, gradients: Tensor) -> Space:
        values = torch.linalg.svdvals(gradients @ states.mT)
        count = min(self.count, int((values > _FAINTEST * values[0]).sum()))
        if not count:
            raise InputError("the outputs do not respond to the states")
        return self._space(*(part.numpy(force=True) for part in cobras(states, gradients, count).pair()))

    def _space(self, basis: np.ndarray, test: np.ndarray) -> Space:
        """Scaled so that readings are about the coordinates, and those of the data reach the unit sphere."""
        test = test / np.abs(np.trace(test.T @ basis) / basis.shape[1])
        reach = max(np.linalg.norm((record.x - self.center) @ test, axis=1).max() for record in self.records)
        spare = basis[:, :0]
        if self.full.system.observes_state:
            weighted = self.measure.weighted(basis)
            leading = self.modes[:, : basis.shape[1] + _SPARE_MODES]
            missed = leading - basis @ np.linalg.solve(weighted.T @ basis, weighted.T @ leading)
            values, axes = principal_axes(
                self._states.numpy() @ self.measure.weighted(leading) @ missed.T, _SPARE_MODES
            )
            spare = axes[:, values > 1e-7 * float(self._states.norm())] * np.linalg.norm(basis[:, 0])
        return Space(self.center, reach * basis, reach * spare, test / reach, self.pinned)


def _leading_rows(rows: np.ndarray) -> Tensor:
    """Few rows R with RᵀR ≈ rowsᵀrows."""
    values, directions = principal_axes(rows, _MOST_MODES)
    return torch.from_numpy(values[:, None] * directions.T)
