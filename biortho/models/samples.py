"""The table of samples that a loss averages over."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds.arrays import without_loss


@dataclass(frozen=True)
class Samples:
    """States, and whatever else a loss needs at each. Every tensor has one row per sample.

    Attributes:
        x: states, (samples, n).
        weight: the weight of each sample's error, (samples,); one if absent.
        velocity, velocity_weight: for RVP, dx/dt and the weight of its error.
        gradient: for GAP, a gradient of future outputs at x.
        u, q: the system's inputs, and the parameters of the model's biases.
        group: this many consecutive samples, such as a trajectory, always enter a batch together.
    """

    x: Tensor
    weight: Tensor | None = None
    velocity: Tensor | None = None
    velocity_weight: Tensor | None = None
    gradient: Tensor | None = None
    u: Tensor | None = None
    q: Tensor | None = None
    group: int = 1

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Tensor | slice) -> "Samples":
        return self._mapped(lambda tensor: tensor[index])

    def to(self, dtype: torch.dtype, device: torch.device | str | None = None) -> "Samples":
        """The samples in this precision. Real tensors stay real, and complex ones need a complex dtype."""

        def converted(values: Tensor) -> Tensor:
            tensor = torch.as_tensor(values).detach()
            return without_loss(tensor, dtype if tensor.is_complex() else dtype.to_real(), "the data").to(
                device
            )

        return self._mapped(converted)

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "group"}
        return {name: value for name, value in values.items() if value is not None}

    def check(self, state_size: int) -> None:
        """Raise an `InputError` unless the samples are finite, complete and of this state size."""
        if self.x.ndim != 2 or self.x.shape[1] != state_size:
            raise InputError(f"the states must have shape (samples, {state_size}), got {tuple(self.x.shape)}")
        if not len(self):
            raise InputError("the data is empty: there are no samples")
        if self.group < 1 or len(self) % self.group:
            raise InputError(f"{len(self)} samples do not divide into groups of {self.group}")
        shapes = dict.fromkeys(("velocity", "gradient"), self.x.shape)
        shapes |= dict.fromkeys(("weight", "velocity_weight"), self.x.shape[:1])
        for name, tensor in self.tensors().items():
            expected = shapes.get(name, (len(self), *tensor.shape[-1:]))
            if tensor.shape != expected:
                raise InputError(f"{name} must have shape {tuple(expected)}, got {tuple(tensor.shape)}")
            if not (finite := tensor.isfinite()).all():
                raise InputError(f"{name} is NaN or infinite in sample {int((~finite).nonzero()[0, 0])}")

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Samples":
        return replace(self, group=self.group, **{k: function(v) for k, v in self.tensors().items()})
