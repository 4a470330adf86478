"""Levenberg-Marquardt on manifolds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from biortho.errors import InputError
from biortho.optim.base import Group, NonFiniteGradientError, Stabilizing, all_finite, require_nonnegative
from biortho.optim.lm_damping import DampingRule, StoppingRule
from biortho.optim.lm_solvers import ConjugateGradients, Direct, Jacobian, Solver, flat_residuals
from biortho.optim.product import Point, Product

NormalEquations = Callable[[], tuple[Any, Any]]

# "auto" forms the Jacobian up to this many parameters and this many entries.
_MOST_DIRECT_PARAMETERS, _MOST_DIRECT_ENTRIES = 1000, 2**25
_SHARED_OPTIONS = ("damping", "solver", "max_iter", "cg_iterations", "scaled")
_DAMPING, _STOPPING = DampingRule(), StoppingRule()


class RiemannianLM(Stabilizing):
    """Levenberg-Marquardt, which minimizes a sum of squares ‖r‖², for any mix of plain and geoopt parameters.

    An iteration finds the tangent vector ξ that minimizes ‖r + Jξ‖² + λ‖r‖²‖Dξ‖² in the manifolds' own
    metric, and retracts along it (Absil, Mahony and Sepulchre, 2008, section 8.4). If ‖r‖ does not fall, or
    is not finite, the step is rejected and λ grows. The factor ‖r‖² is from Yamashita and Fukushima (2001).

    D holds the largest norm that each column of J has had (Marquardt, 1963; Moré, 1978), so the steps do not
    depend on the units of the parameters. A parameter on a manifold has one such norm for all its entries.

    Args:
        params: parameters or groups of them. Groups may differ only in `lr`.
        lr: a factor on the step.
        damping: the first λ‖r‖², as a share of the curvature along the first gradient.
        solver: "direct" forms J and factorizes JᵀJ. "cg" runs conjugate gradients on products with J and Jᵀ,
            in the memory of a few gradients. "auto" is direct up to 1,000 parameters, if J fits in 256 MB.
        max_iter: iterations in each call of `step`.
        cg_iterations: the most that "cg" takes for one step.
        scaled: False takes D = I. That suits weights of like size of which many matter little, as in a
            network, since D would let those take long steps.

    Example:
        >>> t = torch.linspace(0, 1000, 40)
        >>> counts = 2e6 * torch.exp(-3e-3 * t)
        >>> p = torch.nn.Parameter(torch.tensor([1e6, 1e-3]))
        >>> optimizer = RiemannianLM([p], max_iter=100)
        >>> _ = optimizer.step(lambda: p[0] * torch.exp(-p[1] * t) - counts)
        >>> optimizer.converged, f"{p[0]:.3g} {p[1]:.3g}"
        (True, '2e+06 0.003')
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        damping: float = 1e-3,
        solver: str = "auto",
        max_iter: int = 1,
        cg_iterations: int = 100,
        *,
        scaled: bool = True,
    ) -> None:
        shared = dict(zip(_SHARED_OPTIONS, (damping, solver, max_iter, cg_iterations, scaled), strict=True))
        super().__init__(params, {"lr": lr, **shared})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in (self.defaults, *self.param_groups):
            group.setdefault("scaled", False)  # A λ that was saved without this option belongs to D = I.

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
        """Whether the last iteration was at a minimum: no step lowers ‖r‖, and the gradient is rounding."""
        return self._progress.get("converged", False)

    @property
    def stalled(self) -> bool:
        """Whether the last iteration found no step that lowers ‖r‖, although the gradient promises one.

        The residuals may be noisy, have a kink, or not be finite nearby, or the Jacobian may be wrong.
        """
        return self._progress.get("stalled", False)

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
            if self.converged or self.stalled:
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
        if not rates or loss == 0:
            self._progress.update(loss=loss, converged=True, stalled=False)
            return
        space = Product(list(rates))
        start = space.read()
        solver = self._solver(space, start, present, residuals, normal_equations)
        rate = space.flatten(
            [torch.full_like(p, r + r * 1j if p.is_complex() else r) for p, r in rates.items()]
        )
        epsilon = max(torch.finfo(tensor.dtype).eps for tensor in (present, *rates))
        self._progress.update(self._descend(_Search(space, start, solver, rate, residuals, loss, epsilon)))

    def _descend(self, search: "_Search") -> dict[str, Any]:
        """Take a step if there is one, and return the new state."""
        options, progress = self.param_groups[0], self._progress
        norms = search.solver.column_norms() if options["scaled"] else torch.ones_like(search.rate).double()
        largest = norms
        if options["scaled"] and len(progress.get("scale", ())) == len(norms):
            largest = norms.maximum(progress["scale"].to(norms))
        scale = _positive(largest)
        damping = progress.get("lambda") or options["damping"] * search.solver.slope(scale)[1] / search.loss
        found = search.run(damping, scale, thorough=False)
        if found is None:
            # Damping and scales from elsewhere may hide a long, flat way down. So begin anew, undamped.
            largest = norms
            found = search.run(_DAMPING.least, _positive(norms), thorough=True)
        if found is None:
            converged = search.at_minimum()
            return {"loss": search.loss, "converged": converged, "stalled": not converged}
        state: dict[str, Any] = {
            "loss": found.loss,
            "converged": False,
            "stalled": False,
            "lambda": found.damping,
        }
        if options["scaled"]:
            # `load_state_dict` converts to this type, and a resumed run should take the same steps.
            dtype = options["params"][0].real.dtype
            state["scale"] = largest.clamp(max=torch.finfo(dtype).max).to(dtype)
        return state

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


class _Found(NamedTuple):
    loss: float
    damping: float


@dataclass(frozen=True)
class _Search:
    """The trial steps of one iteration, all from `start`, where ‖r‖² is `loss`."""

    space: Product
    start: Point
    solver: Solver
    rate: Tensor
    residuals: Callable[[], Tensor]
    loss: float
    epsilon: float

    def run(self, damping: float, scale: Tensor, thorough: bool) -> _Found | None:
        """Raise the damping until a step lowers the loss. If none does, the parameters stay at `start`."""
        for _ in range(_DAMPING.most_trials):
            step, promised, curvature = self.solver.solve(damping * self.loss, scale, thorough)
            reached, end = self._trial(step)
            ratio = (self.loss - reached) / promised if promised > 0 else 1.0
            if _DAMPING.overshot(ratio):
                reached, end = min((reached, end), self._trial(step / (2 - ratio)), key=lambda pair: pair[0])
            damping = _DAMPING.updated(damping, ratio, reached < self.loss, curvature / self.loss)
            if reached < self.loss:
                self.space.write(end)
                return _Found(reached, damping)
            if promised <= self.epsilon * self.loss:
                break
        return None

    def at_minimum(self) -> bool:
        norms = self.solver.column_norms()
        squared_slope, curvature = self.solver.slope(_positive(norms))
        promised = squared_slope / curvature if curvature > 0 else 0.0
        size = float((norms * self.space.flatten(self.start)).norm())
        return _STOPPING.is_minimum(self.loss, promised, size, self.epsilon)

    def _trial(self, step: Tensor) -> tuple[float, Point]:
        end = self.space.retract(self.start, self.rate * step.to(self.rate)) if all_finite(step) else [step]
        if not all(map(all_finite, end)):
            return math.inf, self.start
        try:
            self.space.write(end)
            return _squared_norm(self.residuals()), end
        finally:
            self.space.write(self.start)


def _positive(norms: Tensor) -> Tensor:
    """An entry on which r does not depend has no gradient, so any scale keeps it in place."""
    return norms.where(norms.square() > 0, norms.max().item() or 1.0)


def _step_unit(parameter: Tensor) -> float:
    """geoopt's `Scaled` divides a step by its scale before it retracts."""
    manifold = getattr(parameter, "manifold", None)
    return float(manifold.scale) if isinstance(manifold, geoopt.Scaled) else 1.0


def _squared_norm(residuals: Tensor) -> float:
    return float(residuals.detach().double().square().sum())
