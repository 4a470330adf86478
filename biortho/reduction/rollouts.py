"""Forecasts of a batch of trajectories and their sensitivities to the weights, in torch or in the kernels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.integrate import VectorField, integrate, rk4_step
from biortho.reduction.probing import derivative
from biortho.rom.assembly import Monomials
from biortho.rom.chain import Chain, point_jacobians

_BLOCK_ENTRIES = 2**19


class Course(NamedTuple):
    """Starts (K, n), inputs (K, half steps, m) or None, RK4's step, and the steps (N,) at which to sample."""

    start: Tensor
    u: Tensor | None
    step: float
    at: np.ndarray


class Rollout(ABC):
    @abstractmethod
    def states(self, chain: Chain, course: Course) -> Tensor:
        """The forecast states (N, K, n)."""

    @abstractmethod
    def derivatives(self, chain: Chain, course: Course, covectors: Tensor) -> Iterator[Tensor]:
        """Those of covectors (N, K, p, n) times the states, by the weights: (samples, K, p, P) at a time."""


class TorchRollout(Rollout):
    """For any f. `cost` is about the number of entries that one evaluation of f works on."""

    def __init__(self, f: VectorField, cost: int) -> None:
        self._f, self._cost = f, cost

    def states(self, chain: Chain, course: Course) -> Tensor:
        return chain.layers().decode(self._codes(chain, course)[course.at])

    def derivatives(self, chain: Chain, course: Course, covectors: Tensor) -> Iterator[Tensor]:
        z, (_, sensitivity) = self._codes(chain, course), _encoded(chain, course.start)
        points = _BLOCK_ENTRIES // (len(chain.weights) + self._cost)
        block = max(1, points // len(course.start))
        steps, done = self._steps(chain, course, z, block), 0
        for first in range(0, len(course.at), block):
            at, sampled = course.at[first : first + block], []
            for target in at:
                for _ in range(target - done):
                    by_code, by_weights = next(steps)
                    sensitivity = torch.baddbmm(by_weights, by_code, sensitivity)
                sampled.append(sensitivity)
                done = target
            own = covectors[first : first + block]
            with torch.enable_grad():
                codes = z[at].flatten(0, 1).requires_grad_()
                copies = chain.copies(len(codes))
                x = copies.layers().decode(codes)
                by_code, by_weights = point_jacobians(x, codes, copies.weights, covectors=own.flatten(0, 1))
            yield torch.baddbmm(by_weights, by_code, torch.cat(sampled)).unflatten(0, own.shape[:2])

    def _codes(self, chain: Chain, course: Course) -> Tensor:
        layers = chain.layers()
        z0, steps = layers.encode(course.start), int(course.at[-1])
        return integrate(layers.projected(self._f), z0, course.step, steps, course.u).transpose(0, 1)

    def _steps(self, chain: Chain, course: Course, z: Tensor, block: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each step's derivatives by z and by the weights. The path is known, so many are taken at once."""
        for steps in torch.arange(len(z) - 1).split(block):
            u = course.u
            stages = (
                None
                if u is None
                else tuple(u[:, 2 * steps + k].transpose(0, 1).flatten(0, 1) for k in range(3))
            )
            with torch.enable_grad():
                codes = z[steps].flatten(0, 1).requires_grad_()
                copies = chain.copies(len(codes))
                after = rk4_step(copies.layers().projected(self._f), codes, course.step, stages)
                by_code, by_weights = point_jacobians(after, codes, copies.weights)
            yield from zip(by_code.split(z.shape[1]), by_weights.split(z.shape[1]), strict=True)


class KernelRollout(Rollout):
    """For an f that is a polynomial in n states and m inputs."""

    def __init__(self, f: Monomials, states: int, inputs: int) -> None:
        from biortho.kernels import sensitivity  # Loads Numba.

        self._kernels, one = sensitivity, states + inputs
        self._field, self._slopes = (
            sensitivity.table(*terms, one) for terms in (f, derivative(f, states, one))
        )

    def states(self, chain: Chain, course: Course) -> Tensor:
        z, u = self._lanes_last(chain.layers().encode(course.start)), self._signal(course)
        x = np.empty((len(course.at), chain.widths[0], z.shape[1]))
        room = self._kernels.workspace(chain.packed(), [self._field], u)
        self._kernels.forecast(chain.packed(), self._field, z, u, course.step, course.at, x, *room)
        return torch.from_numpy(x).mT[:, : len(course.start)]

    def derivatives(self, chain: Chain, course: Course, covectors: Tensor) -> Iterator[Tensor]:
        z, sensitivity = map(self._lanes_last, _encoded(chain, course.start))
        n, lanes, u = chain.widths[0], z.shape[1], self._signal(course)
        tapes, room = self._kernels.workspace(chain.packed(), [self._field, self._slopes], u)
        jacobians = np.empty((4, n, n, lanes))
        flat = jacobians.reshape(4, n * n, lanes)
        spare = np.empty_like(sensitivity), jacobians, flat, np.empty_like(tapes[0]), np.empty_like(z)
        shape = covectors.shape[2], *sensitivity.shape[1:]
        block = max(1, _BLOCK_ENTRIES // int(np.prod(shape)))
        model, rows = (chain.packed(), self._field, self._slopes), np.empty((block, *shape))
        edges = [*range(0, len(course.at), block), len(course.at)]
        for first, last in pairwise(edges):
            done = course.at[first - 1] if first else 0
            own, out = self._lanes_last(covectors[first:last].movedim(1, 0)), rows[: last - first]
            path = u[done:], course.step, course.at[first:last] - done
            self._kernels.accumulate(*model, z, sensitivity, *path, own, out, tapes, room, spare)
            yield torch.from_numpy(out).movedim(-1, 1)[:, : len(course.start)]

    def _signal(self, course: Course) -> np.ndarray:
        empty = course.start.new_empty(len(course.start), 2 * course.at[-1] + 3, 0)
        return self._lanes_last((empty if course.u is None else course.u).unfold(1, 3, 2).mT)

    def _lanes_last(self, values: Tensor) -> np.ndarray:
        return self._kernels.lanes_last(values.numpy())


@torch.enable_grad()
def _encoded(chain: Chain, x: Tensor) -> tuple[Tensor, Tensor]:
    """The codes (K, r), and their derivatives (K, r, P) by the weights."""
    copies = chain.copies(len(x))
    z = copies.layers().encode(x)
    return z.detach(), point_jacobians(z, copies.weights)[0]
