"""Limited-memory BFGS on manifolds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.optim.base import (
    Group,
    NonFiniteGradientError,
    Stabilizing,
    all_finite,
    require_finite_gradients,
    require_nonnegative,
)
from biortho.optim.line_search import MAX_TRIALS, Trial, strong_wolfe
from biortho.optim.product import Point, Product


class RiemannianLBFGS(Stabilizing):
    """`torch.optim.LBFGS` for any mix of plain and geoopt manifold parameters, in one group.

    The remembered steps and gradient changes travel with the point. A start off its manifold is projected.

    The two-loop recursion and the line search follow Nocedal and Wright (2006, chapters 7 and 3), and the
    transport of the memory Huang, Gallivan and Absil (2015).

    Args:
        params: parameters, real or complex.
        lr: the first length tried in each iteration.
        max_iter: the most iterations in one call of `step`.
        max_eval: the most calls of the closure in one call of `step`, which needs two to move. None is 5/4
            of `max_iter`, but then a line search may run on to the 26th call.
        tolerance_grad, tolerance_change, history_size: as in torch.
        line_search_fn: unlike in torch, the strong Wolfe search is the default. None takes steps of `lr`.

    Raises:
        InputError: if an option is out of range, or there are several groups.
        NonFiniteGradientError: from `step`, if the loss or its gradient is not finite at the start.

    Example:
        >>> from biortho.models import BiorthogonalLinear
        >>> x, layer = torch.randn(50, 2) @ torch.randn(2, 8), BiorthogonalLinear(8, 2)
        >>> optimizer = RiemannianLBFGS(layer.parameters(), max_iter=100)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (layer(x) - x).square().mean()
        ...     loss.backward()
        ...     return loss
        >>> before = optimizer.step(closure)
        >>> bool(closure() < before / 100)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = "strong_wolfe",
    ) -> None:
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        if self.param_groups:
            raise InputError(
                "RiemannianLBFGS takes one parameter group: its search moves all parameters as one"
            )
        options = self.defaults | param_group
        require_nonnegative(options, "lr", "max_iter", *([] if options["max_eval"] is None else ["max_eval"]))
        if options["history_size"] < 1:
            raise InputError(f"history_size must be at least 1, but got {options['history_size']}")
        if options["line_search_fn"] not in (None, "strong_wolfe"):
            raise InputError(
                f"line_search_fn must be 'strong_wolfe' or None, not {options['line_search_fn']!r}"
            )
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run up to `max_iter` iterations, and return the loss from before them.

        `closure` clears the gradients, computes the loss, calls `backward` and returns the loss.
        After an exception, parameters and state are as before the call.
        """
        if closure is None:
            raise InputError("RiemannianLBFGS.step needs a closure that computes the loss and its gradients")
        self._return_to_manifold()
        closure = torch.enable_grad()(closure)
        loss, group = closure(), self.param_groups[0]
        if loss is None:
            raise InputError("the closure must return the loss")
        with torch.no_grad():
            require_finite_gradients(self.param_groups)
            if not math.isfinite(float(loss)):
                raise NonFiniteGradientError(f"the loss is not finite ({float(loss)}). No step was taken.")
            parameters = [p for p in group["params"] if p.requires_grad and p.grad is not None]
            if parameters:
                self._minimize(Product(parameters), closure, float(loss))
        return loss

    def _minimize(self, space: Product, closure: Callable[[], Any], loss: float) -> None:
        start, group = space.read(), self.param_groups[0]
        search = _Search(space, closure, group, self._load_memory(space), start, loss)
        search.longest = self.state.get(group["params"][0], {}).get("longest", math.inf)
        try:
            iterations = search.run()
        except BaseException:
            space.write(start)
            raise
        space.write(search.point)
        self._store_memory(space, search.memory)
        counts = self.state[group["params"][0]]
        counts.pop("longest", None)
        if search.longest < math.inf:
            counts["longest"] = search.longest
        counts["n_iter"] = counts.get("n_iter", 0) + iterations
        counts["func_evals"] = counts.get("func_evals", 0) + search.evaluations

    def _load_memory(self, space: Product) -> "_Memory":
        remembered = {p for p, state in self.state.items() if "memory" in state}
        # Curvature learned for another set of parameters says nothing about this one.
        if remembered != set(space.parameters):
            return _Memory.empty(space.euclidean_gradient())
        states = [self.state[parameter] for parameter in space.parameters]
        parts = [state["memory"].to(p) for state, p in zip(states, space.parameters, strict=True)]
        return _Memory(space.flatten(parts), list(states[0]["curvatures"]))

    def _store_memory(self, space: Product, memory: "_Memory") -> None:
        for state in self.state.values():
            state.pop("memory", None)
            state.pop("curvatures", None)
        if memory.curvatures:
            for parameter, part in zip(space.parameters, space.unflatten(memory.vectors), strict=True):
                self.state[parameter]["memory"] = part.clone(memory_format=torch.contiguous_format)
            self.state[space.parameters[0]]["curvatures"] = memory.curvatures


@dataclass
class _Memory:
    """Rows s₀, y₀, s₁, y₁, ... of steps and gradient changes, and each ⟨s, y⟩ from when it was made.

    Transport may change ⟨s, y⟩, even its sign. The old value keeps the inverse Hessian positive definite.
    """

    vectors: Tensor
    curvatures: list[float]

    @classmethod
    def empty(cls, like: Tensor) -> "_Memory":
        return cls(like.new_empty(0, len(like)), [])

    def apply(self, vector: Tensor, inner: Callable[[Tensor, Tensor], float]) -> Tensor:
        """The inverse Hessian times `vector`, by the two-loop recursion."""
        rows = self.vectors.unbind()
        pairs = list(zip(rows[::2], rows[1::2], self.curvatures, strict=True))
        result, weights = vector.clone(), []
        for step, change, curvature in reversed(pairs):
            weights.append(inner(step, result) / curvature)
            result.sub_(change, alpha=weights[-1])
        if pairs:
            result.mul_(self.curvatures[-1] / inner(rows[-1], rows[-1]))
        for step, change, curvature in pairs:
            result.add_(step, alpha=weights.pop() - inner(change, result) / curvature)
        return result


class _Search:
    """The iterations of one call of `step`."""

    def __init__(
        self,
        space: Product,
        closure: Callable[[], Any],
        options: Group,
        memory: _Memory,
        point: Point,
        loss: float,
    ) -> None:
        self.space, self.closure, self.options, self.memory = space, closure, options, memory
        self.point, self.loss = point, loss
        self.euclidean = space.euclidean_gradient()
        self.gradient = space.gradient(point, self.euclidean)
        self.evaluations, given = 1, options["max_eval"]
        # No iteration starts beyond the first count, and no line search goes on beyond the second.
        self.enough = options["max_iter"] * 5 // 4 if given is None else given
        self.most = max(self.enough, MAX_TRIALS) + 1 if given is None else max(given, 2)
        # Where the next line search starts, after one that ran out of evaluations before the loss fell.
        self.longest = math.inf

    def run(self) -> int:
        options = self.options
        for iteration in range(options["max_iter"]):
            if self.gradient.abs().max() <= options["tolerance_grad"]:
                return iteration
            if not self._iterate() or self.evaluations >= self.enough:
                return iteration + 1
        return options["max_iter"]

    def _inner(self, first: Tensor, second: Tensor) -> float:
        return self.space.inner(self.point, first, second)

    def _iterate(self) -> bool:
        """One iteration, and whether another is worth trying."""
        direction = self.space.tangent(self.point, -self.memory.apply(self.gradient, self._inner))
        start = Trial(0.0, self.loss, self._slope(direction))
        length, informed = float(self.options["lr"]), bool(self.memory.curvatures)
        if not informed:
            length *= min(1.0, 1 / float(self.gradient.abs().sum()))
        if length == 0:
            return False
        length, self.longest, before = min(length, self.longest), math.inf, self.evaluations
        trial = self._line_search(direction, start, length) if -math.inf < start.slope < 0 else start
        if trial is start and self.evaluations >= self.most and self.evaluations - before < MAX_TRIALS:
            shorter = length / 4 ** (self.evaluations - before)
            if -shorter * start.slope > self._rounding():
                self.longest = shorter
                return False
        if trial is start:
            # The memory misled: try once more along the gradient.
            self.memory = _Memory.empty(self.gradient)
            return informed
        step = trial.length * direction
        self._advance(step, trial)
        return min(float(step.abs().max()), abs(start.loss - trial.loss)) >= self.options["tolerance_change"]

    def _slope(self, direction: Tensor) -> float:
        if not self.space.foreign:
            return self._inner(self.gradient, direction)
        # On some of geoopt's manifolds the metric, the gradient and the retraction differ in scale.
        return self.space.curve(self.point, direction, 0.0)[1](self.euclidean)

    def _rounding(self) -> float:
        return 4 * torch.finfo(self.gradient.dtype).eps * abs(self.loss)

    def _line_search(self, direction: Tensor, start: Trial, length: float) -> Trial:
        if self.options["line_search_fn"] is not None:
            trials = min(MAX_TRIALS, self.most - self.evaluations)
            return strong_wolfe(partial(self._try, direction), start, length, self._rounding(), trials)
        trial = self._try(direction, length)
        if not trial.finite:
            raise NonFiniteGradientError(
                "the loss or its gradient is not finite at the next point. No step was taken: "
                "lower lr, or use line_search_fn='strong_wolfe'."
            )
        return trial

    def _try(self, direction: Tensor, length: float) -> Trial:
        point, slope = self.space.curve(self.point, direction, length)
        self.space.write(point)
        loss = float(self.closure())
        self.evaluations += 1
        euclidean = self.space.euclidean_gradient()
        if not all_finite(euclidean):
            return Trial(length, loss, math.nan)
        return Trial(length, loss, slope(euclidean), (point, euclidean))

    def _advance(self, step: Tensor, trial: Trial) -> None:
        point, self.euclidean = trial.payload
        stacked = torch.cat([self.memory.vectors, step[None], self.gradient[None]])
        vectors = self.space.transport(self.point, point, step, stacked)
        self.point, self.loss, self.gradient = point, trial.loss, self.space.gradient(point, self.euclidean)
        vectors[-1] = self.gradient - vectors[-1]
        step, change = vectors[-2:]
        curvature = self._inner(step, change)
        if curvature > 1e-10 * math.sqrt(self._inner(step, step) * self._inner(change, change)) > 0:
            size = self.options["history_size"]
            self.memory = _Memory(vectors[-2 * size :], [*self.memory.curvatures, curvature][-size:])
        else:
            self.memory = _Memory(vectors[:-2], self.memory.curvatures)
