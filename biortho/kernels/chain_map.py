"""A chain of layers as a function of arrays."""

import numpy as np

from biortho.kernels.matrices import zeros
from biortho.kernels.network import Chain, Features, Tape, tile_width
from biortho.kernels.program import Program


class ChainMap:
    def __init__(self, chain: Chain, rest: Chain) -> None:
        self._chain, self._rest = chain, rest
        self._passes: dict[tuple[int, bool, bool], tuple[tuple[Program, Program], Tape, np.ndarray]] = {}

    def apply(
        self, points: np.ndarray, gradient: np.ndarray | None = None, parameters: np.ndarray | None = None
    ) -> np.ndarray:
        """The images of `points`: (1, samples, size), or (2, samples, size) with tangents.

        Given the images' `gradient`, it returns that of the points, and adds to the layers' gradients.
        """
        parts, count, _ = points.shape
        # Rounding up keeps the number of recorded passes small.
        key = 1 << (count - 1).bit_length(), parts == 2, gradient is not None
        if key not in self._passes:
            self._passes[key] = self._record(*key, 0 if parameters is None else parameters.shape[1])
        (forward, backward), tape, q = self._passes[key]
        found = (
            (tape.outputs, tape.output_tangents)
            if gradient is None
            else (tape.by_inputs, tape.by_input_tangents)
        )
        result, width = np.empty((parts, count, len(found[0])), points.dtype), q.shape[1]
        for start in range(0, count, width):
            tile = slice(start, start + width)
            _fill((tape.inputs, tape.input_tangents), points[:, tile])
            if parameters is not None:
                _fill((q,), parameters[None, tile])
            forward.run()
            if gradient is not None:
                _fill((tape.by_outputs, tape.by_output_tangents), gradient[:, tile])
                backward.run()
            for part, rows in zip(result[:, tile], found, strict=False):
                part[:] = rows[:, : len(part)].T
        return result

    def _record(
        self, count: int, tangents: bool, reverse: bool, parameters: int
    ) -> tuple[tuple[Program, Program], Tape, np.ndarray]:
        q = zeros((parameters, tile_width(self._chain, count, 1 + tangents)), self._chain[0].weights.dtype)
        features = Features(q, self._rest)
        tape = Tape(self._chain, features, None, features.zeros(self._chain[0].inputs) if tangents else None)
        with Program() as forward:
            features.forward()
            tape.forward(tangents)
        with Program() as backward:
            if reverse:
                tape.backward(tangents, to_inputs=True)
                features.backward()
        return (forward, backward), tape, q


def _fill(targets: tuple[np.ndarray, ...], parts: np.ndarray) -> None:
    for target, part in zip(targets, parts, strict=False):
        target[:, : len(part)] = part.T
        target[:, len(part) :] = 0
