"""Radial kernels as functions of the squared distance, and sums of them."""

from collections.abc import Callable, Mapping
from typing import Self

import torch
from torch import Tensor, nn

from biortho.errors import InputError

# A stored model names its kernel by the place in this list.
KERNELS = ("gaussian", "inverse_multiquadric", "matern")
_BLOCK_ENTRIES = 2**22


def radial(kind: str, squares: Tensor) -> Tensor:
    """κ at the squared distances s = d²: exp(−s), 1/√(1 + s), or Matérn's (1 + d + s/3)·exp(−d)."""
    if kind == "gaussian":
        # Subnormal numbers would slow every product that follows.
        return torch.exp(-squares.clamp(max=150.0))
    if kind == "inverse_multiquadric":
        return 1 / torch.sqrt(1 + squares)
    # The offset changes no digit of κ, and keeps its derivatives finite at a centre.
    distances = torch.sqrt(squares + 1e-16).clamp(max=150.0)
    return (1 + distances + distances * distances / 3) * torch.exp(-distances)


def radial_slope(kind: str, squares: Tensor, values: Tensor) -> Tensor:
    """dκ/ds, given κ's `values`."""
    if kind == "gaussian":
        return -values
    if kind == "inverse_multiquadric":
        return -0.5 * values**3
    distances = torch.sqrt(squares + 1e-16)
    return -values * (1 + distances) / (6 + 6 * distances + 2 * squares)


def viewed(points: Tensor, homography: Tensor) -> Tensor:
    """The first entries of (z, 1)·homography, divided by the last. Far from the data the map is affine."""
    mapped = points @ homography[:-1] + homography[-1]
    return mapped[..., :-1] / _bounded(mapped[..., -1:])


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    """From points (..., r) to centres (M, r), as (..., M). Differences, unlike products, do not cancel."""
    squares = (points[..., :1] - centres[:, 0]) ** 2
    for axis in range(1, centres.shape[1]):
        squares = squares + (points[..., axis : axis + 1] - centres[:, axis]) ** 2
    return squares


class Float64Buffers(nn.Module):
    """A module whose buffers follow it to another device, but keep their dtype."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        return super()._apply(moved, recurse)


class KernelSum(Float64Buffers):
    """f(z) = Σᵢ (κᵢ − κ₀·pinsᵢ)·coefficientsᵢ, where κᵢ = κ(‖viewed(z, homography) − centresᵢ‖²).

    The terms are large and cancel, so they are summed in float64 whatever the dtype of z.

    Attributes:
        kind: one of `KERNELS`.
        homography, centres, coefficients: shapes (r + 1, s + 1), (M, s) and (M, k).
        pins: (M,). Zeros; or, where centre 0 is that of z = 0, κ from there to each centre, so that f(0) = 0.
    """

    homography: Tensor
    centres: Tensor
    pins: Tensor
    coefficients: Tensor

    def __init__(
        self, kernel: Tensor, homography: Tensor, centres: Tensor, pins: Tensor, coefficients: Tensor
    ) -> None:
        super().__init__()
        if int(kernel) not in range(len(KERNELS)):
            raise InputError(f"there is no kernel number {int(kernel)}")
        count = len(coefficients)
        shapes = (homography.ndim, coefficients.ndim, centres.shape, pins.shape)
        if shapes != (2, 2, (count, homography.shape[-1] - 1), (count,)):
            raise InputError("the kernel's homography, centres, pins and coefficients do not fit each other")
        self.kind = KERNELS[int(kernel)]
        self.register_buffer("kernel", kernel.detach().to(torch.int64, copy=True))
        arrays = {"homography": homography, "centres": centres, "pins": pins, "coefficients": coefficients}
        for name, values in arrays.items():
            self.register_buffer(name, values.detach().to(torch.float64, copy=True).contiguous())

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], prefix: str) -> "KernelSum":
        """The sum whose `state_dict` stands in `state` after `prefix`."""
        return cls(
            *(state[prefix + name] for name in ("kernel", "homography", "centres", "pins", "coefficients"))
        )

    @torch.jit.unused
    def forward(self, z: Tensor) -> Tensor:
        """Points (..., r) to values (..., k)."""
        rows = max(1, _BLOCK_ENTRIES // len(self.centres))
        if torch.compiler.is_compiling() or z.numel() <= rows * z.shape[-1]:
            return self.tangent(z, None)[0]
        blocks = z.reshape(-1, z.shape[-1]).split(rows)
        return torch.cat([self.tangent(block, None)[0] for block in blocks]).reshape(*z.shape[:-1], -1)

    def tangent(self, z: Tensor, w: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """f(z), and its derivative there applied to w."""
        points = viewed(z.double(), self.homography)
        squares = squared_distances(points, self.centres)
        values = radial(self.kind, squares)
        if w is None:
            return self._summed(values).to(z.dtype), None
        moves = _viewed_tangent(z.double(), w.double(), self.homography)
        rates = 2 * ((points * moves).sum(-1, keepdim=True) - moves @ self.centres.mT)
        changes = radial_slope(self.kind, squares, values) * rates
        return self._summed(values).to(z.dtype), self._summed(changes).to(z.dtype)

    def extra_repr(self) -> str:
        return f"{self.kind}, {len(self.centres)} centres"

    def _summed(self, values: Tensor) -> Tensor:
        return (values - values[..., :1] * self.pins) @ self.coefficients


def _bounded(divisor: Tensor) -> Tensor:
    """The divisor is one on average over the data. Its bounds remove the pole, and let the kernel fade."""
    return divisor.clamp(0.02, 8.0)


def _viewed_tangent(z: Tensor, w: Tensor, homography: Tensor) -> Tensor:
    mapped, moves = z @ homography[:-1] + homography[-1], w @ homography[:-1]
    divisor = _bounded(mapped[..., -1:])
    change = torch.where(divisor == mapped[..., -1:], moves[..., -1:], 0.0)
    return (moves[..., :-1] - mapped[..., :-1] * change / divisor) / divisor
