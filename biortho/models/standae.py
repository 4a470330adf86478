"""The paper's unconstrained autoencoder, for comparison."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from biortho.models.activations import gelu
from biortho.models.autoencoder import Autoencoder, seeded
from biortho.models.frozen import Step
from biortho.models.maps import Maps, Stage, multiply_then_shift

# E[gelu(z)²] + E[gelu′(z)²] for a standard normal z, in closed form.
_SECOND_MOMENTS = 2 / 3 + 7 / (6 * math.pi * math.sqrt(3))


class GeluNetwork(nn.Module):
    """Layers gelu(Ax + b) through `widths`, then a square linear map."""

    def __init__(self, widths: Sequence[int], generator: torch.Generator | None) -> None:
        super().__init__()
        self.weights = nn.ParameterList(_unit_rows(out, size, generator) for size, out in pairwise(widths))
        self.biases = nn.ParameterList(torch.zeros(out, dtype=torch.float64) for out in widths[1:])
        self.output = nn.Parameter(_unit_rows(widths[-1], widths[-1], generator))

    def stages(self) -> list[Stage]:
        stages: list[Stage] = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            stages += [multiply_then_shift(weight.T, bias), gelu]
        return [*stages, multiply_then_shift(self.output.T, self.output.new_zeros(()))]

    def steps(self, part: str) -> list[Step]:
        steps: list[Step] = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            steps += [(part, "multiply", weight.T), (part, "add", bias), (part, "gelu", bias.new_zeros(()))]
        return [*steps, (part, "multiply", self.output.T)]


class StandAE(Autoencoder):
    """A fully connected GeLU autoencoder. It is not a projection: encode(decode(z)) differs from z.

    Each row of a weight matrix starts uniformly on a sphere, whose radius balances the variances of
    activations and gradients. Biases start at zero.

    Args:
        widths: layer widths from the state size to the latent size. They must not grow.
        seed: fixes the start, and leaves torch's generator alone.
        dtype, device: of the parameters. The dtype must be real.

    Raises:
        InputError: if the widths grow, or are not whole numbers.
    """

    def __init__(
        self,
        widths: Sequence[int],
        *,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(widths, dtype, device)
        generator = seeded(seed)
        self.encoder = GeluNetwork(self.widths, generator).to(self.center)
        self.decoder = GeluNetwork(self.widths[::-1], generator).to(self.center)

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        return Maps(self.encoder.stages(), self.decoder.stages(), self.widths[0], self.widths[-1])

    def _steps(self) -> list[Step]:
        return self._in_units(self.encoder.steps("encode") + self.decoder.steps("decode"))


def _unit_rows(rows: int, columns: int, generator: torch.Generator | None) -> Tensor:
    matrix = torch.randn(rows, columns, generator=generator, dtype=torch.float64)
    return matrix / (matrix.norm(dim=1, keepdim=True) * math.sqrt(_SECOND_MOMENTS))
