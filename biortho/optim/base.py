"""What the optimizers share: checks that come before any change, and the loop over parameters."""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds.arrays import epsilon
from biortho.manifolds.drift import mark_on_manifold
from biortho.optim.foreign import tangent_part
from biortho.optim.moves import has_numpy_view, manifold_of

Group = dict[str, Any]

# Up to this many entries NumPy's cheaper call wins, and its BLAS starts no threads.
_SMALL = 10_000


class NonFiniteGradientError(FloatingPointError, RuntimeError, ValueError):
    """A gradient holds NaN or infinity. Parameters and optimizer state are as before the step.

    It is also a RuntimeError, as from torch's `clip_grad_norm_`, and a ValueError, as other bad input is.
    """


def all_finite(tensor: Tensor) -> bool:
    values = tensor.coalesce().values() if tensor.is_sparse else tensor
    # A sum is one pass with no temporary. Only when it overflows is each entry looked at.
    if values.numel() <= _SMALL and has_numpy_view(values):
        array = values.numpy(force=True)
        total = np.vdot(array, array)
    else:
        total = values.sum().item()
    return cmath.isfinite(total) or bool(values.isfinite().all())


def require_finite_gradients(groups: list[Group]) -> None:
    for group_index, group in enumerate(groups):
        for index, parameter in enumerate(group["params"]):
            if parameter.grad is not None and not all_finite(parameter.grad):
                name = repr(group["param_names"][index]) if "param_names" in group else index
                raise NonFiniteGradientError(
                    f"the gradient of parameter {name} in group {group_index}, of shape "
                    f"{tuple(parameter.shape)}, is not finite (NaN or infinity). No step was taken."
                )


def require_nonnegative(group: Group, *names: str) -> None:
    for name in names:
        if not 0 <= group[name] < float("inf"):
            raise InputError(f"{name} must be finite and at least 0, but got {group[name]}")


def _follow_conversion(state: dict[str, Any], parameter: Tensor) -> None:
    """The model may have changed its type or device since the last step."""
    moment = state.get("exp_avg", state.get("momentum_buffer"))
    if moment is not None and (moment.dtype != parameter.dtype or moment.device != parameter.device):
        for name, value in state.items():
            if name != "step" and isinstance(value, Tensor):
                state[name] = value.to(parameter)


class Stabilizing(torch.optim.Optimizer):
    """An optimizer that can bring its parameters back to their manifolds."""

    # The entry of a parameter's state that is a tangent vector.
    _momentum_name: str | None = None
    _constrained: tuple[Tensor, ...] = ()

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._constrained += tuple(p for p in self.param_groups[-1]["params"] if manifold_of(p) is not None)

    def stabilize(self) -> None:
        """Project every parameter on its manifold, and its momentum on the tangent space, as in geoopt."""
        for group in self.param_groups:
            self.stabilize_group(group)

    def stabilize_group(self, group: Group) -> None:
        """`stabilize` for one of `param_groups`."""
        for parameter in group["params"]:
            if manifold_of(parameter) is not None:
                self._stabilize(parameter)

    @torch.no_grad()
    def _stabilize(self, parameter: Any) -> None:
        parameter.copy_(parameter.manifold.projx(parameter))
        mark_on_manifold(parameter)
        state = self.state.get(parameter, {})
        _follow_conversion(state, parameter)
        momentum = state.get(self._momentum_name)
        if momentum is not None and self._has_tangent_momentum(parameter):
            momentum.copy_(tangent_part(parameter.manifold, parameter, momentum))

    def _has_tangent_momentum(self, parameter: Tensor) -> bool:
        return True

    def _require_manifolds(self) -> None:
        for parameter in self._constrained:
            if not hasattr(parameter, "manifold"):
                raise InputError(
                    f"a parameter of shape {tuple(parameter.shape)} has lost its manifold, as happens to "
                    "geoopt's parameters under torch's set_swap_module_params_on_conversion. Convert or "
                    "load the module first, and then make the ManifoldParameter and the optimizer."
                )

    @torch.no_grad()
    def _return_to_manifold(self) -> None:
        """A search that only accepts a lower loss could stay for ever at a start off the manifold."""
        self._require_manifolds()
        for parameter in (p for group in self.param_groups for p in group["params"] if p.requires_grad):
            if (manifold := manifold_of(parameter)) is not None and all_finite(parameter):
                shift = (manifold.projx(parameter) - parameter).abs().max()
                if shift > min(epsilon(parameter) ** 0.5, 1e-5) * parameter.abs().max():
                    self._stabilize(parameter)


class FirstOrderOptimizer(Stabilizing, ABC):
    """Hands plain parameters to torch's own update, and steps the others on their manifolds."""

    @abstractmethod
    def _check_options(self, group: Group) -> None: ...

    @abstractmethod
    def _step_plain(self, parameters: list[Tensor], group: Group) -> None: ...

    @abstractmethod
    def _step_on_manifold(self, parameter: Tensor, group: Group) -> None: ...

    def add_param_group(self, param_group: Group) -> None:
        options = self.defaults | param_group if isinstance(param_group, dict) else self.defaults
        require_nonnegative(options, "lr", "weight_decay")
        for name in ("capturable", "differentiable"):
            if options.get(name):
                raise InputError(f"{name}=True is not supported: a step checks and branches on values")
        if options["stabilize"] is not None and options["stabilize"] < 1:
            raise InputError(f"stabilize must be None or at least 1, but got {options['stabilize']}")
        self._check_options(options)
        super().add_param_group(param_group)
        if options.get("lazy") and (
            tables := [p for p in self.param_groups[-1]["params"] if _batch_axes(p) > 1]
        ):
            self.param_groups.pop()
            raise InputError(
                f"with lazy=True a table of points should be matrix valued, one point a row, but shape "
                f"{tuple(tables[0].shape)} has several axes of points. Reshape it, or give it its own group"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            # These are the groups of geoopt's sparse optimizers.
            if "stabilize" in group and "weight_decay" not in group:
                group.update(lazy=True, weight_decay=0)
            # A checkpoint of torch's or geoopt's optimizer lacks this package's options.
            for name, default in self.defaults.items():
                group.setdefault(name, default)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what `closure` returned. Gradients are left as they are.

        Raises:
            NonFiniteGradientError: if a gradient holds NaN or infinity. Nothing has changed then.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._require_manifolds()
            require_finite_gradients(self.param_groups)
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def _step_group(self, group: Group) -> None:
        plain = []
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            _follow_conversion(self.state.get(parameter, {}), parameter)
            manifold = manifold_of(parameter)
            if group.get("lazy") and parameter.grad.is_sparse and _batch_axes(parameter):
                self._step_rows(parameter, parameter.grad.coalesce(), group)
            elif manifold is None:
                plain.append(parameter)
            else:
                self._step_on_manifold(parameter, group)
            if manifold is not None:
                state = self.state[parameter]
                state["step"] = int(state.get("step", 0)) + 1
                if group["stabilize"] and state["step"] % group["stabilize"] == 0:
                    self._stabilize(parameter)
        if plain:
            self._step_plain(plain, group)
        if group["stabilize"]:
            self._stabilize_idle(group)

    def _stabilize_idle(self, group: Group) -> None:
        """As in geoopt, `stabilize` also reaches parameters without a gradient, by the group's own count."""
        group["step"] = group.get("step", 0) + 1
        if group["step"] % group["stabilize"] == 0:
            for parameter in group["params"]:
                if parameter.grad is None and parameter.requires_grad and manifold_of(parameter) is not None:
                    self._stabilize(parameter)

    def _step_rows(self, parameter: Tensor, gradient: Tensor, group: Group) -> None:
        """Step the rows that a sparse gradient names, as a parameter of their own."""
        rows, state = gradient.indices()[0].unique(), self.state[parameter]
        if not len(rows):
            return
        part: Any = parameter[rows]
        part.grad, part.manifold = gradient.index_select(0, rows).to_dense(), manifold_of(parameter)
        self.state[part] = {name: value if name == "step" else value[rows] for name, value in state.items()}
        try:
            if part.manifold is None:
                self._step_plain([part], group)
            else:
                self._step_on_manifold(part, group)
        finally:
            stepped = self.state.pop(part)
        parameter[rows] = part
        for name, value in stepped.items():
            if name == "step":
                state[name] = value
                continue
            if name not in state:
                state[name] = value.new_zeros(len(parameter), *value.shape[1:])
            state[name][rows] = value.to(state[name].dtype)


def _batch_axes(parameter: Tensor) -> int:
    """How many leading axes count points. The rows of a plain tensor are its points."""
    manifold = manifold_of(parameter)
    return min(parameter.ndim, 1) if manifold is None else parameter.ndim - manifold.ndim
