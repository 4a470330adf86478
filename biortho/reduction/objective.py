"""The error of a model's forecasts, as a least-squares objective."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from biortho.dynamics.integrate import Trajectories, as_real, check_substeps, integrate, refined_inputs
from biortho.dynamics.system import System, check_system
from biortho.errors import InputError
from biortho.models.autoencoder import Autoencoder
from biortho.models.linear import LinearProjection
from biortho.reduction.outputs import AffineOutputs, Outputs, simplest_outputs
from biortho.reduction.probing import as_polynomial
from biortho.reduction.rollouts import Course, KernelRollout, Rollout, TorchRollout
from biortho.reduction.task import checked_task, spread_samples
from biortho.rom.chain import Chain, Layers, point_jacobians
from biortho.rom.projected import along_fibres
from biortho.training import ranks
from biortho.training.recipe import Execution

# Beyond this many states and inputs, a dense cubic costs more than most f do.
_MOST_PROBED = 32
_MOST_LANES, _BATCH_ENTRIES = 128, 2**22
_FEWEST_SHARED = 16  # Fewer trajectories are not worth a thread.
_BLOWN_UP = 1e8  # Times the squared size of the truth.


@dataclass(frozen=True, eq=False)
class _Batch:
    """K trajectories at the N samples that have weight. A shorter one is padded, with weight zero."""

    start: Tensor  # (K, n)
    u: Tensor | None  # (K, half steps, m)
    q: Tensor | None
    samples: np.ndarray  # (N,)
    target: Tensor  # (N, K, p)
    factor: Tensor  # (N, K, 1): that of the residuals
    remainder: float  # The part of the error that no model can change.
    size: float  # The error of a forecast that is zero.

    def weighted(self, values: Tensor) -> Tensor:
        return torch.where(self.factor > 0, self.factor * values, 0)


class ForecastError:
    """The mean over trajectories of Σ w‖y − ŷ‖² / Σ w‖y‖², for the encoder ROM's forecast ŷ of the outputs.

    Calling it on a model gives that number. `refine` minimizes it.

    Args:
        system: the equations. Errors are those of its outputs g.
        trajectories: a `Trajectories` or a list of them, with their inputs. Their lengths may differ.
        time_weights: w, as one number per sample or a function of the times since the start. By default 1.
        normalize: divide by each trajectory's own size. Otherwise the divisor is Σ w.
        substeps: RK4 steps from one sample to the next.
        within: a linear projection to a few coordinates. The models then act on those, not on the state.
        execution: its `backend` "torch" forbids the kernels and "kernel" demands them. With any
            `distribute`, the ranks share the trajectories out; each must be given all of them. In the
            kernels its `workers` share them too.

    Attributes:
        substeps: as above. It may be changed.
        compiled: whether the kernels are used. They need at most 32 states or coordinates and inputs, in
            which f is a polynomial of degree at most 3. Values of f show whether it is.

    Raises:
        InputError: if the trajectories do not fit each other or the system, or one has no size to divide by.
    """

    @torch.no_grad()
    def __init__(
        self,
        system: System,
        trajectories: Trajectories | list[Trajectories],
        *,
        time_weights: Any = None,
        normalize: bool = True,
        substeps: int = 1,
        within: LinearProjection | None = None,
        execution: Execution | None = None,
    ) -> None:
        check_substeps(substeps)
        execution, task = execution or Execution(), checked_task(trajectories, 1)
        items, self.dt, self.substeps = task.trajectories, task.dt, int(substeps)
        x, u = spread_samples(items)
        check_system(system, x, u)
        self._system, self._within = system, None if within is None else Chain.of(within).detached().layers()
        self._encode = (lambda x: x) if self._within is None else self._within.encode
        self._reduced = system if self._within is None else _Compressed(system, self._within)
        self._points = self._encode(x), u
        self._size = self._points[0].shape[1]
        few = self._size <= _MOST_PROBED
        self._outputs = (
            simplest_outputs(self._reduced.g, self._points[0]) if few else Outputs(self._reduced.g)
        )
        self._rollout = self._chosen_rollout(execution.backend, x.shape[1])
        self.compiled = isinstance(self._rollout, KernelRollout)

        # Only the kernels release the interpreter lock, and a user's g need not be safe in threads.
        threaded = self.compiled and isinstance(self._outputs, AffineOutputs)
        self._workers = execution.thread_count() if threaded else 1
        self._shared = execution.distribute is not None
        rank, size = ranks.rank_and_size() if self._shared else (0, 1)
        weights = _time_weights(time_weights, self.dt, max(len(item.t) for item in items))
        divisors = [self._divisor(item, index, weights, normalize) for index, item in enumerate(items)]
        own = sorted(range(len(items)), key=lambda index: len(items[index].t))[rank::size]
        outputs = min(self._size, system.g(x).shape[1])
        lanes = min(_MOST_LANES, max(8, _BATCH_ENTRIES // (len(weights) * self._size * outputs)))
        if threaded and len(own) >= 2 * _FEWEST_SHARED:
            lanes = min(lanes, math.ceil(len(own) / 2))
        self._batches = [
            self._batch([items[i] for i in part], [weights / (len(items) * divisors[i]) for i in part])
            for part in (np.array_split(own, math.ceil(len(own) / lanes)) if own else ())
        ]
        self._last: tuple[tuple[Any, ...], float] = (), math.nan

    @torch.no_grad()
    def __call__(self, model: Autoencoder) -> float:
        """The error of a ProjAE or LinearProjection. It is infinite if a forecast blows up."""
        chain = self._chain(model).detached()
        key = chain.widths, chain.activation, self.substeps, chain.weights.numpy().tobytes()
        if key != self._last[0]:
            total = sum(self._each_batch(self._batch_error, chain))
            self._last = key, float(self._summed(torch.tensor(total, dtype=torch.float64)))
        return self._last[1]

    def residuals(self, model: Autoencoder) -> Tensor:
        """Residuals whose squares sum to the error, over this rank's trajectories, for any model.

        Autograd differentiates them through the whole forecast, so they suit any optimizer. Unlike with
        `normal_equations`, memory grows with the data.
        """
        parts = []
        for batch in self._batches:
            start, u, step, at = self._course(batch, self.substeps)
            maps = model.maps(batch.q)
            u = None if u is None else u.to(model.center)
            z = integrate(
                partial(along_fibres, maps, self._reduced.f), maps.encode(start), step, int(at[-1]), u
            )
            x = maps.decode(z.transpose(0, 1)[at]).to(start)
            parts += [self._weighted_misfit(x, batch).flatten(), x.new_full((1,), math.sqrt(batch.remainder))]
        return torch.cat(parts)

    @torch.no_grad()
    def normal_equations(self, model: Autoencoder) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr of `residuals`, for `RiemannianLM.step`, from the sensitivity recursion.

        They are summed over batches of trajectories, so memory does not grow with their number.
        The derivatives are exact along the manifold, by all parameters that require gradients.
        """
        with torch.enable_grad():
            live = self._chain(model)
        chain, count = live.detached(), len(live.weights)
        zero = torch.zeros(count + 1, count, dtype=torch.float64)
        total = self._summed(sum(self._each_batch(self._batch_equations, chain), zero))
        jacobian = _weights_by_parameters(live.weights, model)
        return jacobian.mT @ total[:-1] @ jacobian, total[-1] @ jacobian

    @torch.no_grad()
    def step_error(self, model: Autoencoder) -> float:
        """How far the forecasts move when RK4's step is halved, measured as their error is."""
        chain, total = self._chain(model).detached(), torch.zeros((), dtype=torch.float64)
        for batch in self._batches:
            coarse, fine = (self._misfit(chain, batch, k * self.substeps)[1] for k in (1, 2))
            total += (coarse - fine).square().sum()
        return float(self._summed(total).nan_to_num(math.inf, math.inf))

    def fastest_rate(self, model: Autoencoder) -> float:
        """The largest |eigenvalue| of the ROM's Jacobian at samples of the data, which limits RK4's step."""
        layers, (x, u) = self._chain(model).detached().layers(), self._points
        with torch.enable_grad():
            z = layers.encode(x).requires_grad_()
            (jacobians,) = point_jacobians(layers.projected(self._reduced.f)(z, u), z)
        return float(torch.linalg.eigvals(jacobians.nan_to_num(0, 0, 0)).abs().max())

    def _each_batch(self, work: Callable[[Chain, _Batch], Any], chain: Chain) -> Iterator[Any]:
        workers = min(self._workers, len(self._batches))
        if workers <= 1:
            yield from (work(chain, batch) for batch in self._batches)
            return
        with ThreadPoolExecutor(workers) as pool:
            yield from pool.map(partial(work, chain), self._batches)

    @torch.no_grad()
    def _batch_error(self, chain: Chain, batch: _Batch) -> float:
        error = float(self._misfit(chain, batch, self.substeps)[1].square().sum()) + batch.remainder
        return error if error <= _BLOWN_UP * (batch.size or math.inf) else math.inf

    @torch.no_grad()
    def _batch_equations(self, chain: Chain, batch: _Batch) -> Tensor:
        """JᵀJ by the chain's weights, with Jᵀr as a last row."""
        total = torch.zeros(len(chain.weights) + 1, len(chain.weights), dtype=torch.float64)
        x, misfit = self._misfit(chain, batch, self.substeps)
        slopes, misfit = self._outputs.linearized(x.flatten(0, 1), misfit.flatten(0, 1))
        covectors = batch.factor[..., None] * slopes.unflatten(0, x.shape[:2])
        misfit, done = misfit.unflatten(0, x.shape[:2]), 0
        for rows in self._rollout.derivatives(chain, self._course(batch, self.substeps), covectors):
            part, done = slice(done, done + len(rows)), done + len(rows)
            rows, own, counted = rows.flatten(0, 2), misfit[part], batch.factor[part] > 0
            own = own.flatten()
            if not counted.all():  # Beyond its end, a short trajectory's forecast may blow up.
                counted = counted.expand_as(misfit[part]).flatten()
                rows, own = rows[counted], own[counted]
            # NumPy would compute only half of this product, but its idle threads then spin against torch's.
            total[:-1] += rows.mT @ rows
            total[-1] += own @ rows
        return total

    def _chain(self, model: Autoencoder) -> Chain:
        chain = Chain.of(model)
        if chain.widths[0] != self._size:
            raise InputError(f"The model takes {chain.widths[0]} entries, but the states have {self._size}.")
        return chain

    def _chosen_rollout(self, backend: str, cost: int) -> Rollout:
        x, u = self._points
        points = x if u is None else torch.cat([x, u], 1)
        n, f = self._size, self._reduced.f
        if backend != "torch" and points.shape[1] <= _MOST_PROBED:
            terms = as_polynomial(lambda v: f(v[:, :n], None if u is None else v[:, n:]), points)
            if terms is not None:
                return KernelRollout(terms, n, points.shape[1] - n)
        if backend == "kernel":
            raise InputError(
                f"The kernels need an f that is a polynomial of degree at most 3, in at most {_MOST_PROBED} "
                "states and inputs. Use backend='auto'."
            )
        return TorchRollout(f, cost)

    def _divisor(self, item: Trajectories, index: int, weights: Tensor, normalize: bool) -> float:
        squares = self._system.g(item.x[0]).square().sum(1) if normalize else torch.ones_like(item.t)
        divisor = float(weights[: len(squares)] @ squares)
        if not 0 < divisor < math.inf:
            raise InputError(
                f"Trajectory {index} has no relative error: where time has weight, its outputs are "
                f"{'zero' if divisor == 0 else 'not finite'}. Leave it out."
            )
        return divisor

    def _batch(self, items: list[Trajectories], weights: list[Tensor]) -> _Batch:
        weight = pad_sequence([own[: len(item.t)] for own, item in zip(weights, items, strict=True)])
        samples = np.flatnonzero(weight.any(1).numpy())
        targets, remainder, size = [], 0.0, 0.0
        for item, own in zip(items, weight.mT, strict=True):
            y = self._system.g(item.x[0])
            target, beyond = self._outputs.targets(y)
            targets.append(target)
            remainder, size = remainder + own[: len(y)] @ beyond, size + own[: len(y)] @ y.square().sum(1)
        stages = [stage[0] for item in items if (stage := item.stage_inputs()) is not None]
        labels = [item.q for item in items if item.q is not None]
        return _Batch(
            start=self._encode(torch.cat([item.x[:, 0] for item in items])),
            u=pad_sequence(stages, batch_first=True) if stages else None,
            q=torch.cat(labels) if labels else None,
            samples=samples,
            target=pad_sequence(targets)[samples],
            factor=weight[samples, :, None].sqrt(),
            remainder=float(remainder),
            size=float(size),
        )

    def _course(self, batch: _Batch, substeps: int) -> Course:
        return Course(
            batch.start, refined_inputs(batch.u, substeps), self.dt / substeps, batch.samples * substeps
        )

    def _misfit(self, chain: Chain, batch: _Batch, substeps: int) -> tuple[Tensor, Tensor]:
        x = self._rollout.states(chain, self._course(batch, substeps))
        return x, self._weighted_misfit(x, batch)

    def _weighted_misfit(self, x: Tensor, batch: _Batch) -> Tensor:
        return batch.weighted(self._outputs(x.flatten(0, 1)).unflatten(0, x.shape[:2]) - batch.target)

    def _summed(self, tensor: Tensor) -> Tensor:
        # In the order of the ranks, so that all get the same bits and take the same steps.
        return torch.stack(ranks.gather(tensor)).sum(0) if self._shared else tensor


class _Compressed(System):
    """A system projected on a few linear coordinates. A model within them has the same ROM as its lift."""

    def __init__(self, system: System, layers: Layers) -> None:
        self._system, self._layers, self._f = system, layers, layers.projected(system.f)

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self._f(x, u)

    def g(self, x: Tensor) -> Tensor:
        return self._system.g(self._layers.decode(x))


def _time_weights(weights: Tensor | Callable[[Tensor], Any] | None, dt: float, length: int) -> Tensor:
    times = dt * torch.arange(length, dtype=torch.float64)
    if weights is None:
        return torch.ones_like(times)
    values = as_real(weights(times) if callable(weights) else weights, "time_weights").to(times)
    if values.shape != times.shape or values.min() < 0:
        raise InputError(
            f"time_weights needs {length} numbers, one for each sample and none negative; "
            f"got shape {tuple(values.shape)}."
        )
    return values


def _weights_by_parameters(weights: Tensor, model: Autoencoder) -> Tensor:
    """The chain rule's factor (P, N): through Π, an equilibrium, a constraint or the model's units."""
    parameters = [p for p in model.parameters() if p.requires_grad]
    units = torch.eye(len(weights), dtype=weights.dtype)
    parts = torch.autograd.grad(weights, parameters, units, is_grads_batched=True)
    return torch.cat([part.flatten(1) for part in parts], 1).to(weights)
