"""The kernels' state in a checkpoint of format 1, turned into today's."""

from typing import Any

from torch import Tensor

from biortho.models.autoencoder import Autoencoder, biorthogonal_layers
from biortho.models.standae import StandAE


def kernel_state(state: dict[str, Any], model: Autoencoder) -> dict[str, Any]:
    """Format 1 has three flat rows: the values, first moments and second moments of all parameters."""
    flat = state["parameters"]
    blocks = _standard_blocks(flat, model) if isinstance(model, StandAE) else _pair_blocks(flat, model)
    parameters = {}
    for name, parameter in model.named_parameters():
        value, mean, square = blocks[parameter]
        # A second moment that a pair's entries share stands in the first of them.
        shared = float(square.flatten()[0])
        parameters[name] = {"value": value, "mean": mean, "square": square, "shared_square": shared}
    return {"parameters": parameters, "count": state["count"]}


def _pair_blocks(flat: Tensor, model: Autoencoder) -> dict[Any, Tensor]:
    """Each layer has Φ, Ψ and then its bias, in rows as long as the outer width rounded up to four."""
    pitch, blocks = model.widths[1] + -model.widths[1] % 4, {}
    for layer in biorthogonal_layers(model):
        n, end = layer.n, 2 * layer.n * pitch
        blocks[layer.weight] = flat[:, :end].reshape(3, 2, n, pitch)[..., : layer.r]
        blocks[layer.bias] = flat[:, end : end + n]  # type: ignore[index]
        flat = flat[:, end + n + -n % pitch :]
    return blocks


def _standard_blocks(flat: Tensor, model: StandAE) -> dict[Any, Tensor]:
    """Each layer has one row per output: its bias, then its weights."""
    blocks = {}
    for half in (model.encoder, model.decoder):
        for matrix, bias in (*zip(half.weights, half.biases, strict=True), (half.output, None)):
            end = matrix.numel() + len(matrix)
            rows, flat = flat[:, :end].reshape(3, len(matrix), -1), flat[:, end:]
            blocks[matrix], blocks[bias] = rows[..., 1:], rows[..., 0]
    return blocks
