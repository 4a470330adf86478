"""What the optimizers share: checks that come before any change, and the loop over parameters."""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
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


class FirstOrderOptimizer(torch.optim.Optimizer, ABC):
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A checkpoint of torch's optimizer lacks this package's options.
        for group in self.param_groups:
            for name, default in self.defaults.items():
                group.setdefault(name, default)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what `closure` returned. Gradients are left as they are."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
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
            if manifold is None:
                plain.append(parameter)
                continue
            self._step_on_manifold(parameter, group)
            state = self.state[parameter]
            state["step"] = int(state.get("step", 0)) + 1
            if group["stabilize"] and state["step"] % group["stabilize"] == 0:
                parameter.copy_(manifold.projx(parameter))
        if plain:
            self._step_plain(plain, group)
