"""Forward and backward passes of a chain of layers over a tile of samples, with or without tangents.

ProjAE and StandAE are both such chains. A matrix here has one row per unit and one column per sample.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from biortho.kernels.activations import chain_rule
from biortho.kernels.matrices import clear, copy, multiply_entries, zeros
from biortho.kernels.products import add_inner, add_product, gate_product, multiply
from biortho.kernels.simd import VECTOR_BYTES

_TAPE_BYTES = 800_000
_WIDEST_TILE = 50
# It takes values, slopes, tangents and bends, as in activations.py.
Activation = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


class Layer(NamedTuple):
    """activation(weights · [inputs; 1; features]). The columns after the inputs' thus make the bias."""

    weights: np.ndarray
    gradient: np.ndarray
    inputs: int
    activation: Activation | None
    features: Literal["parameters", "rest"] = "parameters"


Chain = Sequence[Layer]


def tile_width(chain: Chain, samples: int, copies: int) -> int:
    """The samples in a tile: so few that `copies` tapes stay in the cache, and the last is nearly full."""
    lanes = VECTOR_BYTES // chain[0].weights.itemsize
    units = chain[0].inputs + sum(2 * len(layer.weights) for layer in chain)
    vectors, most = -(-samples // lanes), _TAPE_BYTES // (copies * units * VECTOR_BYTES)
    widths = [w for w in range(1, min(max(most, 5), _WIDEST_TILE) + 1) if w < 6 or 0 in (w % 4, w % 5)]
    # Starting a tile's loops costs about as much as one more vector.
    return lanes * min(widths, key=lambda width: -(-vectors // width) * (width + 1))


class Features:
    """What biases depend on: the parameters q, and with an equilibrium the chain `rest` at zero."""

    def __init__(self, parameters: np.ndarray, rest: Chain) -> None:
        self.width, self.dtype, self.rows = parameters.shape[1], parameters.dtype, {"parameters": parameters}
        self._rest = Tape(rest, self) if rest else None
        if self._rest:
            self.rows["rest"], self.by_rest = self._rest.outputs, self._rest.by_outputs

    def zeros(self, rows: int) -> np.ndarray:
        return zeros((rows, self.width), self.dtype)

    def forward(self) -> None:
        if self._rest:
            self._rest.forward()
            clear(self.by_rest)

    def backward(self) -> None:
        if self._rest:
            self._rest.backward()


class Tape:
    """The memory of a chain's passes.

    A caller fills `inputs`, goes `forward`, fills `by_outputs` with the gradient, and goes `backward`.

    Args:
        first: memory for the inputs, with room after them for the first layer's 1 and features.
        first_tangents: memory for the inputs' tangents. Without it the tape has no tangents.
    """

    def __init__(
        self,
        chain: Chain,
        features: Features,
        first: np.ndarray | None = None,
        first_tangents: np.ndarray | None = None,
    ) -> None:
        self._chain, self._features, new = chain, features, features.zeros
        sizes = [chain[0].inputs, *(len(layer.weights) for layer in chain)]
        self._blocks = [new(layer.weights.shape[1]) for layer in chain] + [new(sizes[-1])]
        self._blocks[0] = self._blocks[0] if first is None else first
        for layer, block in zip(chain, self._blocks, strict=False):
            block[layer.inputs] = 1
        self._values = [block[:size] for block, size in zip(self._blocks, sizes, strict=True)]
        # On the way back, these two become the gradients before each activation.
        self._slopes = [new(size) for size in sizes]
        moving = [0 if first_tangents is None else size for size in sizes]
        self._bends, self._tangents = [new(size) for size in moving], [new(size) for size in moving]
        self._tangents[0] = self._tangents[0] if first_tangents is None else first_tangents
        self._scratch = new(max(sizes)), new(max(moving))

        self.inputs, self.outputs = self._values[0], self._values[-1]
        self.input_tangents, self.output_tangents = self._tangents[0], self._tangents[-1]
        self.by_inputs, self.by_input_tangents = self._slopes[0], self._bends[0]
        self.by_outputs, self.by_output_tangents = self._arriving(len(chain))

    def forward(self, tangents: bool = False) -> None:
        for k, layer in enumerate(self._chain, 1):
            block, carried = self._blocks[k - 1], self._tangents[k][: None if tangents else 0]
            if len(block) > layer.inputs + 1:
                copy(block[layer.inputs + 1 :], self._features.rows[layer.features])
            multiply(self._values[k], layer.weights, block)
            if tangents:
                multiply(carried, layer.weights[:, : layer.inputs], self._tangents[k - 1])
            if layer.activation:
                layer.activation(self._values[k], self._slopes[k], carried, self._bends[k])

    def backward(self, tangents: bool = False, to_inputs: bool = False) -> None:
        """Add to the layers' gradients; with `to_inputs`, also write `by_inputs` and its tangents."""
        if self._chain[-1].activation and not tangents:
            multiply_entries(self._slopes[-1], self._slopes[-1], self.by_outputs)
        for k, layer in reversed(list(enumerate(self._chain, 1))):
            delta, turn, back = self._slopes[k], self._bends[k], layer.weights[:, : layer.inputs].T
            if tangents:
                if layer.activation:
                    chain_rule(delta, turn, *self._arriving(k))
                add_inner(layer.gradient[:, : layer.inputs], turn, self._tangents[k - 1])
            add_inner(layer.gradient, delta, self._blocks[k - 1])
            if layer.features == "rest":
                add_product(self._features.by_rest, layer.weights[:, layer.inputs + 1 :].T, delta)
            by_values, by_tangents = self._arriving(k - 1)
            if k > 1 and self._chain[k - 2].activation and not tangents:
                gate_product(self._slopes[k - 1], back, delta, by_values)
            elif k > 1 or to_inputs:
                multiply(by_values, back, delta)
                if tangents:
                    multiply(by_tangents, back, turn)

    def _arriving(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Where the gradients at the values and tangents after layer k are written."""
        slopes, bends = self._slopes[k], self._bends[k]
        if k and self._chain[k - 1].activation:
            return self._scratch[0][: len(slopes)], self._scratch[1][: len(bends)]
        return slopes, bends
