"""Carrying what was learned in a `Compression`'s coordinates to the states themselves."""

import copy
from dataclasses import replace

import numpy as np
import torch

from biortho.data.lazy import LazyMatrix
from biortho.dynamics.integrate import Trajectories
from biortho.reduction.compression import Compression
from biortho.reduction.learned.route import LearnedReduction
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task
from biortho.rom.graph import GraphProjection
from biortho.rom.learned import LearnedROM


def in_states(result: Reduction, task: Task) -> Reduction:
    """The task's result for whole states, if it holds coordinates. The ROMs share one copy of the modes."""
    if task.compression is None:
        return result
    assert isinstance(result, LearnedReduction)
    lift = _Lift(task.compression)
    rom = lift.rom(result.rom, result.held_out)
    return replace(
        result,
        model=rom.model,
        rom=rom,
        validated=result.validated and lift.rom(result.validated, result.held_out),
        training=lift.trajectories(result.training),
        held_out=lift.trajectories(result.held_out),
        baseline=result.baseline and (result.baseline[0], lift.rom(result.baseline[1], result.held_out)),
    )


class _Lift:
    """A state is center + gain · modes @ c, where `gain` is the largest unit."""

    def __init__(self, compression: Compression) -> None:
        self._compression, self._space = compression, compression.coordinates
        basis, scaling = self._space.basis, self._space.scaling
        self._gain = scaling.unit.max()
        self._unit = scaling.unit[:, None] / self._gain
        self._modes = basis if scaling.variable_count == 1 else np.multiply(basis, self._unit, order="F")

    def rom(self, rom: LearnedROM, held_out: tuple[Trajectories, ...]) -> LearnedROM:
        typical = self._gain * np.linalg.norm(self._modes[:, 0])
        miss = typical * (rom.region.miss + 2 * self._compression.outside.max() ** 0.5)
        errors = rom.errors and replace(rom.errors, residual=self._residual(rom, held_out))
        return replace(
            rom, model=self._projection(rom.model), region=replace(rom.region, miss=miss), errors=errors
        )

    def trajectories(self, items: tuple[Trajectories, ...]) -> tuple[Trajectories, ...]:
        """Views of the caller's array. Those of lazy data are left out, since they would have to be read."""
        states = self._compression.states
        if isinstance(states, LazyMatrix) and not states.is_in_memory:
            return ()
        rows = (self._compression.rows_of(item.x[0].numpy()) for item in items)
        parts = (states[own[0] : own[-1] + 1] if (np.diff(own) == 1).all() else states[own] for own in rows)
        return tuple(
            replace(item, x=torch.from_numpy(x if x.flags.writeable else x.copy())[None])
            for item, x in zip(items, parts, strict=True)
        )

    @torch.no_grad()
    def _projection(self, small: GraphProjection) -> GraphProjection:
        phi, psi = (matrix.numpy(force=True) for matrix in small.pair())
        model = GraphProjection(len(self._modes), small.monomials, modes=0)
        model.layer.set_pair(
            self._modes @ phi, self._space.scaling.dual(self._space.basis @ psi) / self._unit
        )
        model.center.copy_(torch.from_numpy(self._space.lift(small.center.numpy()[None])[0]))
        model.scale.copy_(small.scale * self._gain)
        model.coefficients = torch.nn.Parameter(small.coefficients @ small.modes)
        if small.kernel_sum is not None:
            model.kernel_sum = copy.deepcopy(small.kernel_sum)
            model.kernel_sum.coefficients = small.kernel_sum.coefficients @ small.modes
        model.modes = torch.from_numpy(self._modes.T)
        model.q_center, model.q_scale, model.layout = small.q_center, small.q_scale, self._compression.layout
        return model

    def _residual(self, rom: LearnedROM, items: tuple[Trajectories, ...]) -> np.ndarray:
        """Each entry's mean square distance from its projection."""
        pairs = ((item.x[0].numpy(), item.q) for item in items)
        misses = np.vstack([c - rom.decode(rom.encode(c, q), q) for c, q in pairs])
        inside = self._space.variances(misses.T @ misses / len(misses))
        return (inside + self._space.variances_outside(self._compression.known)) * self._space.scaling.unit**2
