"""Limited-memory BFGS on manifolds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.optim.base import (
    Group,
    NonFiniteGradientError,
    all_finite,
    require_finite_gradients,
    require_nonnegative,
)
from biortho.optim.line_search import Trial, strong_wolfe
from biortho.optim.product import Point, Product


class RiemannianLBFGS(torch.optim.Optimizer):
    """`torch.optim.LBFGS` for any mix of plain and geoopt manifold parameters, in one group.

    The remembered steps and gradient changes travel with the point. Unlike in torch, the strong Wolfe
    line search is the default; `line_search_fn=None` takes steps of length `lr`.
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
            "max_eval": max_iter * 5 // 4 if max_eval is None else max_eval,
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
        require_nonnegative(options, "lr", "max_iter", "max_eval")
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
        start = space.read()
        search = _Search(space, closure, self.param_groups[0], self._load_memory(space), start, loss)
        try:
            iterations = search.run()
        except BaseException:
            space.write(start)
            raise
        space.write(search.point)
        self._store_memory(space, search.memory)
        counts = self.state[self.param_groups[0]["params"][0]]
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
        self.gradient = space.gradient(point, space.euclidean_gradient())
        self.evaluations = 1

    def run(self) -> int:
        options = self.options
        for iteration in range(options["max_iter"]):
            if self.gradient.abs().max() <= options["tolerance_grad"]:
                return iteration
            if not self._iterate() or self.evaluations >= options["max_eval"]:
                return iteration + 1
        return options["max_iter"]

    def _inner(self, first: Tensor, second: Tensor) -> float:
        return self.space.inner(self.point, first, second)

    def _iterate(self) -> bool:
        """One iteration, and whether another is worth trying."""
        direction = -self.memory.apply(self.gradient, self._inner)
        start = Trial(0.0, self.loss, self._inner(self.gradient, direction))
        length, informed = float(self.options["lr"]), bool(self.memory.curvatures)
        if not informed:
            length *= min(1.0, 1 / float(self.gradient.abs().sum()))
        if length == 0:
            return False
        trial = self._line_search(direction, start, length) if -math.inf < start.slope < 0 else start
        if trial is start:
            # The memory misled: try once more along the gradient.
            self.memory = _Memory.empty(self.gradient)
            return informed
        step = trial.length * direction
        self._advance(step, trial)
        return min(float(step.abs().max()), abs(start.loss - trial.loss)) >= self.options["tolerance_change"]

    def _line_search(self, direction: Tensor, start: Trial, length: float) -> Trial:
        if self.options["line_search_fn"] is not None:
            rounding = 4 * torch.finfo(direction.dtype).eps * abs(start.loss)
            return strong_wolfe(lambda length: self._try(direction, length), start, length, rounding)
        trial = self._try(direction, length)
        if not trial.finite:
            raise NonFiniteGradientError(
                "the loss or its gradient is not finite at the next point. No step was taken: "
                "lower lr, or use line_search_fn='strong_wolfe'."
            )
        return trial

    def _try(self, direction: Tensor, length: float) -> Trial:
        # Differentiating the retraction gives the true slope, which a transported direction does not.
        with torch.enable_grad():
            time = direction.new_tensor(length, requires_grad=True)
            curve = self.space.retract(self.point, time * direction)
            flat = self.space.flatten(curve)
        point = [part.detach() for part in curve]
        self.space.write(point)
        loss = float(self.closure())
        self.evaluations += 1
        euclidean = self.space.euclidean_gradient()
        if not all_finite(euclidean):
            return Trial(length, loss, math.nan)
        slope = float(torch.autograd.grad(flat, time, euclidean)[0])
        return Trial(length, loss, slope, (point, euclidean))

    def _advance(self, step: Tensor, trial: Trial) -> None:
        point, euclidean = trial.payload
        stacked = torch.cat([self.memory.vectors, step[None], self.gradient[None]])
        vectors = self.space.transport(self.point, point, step, stacked)
        self.point, self.loss, self.gradient = point, trial.loss, self.space.gradient(point, euclidean)
        vectors[-1] = self.gradient - vectors[-1]
        step, change = vectors[-2:]
        curvature = self._inner(step, change)
        if curvature > 1e-10 * math.sqrt(self._inner(step, step) * self._inner(change, change)) > 0:
            size = self.options["history_size"]
            self.memory = _Memory(vectors[-2 * size :], [*self.memory.curvatures, curvature][-size:])
        else:
            self.memory = _Memory(vectors[:-2], self.memory.curvatures)
