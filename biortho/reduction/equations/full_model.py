"""What `reduce` finds out about the full model: how to step it as the data were, and where it rests."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from biortho.dynamics.gradients import pull_back
from biortho.dynamics.implicit import Stepper
from biortho.dynamics.integrate import Trajectories, integrate, refined_inputs
from biortho.dynamics.sparse_system import Factors, SparseSystem
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.reduction.equations.records import Record
from biortho.reduction.task import spread_samples

# From starts (K, n) and inputs (K, steps, 3, m) to states (K, steps + 1, n).
Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]

MOST_DENSE = 1500  # The most states for which an n × n matrix is factorized.
_MOST_CHECK_STEPS = 10_000
_STRETCHES, _SPARSE_STRETCHES = 12, 4
_FAINT = 0.005  # A gap to the data that is not worth a note.
_NEWTON_STEPS = 12
# Rough seconds: of a call into torch or SciPy, and for each entry that it works on.
_CALL, _ENTRY = 1e-4, 2e-9


@dataclass(frozen=True, eq=False)
class FullModel:
    """A system, and the way of stepping it that follows the data best.

    Attributes:
        held: whether the data's inputs are held between samples.
        inputs: their number. A `SparseSystem` has its own even if the data have none.
        substeps: the steps that a sample takes.
        call_seconds, state_seconds: the estimated cost of one stage of a step: in all, and for each state.
    """

    system: System
    dt: float
    follow: Follow
    held: bool
    inputs: int
    substeps: float
    call_seconds: float
    state_seconds: float
    notes: tuple[str, ...] = ()

    def seconds(self, count: int, steps: int) -> float:
        """The estimated cost of `count` trajectories."""
        return 4 * steps * self.substeps * (self.call_seconds + count * self.state_seconds)

    def record(self, item: Trajectories) -> Record:
        return Record.of(item, self.held, self.inputs)


def matched(system: System, items: list[Trajectories], dt: float, held: bool | None) -> FullModel:
    """Follow short stretches of the data, with held inputs or not if `held` is None.

    Raises:
        InputError: if the system strays from the data however it is stepped.
    """
    x, u = spread_samples(items)
    length, inputs = min(item.steps for item in items), 0 if u is None else u.shape[1]
    span = min(length, max(4, length // 16))
    if isinstance(system, SparseSystem):
        stepper = Stepper(system, dt)
        match = _Match(system, items, span, _SPARSE_STRETCHES, system.B.shape[1], held)
        follow, held, notes = match.best(_sparse_schemes(stepper), dt)
        stepper.solves = 0
        match.again(follow, held)
        substeps = stepper.solves / (4 * span * _SPARSE_STRETCHES)
        seconds = _CALL + _ENTRY * stepper.entries
        return FullModel(system, dt, follow, held, system.B.shape[1], substeps, 0, seconds, notes)

    stable = stable_substeps(system, x, u, dt)
    if span := min(span, _MOST_CHECK_STEPS // stable):
        # Neither our own step's error nor that of data from single RK4 steps should count against the system.
        counts = (count for count in (stable, 1, 4 * stable) if count * span <= _MOST_CHECK_STEPS)
        schemes = {partial(_follow_by_rk4, system, dt, count): count for count in counts}
        follow, held, notes = _Match(system, items, span, _STRETCHES, inputs, held).best(list(schemes), dt)
        stable = max(stable, schemes[follow])  # type: ignore[index]
    else:
        name = type(system).__name__
        notes = (f"{name} is too stiff to be checked against the data: a sample takes {stable:,} steps.",)
    follow = partial(_follow_by_rk4, system, dt, stable)
    return FullModel(system, dt, follow, bool(held), inputs, stable, _CALL, 5 * _ENTRY * x.shape[1], notes)


def stable_substeps(system: System, x: Tensor, u: Tensor | None, dt: float) -> int:
    """The RK4 steps within `dt` that are stable and accurate near the states x, by power iteration."""
    vector = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    growth = []
    for _ in range(40):
        vector = pull_back(lambda x: system.f(x, u), x, vector, "f").nan_to_num(0, 0, 0)
        growth.append(vector.norm(dim=1, keepdim=True).clamp(min=1e-300))
        vector = vector / growth[-1]
    turns = dt * float(torch.stack(growth[20:]).log().mean(0).exp().max())
    return max(1, math.ceil(turns / 2.2), min(8, math.ceil(2 * turns)))


def _follow_by_rk4(system: System, dt: float, substeps: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    states = [torch.from_numpy(x)]
    for stages in torch.from_numpy(u).unbind(1):
        inputs = refined_inputs(stages, substeps) if u.shape[3] else None
        states.append(integrate(system.f, states[-1], dt, 1, inputs, substeps)[:, 1])
    return torch.stack(states, 1).numpy()


def _sparse_schemes(stepper: Stepper) -> list[Follow]:
    """The data may carry their solver's error. Simulations that join them should carry the same."""

    def follow(method: Callable[..., np.ndarray], substeps: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.stack([method(start, inputs, substeps) for start, inputs in zip(x, u, strict=True)])

    finer = stepper.follow_by_euler if stepper.system.step is None else stepper.follow
    return [partial(follow, stepper.follow, 1), *(partial(follow, finer, count) for count in (1, 2, 4, 10))]


class _Match:
    """Stretches of `span` steps, from early and late in the trajectories."""

    def __init__(
        self, system: System, items: list[Trajectories], span: int, count: int, inputs: int, held: bool | None
    ) -> None:
        self._system, self._span = system, span
        chosen = [items[index * len(items) // count] for index in range(count)]
        firsts = [round((index % 4 / 3) ** 2 * (item.steps - span)) for index, item in enumerate(chosen)]
        places = list(zip(chosen, firsts, strict=True))
        self._x = np.stack([item.x[0, first : first + span + 1].numpy() for item, first in places])
        self._u = {
            hold: np.stack([Record.of(item, hold, inputs).u[first : first + span] for item, first in places])
            for hold in (False, True)
        }
        self._guessed = items[0].u_midpoint is None and not np.array_equal(self._u[False], self._u[True])
        self._holds = [False, True] if held is None and self._guessed else [bool(held)]
        self._change = _largest_gap(self._x, self._x[:, :1]) + 1e-9 * float(np.linalg.norm(self._x))

    def again(self, follow: Follow, held: bool, noise: np.ndarray | float = 0.0) -> np.ndarray:
        return follow(self._x[:, 0] + noise, self._u[held])

    def best(self, schemes: list[Follow], dt: float) -> tuple[Follow, bool, tuple[str, ...]]:
        tried = list(self._attempts(schemes))
        share, follow, held, ours = min(tried, key=lambda attempt: attempt[0])
        if share <= _FAINT:
            return follow, held, ()
        name, amount = type(self._system).__name__, f"{share:.1%} of" if share < 10 else "far more than"
        finding = f"over {self._span} samples, {name} strays from the data by {amount} their change"
        allowed = max(2 * self._from_noise(follow, held, ours), 0.15 if self._guessed else 0.03)
        if isinstance(self._system, SparseSystem):
            # The data's solver may be another one of first order, which errs about as much as ours.
            first_order = tried[len(self._holds)][3]
            allowed = max(allowed, min(_largest_gap(tried[0][3], first_order) / self._change, 0.25))
        if share > min(allowed, 0.5):
            raise InputError(
                f"The system does not match the data: {finding}. Check its coefficients, the order of the "
                f"state's entries, the time step {dt:g}, and that the inputs are given and finely sampled."
            )
        return follow, held, (f"The data are noisy or the system is inexact: {finding}.",)

    def _attempts(self, schemes: list[Follow]) -> Iterator[tuple[float, Follow, bool, np.ndarray]]:
        best = math.inf
        for follow, held in product(schemes, self._holds):
            ours = self.again(follow, held)
            share = _largest_gap(ours, self._x) / self._change
            yield share, follow, held, ours
            if (best := min(best, share)) <= _FAINT and held == self._holds[-1]:
                return

    def _from_noise(self, follow: Follow, held: bool, ours: np.ndarray) -> float:
        """Noise shows after one sample in every stretch, and grows as any small change of the start does."""
        if self._span < 4 or not np.isfinite(ours).all():
            return 0.0
        level = np.sqrt(np.quantile(np.square(ours - self._x)[:, 1].mean(1), 0.25))
        noise = level * np.random.default_rng(0).standard_normal(ours.shape)
        return _largest_gap(self.again(follow, held, noise[:, 0]) + noise, ours) / self._change


def _largest_gap(first: np.ndarray, second: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        gap = float(np.sqrt(np.square(first - second).sum((0, 2)).max()))
    return gap if math.isfinite(gap) else math.inf


def equilibrium(system: System, x: Tensor, u: Tensor | None) -> Tensor | None:
    """A state near the states x at which the system rests without input: zero, or else by Newton's method."""
    rest = None if u is None else torch.zeros_like(u[:1])
    tolerance = 1e-11 * system.f(x, u).norm(dim=1).max()
    point, mean = torch.zeros_like(x[:1]), x.mean(0, keepdim=True)
    if not system.f(point, rest).norm() <= tolerance:
        point = mean
        for _ in range(_NEWTON_STEPS):
            if (step := _newton_step(system, point, rest)) is None:
                return None
            point = point - step
            if not step.norm() > 1e-11 * x.norm(dim=1).max():
                break
        else:
            return None
    near = (point - mean).norm() <= 3 * (x - mean).norm(dim=1).max()
    return point[0] if near else None


def _newton_step(system: System, point: Tensor, rest: Tensor | None) -> Tensor | None:
    if not isinstance(system, SparseSystem):
        if point.shape[1] > MOST_DENSE:
            return None
        slope = jacobian(lambda x: system.f(x, for_each(rest, x)), point[0])
        return torch.linalg.solve_ex(slope, system.f(point, rest)[0]).result
    x = point[0].numpy()
    try:
        with np.errstate(all="ignore"):
            factors = Factors(system.linearization(x), system.constraint)
            return torch.from_numpy(factors.solve(system.A @ x + system.nonlinear_at(x)))
    except (InputError, np.linalg.LinAlgError):  # Newton's method has left the states at which all is finite.
        return None


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor, left: Tensor | None = None) -> Tensor:
    """The Jacobian at `point` (n,) of a function that takes batches; or its product with the rows `left`."""
    rows = torch.eye(function(point[None]).shape[1]).to(point) if left is None else left
    blocks = (pull_back(function, point.repeat(len(block), 1), block, "f or g") for block in rows.split(256))
    return torch.cat(list(blocks)).nan_to_num(0, 0, 0)


def for_each(u: Tensor | None, x: Tensor) -> Tensor | None:
    """One input (1, m), for each of the states x."""
    return None if u is None else u.expand(len(x), -1)
