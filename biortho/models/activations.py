"""Entrywise activations, each with its tangent map."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from biortho.errors import InputError


@dataclass(frozen=True)
class Hyperbola:
    """The paper's σ₊, or its inverse σ₋, in a form that does not cancel near zero.

    With w = gain·x − shift, σ(x) = x·(slope + spread·(w − shift) / (√(1 + w²) + √(1 + shift²))).
    The two functions differ only in the sign of `gain`.
    """

    gain: float
    shift: float
    slope: float
    spread: float

    @classmethod
    def with_angle(cls, alpha: float) -> "Hyperbola":
        """σ₊, whose asymptotes make the angle `alpha` with the diagonal."""
        if not 0 < alpha < math.pi / 4:
            raise InputError(f"alpha must lie strictly between 0 and π/4, got {alpha}")
        sin, cos = math.sin(alpha), math.cos(alpha)
        a, b = sin**-2 - cos**-2, sin**-2 + cos**-2
        return cls(
            gain=math.sqrt(2 / a) / (sin * cos),
            shift=1 / (math.sqrt(a) * cos),
            slope=b / a,
            spread=2 / (a * sin * cos),
        )

    def inverse(self) -> "Hyperbola":
        return replace(self, gain=-self.gain)

    def constants(self) -> tuple[Any, ...]:
        """The arguments of `hyperbola` after x."""
        return self.gain, self.shift, self.slope, self.spread, math.hypot(1, self.shift)

    def __call__(self, x: Tensor, v: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        y, w, root = hyperbola(x, *self.constants())
        return y, None if v is None else v * (self.slope + self.spread * w / root)


def hyperbola(
    x: Tensor, gain: Tensor, shift: Tensor, slope: Tensor, spread: Tensor, root_at_zero: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """σ(x), w and √(1 + w²), in a form that TorchScript compiles."""
    w = gain * x - shift
    root = torch.sqrt(w * w + 1)
    return x * (slope + spread * (w - shift) / (root + root_at_zero)), w, root


def gelu(x: Tensor, v: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """x times the normal distribution function."""
    y = torch.nn.functional.gelu(x)
    if v is None:
        return y, None
    return y, v * (torch.special.ndtr(x) + x * torch.exp(-0.5 * x * x) / math.sqrt(2 * math.pi))
