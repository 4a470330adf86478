"""Levenberg-Marquardt on manifolds."""

import math
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.optim.base import Group, NonFiniteGradientError, Stabilizing, all_finite, require_nonnegative
from biortho.optim.lm_solvers import ConjugateGradients, Direct, Jacobian, Solver, flat_residuals
from biortho.optim.product import Point, Product

NormalEquations = Callable[[], tuple[Any, Any]]

# "auto" forms the Jacobian up to this many parameters and this many entries.
_MOST_DIRECT_PARAMETERS, _MOST_DIRECT_ENTRIES = 1000, 2**25
_MOST_TRIALS = 30
_LEAST_DAMPING = 1e-150
_SHARED_OPTIONS = ("damping", "solver", "max_iter", "cg_iterations")


class RiemannianLM(Stabilizing):
    """Levenberg-Marquardt, which minimizes a sum of squares ‖r‖², for any mix of plain and geoopt parameters.

    An iteration finds the tangent vector ξ that minimizes ‖r + Jξ‖² + λ‖r‖²‖ξ‖² in the manifolds' own metric,
    and retracts along it. If ‖r‖ does not fall, or is not finite, the step is rejected and λ grows.

    Args:
        params: parameters or groups of them. Groups may differ only in `lr`.
        lr: a factor on the step.
        damping: the first λ‖r‖², as a share of the curvature along the first gradient.
        solver: "direct" forms J and factorizes JᵀJ. "cg" runs conjugate gradients on products with J and Jᵀ,
            in the memory of a few gradients. "auto" is direct up to 1,000 parameters, if J fits in 256 MB.
        max_iter: iterations in each call of `step`.
        cg_iterations: the most that "cg" takes for one step.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        damping: float = 1e-3,
        solver: str = "auto",
        max_iter: int = 1,
        cg_iterations: int = 100,
    ) -> None:
        shared = dict(zip(_SHARED_OPTIONS, (damping, solver, max_iter, cg_iterations), strict=True))
        super().__init__(params, {"lr": lr, **shared})

    def add_param_group(self, param_group: Group) -> None:
        options = self.defaults | param_group
        require_nonnegative(options, "lr", "max_iter")
        for name in ("damping", "cg_iterations"):
            if not 0 < options[name] < math.inf:
                raise InputError(f"{name} must be positive and finite, but got {options[name]}")
        if options["solver"] not in ("auto", "direct", "cg"):
            raise InputError(f"solver must be 'auto', 'direct' or 'cg', not {options['solver']!r}")
        for name in _SHARED_OPTIONS:
            if self.param_groups and options[name] != self.param_groups[0][name]:
                raise InputError(f"all groups must have the same {name}: a step moves all parameters as one")
        super().add_param_group(param_group)

    @property
    def loss(self) -> float:
        """‖r‖² after the last call of `step`."""
        return self._progress.get("loss", math.nan)

    @property
    def converged(self) -> bool:
        """Whether the last iteration found no step that lowers ‖r‖."""
        return self._progress.get("converged", False)

    @property
    def _progress(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]

    def step(self, closure: Any = None, normal_equations: NormalEquations | None = None) -> Any:
        """Run up to `max_iter` iterations, and return ‖r‖² from before them. `.grad` is left alone.

        Args:
            closure: returns the residuals r as one tensor, real or complex. It does not call `backward`.
            normal_equations: returns JᵀJ (N, N) and Jᵀr (N,) at the present parameters, in place of autograd.
                N counts the entries of all parameters that require gradients, flattened in order; a complex
                entry is its real and its imaginary part. Then only the norm of the closure's tensor matters.

        Raises:
            NonFiniteGradientError: if r or J is not finite at the present parameters. After any exception,
                parameters and state are as after the last whole iteration.
        """
        if closure is None:
            raise InputError("RiemannianLM.step needs a closure that returns the residuals")

        def residuals() -> Tensor:
            # A closure may differentiate within, as the residual of a differential equation does.
            with torch.set_grad_enabled(normal_equations is None):
                return flat_residuals(closure())

        self._return_to_manifold()
        present = residuals()
        before = present.detach().square().sum()
        for iteration in range(self.param_groups[0]["max_iter"]):
            self._iterate(residuals() if iteration else present, residuals, normal_equations)
            if self.converged:
                break
        return before

    @torch.no_grad()
    def _iterate(
        self, present: Tensor, residuals: Callable[[], Tensor], normal_equations: NormalEquations | None
    ) -> None:
        loss = _squared_norm(present)
        if not math.isfinite(loss):
            raise NonFiniteGradientError("the residuals are not finite (NaN or infinity). No step was taken.")
        rates = {
            p: float(g["lr"]) * _step_unit(p)
            for g in self.param_groups
            for p in g["params"]
            if p.requires_grad
        }
        outcome = None
        if rates and loss > torch.finfo(present.dtype).tiny:
            space = Product(list(rates))
            start = space.read()
            solver = self._solver(space, start, present, residuals, normal_equations)
            rate = space.flatten(
                [torch.full_like(p, r + r * 1j if p.is_complex() else r) for p, r in rates.items()]
            )
            rounding = torch.finfo(present.dtype).eps
            outcome = self._search(space, start, solver, rate, residuals, loss, rounding)
        self._progress.update({"loss": loss, "converged": True} if outcome is None else outcome)

    def _solver(
        self,
        space: Product,
        start: Point,
        present: Tensor,
        residuals: Callable[[], Tensor],
        normal_equations: NormalEquations | None,
    ) -> Solver:
        if normal_equations is not None:
            return Direct(space, start, *normal_equations())
        options, jacobian = self.param_groups[0], Jacobian(space, present)
        rows, columns = jacobian.shape
        few = columns <= _MOST_DIRECT_PARAMETERS and rows * columns <= _MOST_DIRECT_ENTRIES
        if options["solver"] == "direct" or (options["solver"] == "auto" and few):
            return Direct(space, start, *jacobian.normal_equations())
        return ConjugateGradients(space, start, jacobian, residuals, options["cg_iterations"])

    def _search(
        self,
        space: Product,
        start: Point,
        solver: Solver,
        rate: Tensor,
        residuals: Callable[[], Tensor],
        loss: float,
        rounding: float,
    ) -> dict[str, Any] | None:
        """Raise the damping until a step lowers the loss. If none does, the parameters stay at `start`."""
        damping = self._progress.get("lambda") or self.param_groups[0]["damping"] * solver.curvature() / loss
        if not damping > 0:
            return None

        def trial(step: Tensor) -> tuple[float, Point]:
            end = space.retract(start, rate * step.to(rate)) if all_finite(step) else [step]
            if not all(map(all_finite, end)):
                return math.inf, start
            try:
                space.write(end)
                return _squared_norm(residuals()), end
            finally:
                space.write(start)

        for _ in range(_MOST_TRIALS):
            step, promised, curvature = solver.solve(damping * loss)
            reached, end = trial(step)
            kept = (loss - reached) / promised if promised > 0 else 1.0
            if -1 < kept < 0.4:  # It overshot. A parabola through the two losses tells by how much.
                reached, end = min((reached, end), trial(step / (2 - kept)), key=lambda pair: pair[0])
            if kept > 0.25:
                damping = max(damping / (10 if abs(kept - 1) < 0.03 else 3), _LEAST_DAMPING)
            else:  # Far below the curvature along the step, damping would not shorten it.
                damping = max((2 if reached < loss else 4) * damping, 0.03 * curvature / loss)
            if reached < loss:
                space.write(end)
                return {"loss": reached, "converged": False, "lambda": damping}
            if promised <= rounding * loss:
                break
        return None


def _step_unit(parameter: Tensor) -> float:
    """geoopt's `Scaled` divides a step by its scale before it retracts."""
    manifold = getattr(parameter, "manifold", None)
    return float(manifold.scale) if isinstance(manifold, geoopt.Scaled) else 1.0


def _squared_norm(residuals: Tensor) -> float:
    return float(residuals.detach().double().square().sum())
