"""The full-order model dx/dt = f(x, u), y = g(x)."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from biortho.dynamics.polynomial import Polynomial
from biortho.errors import InputError

_BATCH_HINT = "States come in batches of shape (..., n): write x[..., 0], not x[0]."


class System(ABC):
    """A dynamical system dx/dt = f(x, u) with outputs y = g(x).

    Subclass it and write `f` in torch, for batches of states and in the dtype of x. Derivatives and
    adjoints come from autograd. Overriding `g` and `polynomial` is optional.
    """

    @abstractmethod
    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        """The time derivative of the state.

        Args:
            x: states (..., n).
            u: inputs (..., m), or None if there are none.

        Returns:
            dx/dt, with the shape and dtype of x.
        """

    def g(self, x: Tensor) -> Tensor:
        """The outputs (..., outputs) at states x (..., n). By default the whole state."""
        return x

    def polynomial(self) -> Polynomial | None:
        """The coefficients of `f`, if it is a polynomial: the compiled kernels can then run it."""
        return None

    @property
    def observes_state(self) -> bool:
        """Whether the output is the whole state, that is, `g` is not overridden."""
        return getattr(self.g, "__func__", None) is System.g


@torch.no_grad()
def check_system(system: System, x: Tensor, u: Tensor | None) -> None:
    """Try `f` and `g` on a few of the states x (K, n), with inputs u (K, m) or None.

    Raises:
        InputError: if `system` is no `System`, or `f` or `g` fails or returns a wrong shape or dtype.
    """
    if not isinstance(system, System):
        raise InputError(f"Expected an instance of a subclass of System, got {system!r}.")
    # A batch whose size is neither 1 nor n, so that mixed-up axes cannot pass by coincidence.
    picks = torch.arange(3 if x.shape[-1] == 2 else 2, device=x.device) % len(x)
    x, u = x[picks], None if u is None else u[picks]
    name = type(system).__name__
    inputs = "u = None" if u is None else f"u of shape {tuple(u.shape)}"

    velocity = _call(lambda: system.f(x, u), f"{name}.f", x, f" and {inputs}")
    if velocity.shape != x.shape:
        raise InputError(
            f"{name}.f returned shape {tuple(velocity.shape)} for x of shape {tuple(x.shape)}; "
            f"the two must agree. {_BATCH_HINT} Join components with torch.stack(..., dim=-1)."
        )
    output = _call(lambda: system.g(x), f"{name}.g", x, "")
    if output.ndim != 2 or len(output) != len(x):
        raise InputError(
            f"{name}.g returned shape {tuple(output.shape)} for x of shape {tuple(x.shape)}; "
            f"expected ({len(x)}, outputs). A single output keeps its axis, as in x[..., :1]."
        )


def _call(function: Callable[[], object], name: str, x: Tensor, inputs: str) -> Tensor:
    try:
        result = function()
    except InputError as error:
        raise InputError(f"{name} failed for x of shape {tuple(x.shape)}{inputs}: {error}") from error
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed for x of shape {tuple(x.shape)}{inputs}: {error}. {_BATCH_HINT}"
        ) from error
    if not isinstance(result, Tensor):
        raise InputError(f"{name} must return a torch tensor, got {type(result).__name__}.")
    if result.dtype != x.dtype:
        raise InputError(
            f"{name} returned {result.dtype} for states in {x.dtype}. Convert its constants with .to(x)."
        )
    return result
