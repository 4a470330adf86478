"""Trained models as lists of plain tensors, for inference and for export."""

import copy
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from biortho.errors import InputError
from biortho.models.activations import hyperbola
from biortho.models.radial import Float64Buffers, radial, squared_distances, viewed

# The map that it belongs to ("encode", "decode", "rest" or "kernel"), an operation, and its constants.
# "rest" computes what the inner layers decode from zero, where that depends on the parameters q.
# "kernel" computes, in float64, the amplitudes of the modes that a closed decoder adds.
Step = tuple[str, str, Tensor]

_MAPS = ("forward", "encode", "decode", "pair", "offset", "maps", "_normalized_maps")


def freeze(module: nn.Module) -> nn.Module:
    """A copy for inference, in which each autoencoder and `BiorthogonalLinear` holds only plain tensors.

    Π, the subspaces and a mass matrix are folded into those tensors, so the copy only adds, multiplies and
    applies activations. It goes through `torch.export`, ONNX and TorchScript.

    Args:
        module: a model or layer of this package, in either method, or any network that contains some.

    Returns:
        The copy, in evaluation mode. Frozen parts have `forward`, `encode` and `decode`, which take tensors
        of shape (..., size) in the model's dtype, and `q` where the model depends on parameters.

    Raises:
        InputError: if a part is of a subclass that computes other maps than its base.
    """
    replacements: dict[int, Any] = {}

    def visit(part: nn.Module) -> None:
        if isinstance(part, Freezable):
            replacements[id(part)] = Frozen(part._checked_steps())
        else:
            for child in part.children():
                visit(child)

    visit(module)
    return copy.deepcopy(module, replacements).eval()


class Freezable(nn.Module):
    """A module that can list its maps as steps. `torch.jit.script` compiles them at the present weights."""

    if TYPE_CHECKING:
        _snapshot: list[Step]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        properties = [name for name in dir(cls) if isinstance(getattr(cls, name, None), property)]
        setattr(cls, "__jit_unused_properties__", properties)  # noqa: B010

    def __prepare_scriptable__(self) -> "Freezable":
        # A frozen copy cannot be returned: torch would put it in this module's place in its parent.
        hidden = vars(self).keys() - vars(nn.Module()).keys() - {"_snapshot"}
        vars(self).update(_snapshot=self._checked_steps(), __jit_ignored_attributes__=sorted(hidden))
        return self

    def _steps(self) -> list[Step]:
        raise InputError(f"a {type(self).__name__} cannot be frozen")

    @torch.no_grad()
    def _checked_steps(self) -> list[Step]:
        base = next(kind for kind in type(self).__mro__ if "_steps" in vars(kind))
        steps = self._steps()
        for name in _MAPS:
            if getattr(type(self), name, None) is not getattr(base, name, None):
                raise InputError(
                    f"{type(self).__name__} overrides {name}, which a frozen {base.__name__} would ignore. "
                    f"Hold the {base.__name__} as a submodule instead"
                )
        contiguous = torch.contiguous_format
        return [(part, kind, values.detach().clone(memory_format=contiguous)) for part, kind, values in steps]


class Frozen(nn.Module):
    """What `freeze` makes of one model or layer."""

    def __init__(self, steps: list[Step]) -> None:
        super().__init__()
        self.steps: Any = nn.ModuleList(
            (_KernelConstants if step[0] == "kernel" else _Constants)(*step) for step in steps
        )

    def forward(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        return self.decode(self.encode(x, q), q)

    def encode(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        return run(self._listed(), "encode", x, q)

    def decode(self, z: Tensor, q: Tensor | None = None) -> Tensor:
        return run(self._listed(), "decode", z, q)

    def _listed(self) -> list[tuple[str, str, Tensor]]:
        steps: list[tuple[str, str, Tensor]] = []
        for step in self.steps:
            steps.append((step.part, step.kind, step.values))
        return steps


class _Constants(nn.Module):
    def __init__(self, part: str, kind: str, values: Tensor) -> None:
        super().__init__()
        self.part, self.kind = part, kind
        self.register_buffer("values", values)

    def extra_repr(self) -> str:
        return f"{self.part}: {self.kind} {tuple(self.get_buffer('values').shape)}"


class _KernelConstants(_Constants, Float64Buffers):
    pass


def run(steps: list[tuple[str, str, Tensor]], wanted: str, x: Tensor, q: Tensor | None) -> Tensor:
    rest, amplitudes = x, x
    for part, kind, values in steps:
        if part == "rest":
            rest = _apply(kind, values, rest, q, rest)
        elif part == "kernel" and wanted == "decode":
            amplitudes = _apply(kind, values, amplitudes.double(), q, rest)
        elif part == wanted and kind == "add_fibre":
            # The layers take their columns from the last on.
            x = x + amplitudes[..., -values.shape[0] :].to(x.dtype) @ values
            amplitudes = amplitudes[..., : -values.shape[0]]
        elif part == wanted:
            x = _apply(kind, values, x, q, rest)
    return x


def _apply(kind: str, values: Tensor, x: Tensor, q: Tensor | None, rest: Tensor) -> Tensor:
    if kind == "start":
        return values
    if kind == "multiply":
        return x @ values
    if kind == "scale":
        return x * values
    if kind == "add":
        return x + values
    if kind == "add_rest":
        return x + values * rest
    if kind == "add_q":
        if q is None:
            raise InputError("this model needs parameters q")
        return x + q @ values
    if kind == "hyperbola":
        return hyperbola(x, values[0], values[1], values[2], values[3], values[4])[0]
    if kind == "gelu":
        return nn.functional.gelu(x)
    if kind == "view":
        return viewed(x, values)
    if kind == "pin":
        return x - x[..., :1] * values
    return radial(kind, squared_distances(x, values))
