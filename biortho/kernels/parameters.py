"""From a model's parameters to the weights of its layers, and from the weights' gradients back."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from biortho.kernels.manifold import Subspaces
from biortho.kernels.matrices import assign, clear, combine, copy, dot, identity, solve, whole_vectors, zeros
from biortho.kernels.products import add_inner, add_product, copy_from_view, multiply
from biortho.kernels.program import Cell


@dataclass(eq=False)
class Parameter:
    """A stack of matrices, none wider than tall unless it is a vector, with its gradient and moments."""

    kind: Literal["pair", "matrices", "vector"]
    value: np.ndarray
    gradient: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    spaces: Subspaces = field(default_factory=Subspaces)
    # The one second moment of a pair, where its entries share one.
    shared_square: Cell = field(default_factory=Cell)

    @classmethod
    def of(cls, kind: Any, shape: tuple[int, int, int], dtype: Any) -> "Parameter":
        value, gradient, mean, square = (zeros(shape, dtype) for _ in range(4))
        return cls(kind, value, gradient, mean, square)


class Penalties(Protocol):
    @property
    def beta(self) -> float: ...

    @property
    def frobenius(self) -> float: ...


class PlainWeights:
    """The weights [W b] of a layer whose parameters they are."""

    def __init__(self, matrix: Parameter, bias: Parameter | None, wide: bool) -> None:
        outputs, inputs = (matrix.value[0].T if wide else matrix.value[0]).shape
        self.weights, self.gradient = (zeros((outputs, inputs + 1), matrix.value.dtype) for _ in range(2))
        self._places = [(matrix, lambda m: m[:, :-1].T if wide else m[:, :-1])]
        self._places += [(bias, lambda m: m[:, -1:].T)] if bias else []

    def assemble(self) -> None:
        for parameter, part in self._places:
            assign(part(self.weights), parameter.value[0])

    def collect(self, penalty: Cell, factors: Penalties) -> None:
        for parameter, part in self._places:
            assign(parameter.gradient[0], part(self.gradient))
        clear(self.gradient)


class PairWeights:
    """The weights of a biorthogonal layer: `decoder` is [Φ B], and `encoder` the transpose of [Ψ; −BᵀΨ].

    The bias is B times the features. B is [b S] for the parameter `bias` and its `slopes`. A layer that must
    send the rest state h to `target` has no such parameters, and B = [target −Φ].
    """

    def __init__(
        self,
        pair: Parameter,
        bias: Parameter | None,
        slopes: Parameter | None,
        target: np.ndarray | None,
        follows_rest: bool,
    ) -> None:
        (_, n, r), dtype = pair.value.shape, pair.value.dtype
        self._pair, self._bias, self._slopes, self._follows_rest = pair, bias, slopes, follows_rest
        features = 1 + (r if follows_rest else slopes.value[0].size // n if slopes else 0)
        self.decoder, self.by_decoder = (zeros((n, r + features), dtype) for _ in range(2))
        self.encoder, self.by_encoder = (zeros((n + features, r), dtype).T for _ in range(2))
        if target is not None:
            self.decoder[:, r] = target
        free = pair.kind != "pair"
        self._confined = zeros((2, n, r), dtype) if free and pair.spaces.restrict else pair.value
        self._normalization = Normalization(self._confined) if free else None
        self._phi = self._normalization.phi if self._normalization else pair.value[0]
        self._negative = zeros((n, r if follows_rest else 0), dtype)

    def assemble(self) -> None:
        (_, n, r), spaces, psi = self._confined.shape, self._pair.spaces, self._confined[1]
        if self._confined is not self._pair.value:
            for half in range(2):
                copy(self._confined[half], self._pair.value[half])
        spaces.confine(self._confined)
        if self._normalization:
            self._normalization.forward()
        assign(self.decoder[:, :r], self._phi)
        for parameter, part in self._bias_parts(self.decoder):
            assign(part, parameter.value[0])
        if self._follows_rest:
            combine(self._negative, -1.0, self._phi, 0.0, self._phi)
            assign(self.decoder[:, r + 1 :], self._negative)
        elif self._bias:
            spaces.confine_columns(self.decoder[:, r:])
        copy(self.encoder.T[:n], psi)
        multiply(self.encoder.T[n:], self.decoder[:, r:].T, psi, -1.0)

    def collect(self, penalty: Cell, factors: Penalties) -> None:
        """Empty the weights' gradients into the parameters'. Add the penalties, and their gradients."""
        (_, n, r), gradient, psi = self._confined.shape, self._pair.gradient, self._confined[1]
        by_shifts, by_biases = self.by_encoder.T[n:], self.by_decoder[:, r:]
        combine(by_shifts, -1.0, by_shifts, 0.0, by_shifts)
        add_product(gradient[1], self.decoder[:, r:], by_shifts, 1.0, 1.0, self.by_encoder.T[:n])
        add_inner(by_biases, psi, by_shifts)
        copy_from_view(gradient[0], self.by_decoder[:, :r])
        if self._follows_rest:
            assign(self._negative, by_biases[:, 1:])
            combine(gradient[0], 1.0, gradient[0], -1.0, self._negative)
        elif self._bias:
            self._pair.spaces.confine_columns(by_biases)
        for parameter, part in self._bias_parts(self.by_decoder):
            assign(parameter.gradient[0], part)
        clear(self.by_decoder)
        clear(self.by_encoder.T)
        if factors.frobenius:
            for by_factor, factor in zip(gradient, (self._phi, psi), strict=True):
                combine(by_factor, 1.0, by_factor, 2 * factors.frobenius, factor)
                dot(penalty, factor, factor, factors.frobenius, penalty)
        if self._normalization:
            self._normalization.backward(gradient, penalty, factors.beta)
        self._pair.spaces.confine(gradient)

    def _bias_parts(self, matrix: np.ndarray) -> list[tuple[Parameter, np.ndarray]]:
        r, parts = self._confined.shape[2], []
        for parameter, part in ((self._bias, matrix[:, r : r + 1].T), (self._slopes, matrix[:, r + 1 :])):
            if parameter:
                parts.append((parameter, part if part.shape == parameter.value[0].shape else part.T))
        return parts


class Normalization:
    """`phi` = ΦK with K = (ΨᵀΦ)⁻¹, the half of Π that moves, for a free pair."""

    def __init__(self, pair: np.ndarray) -> None:
        (_, n, r), dtype = pair.shape, pair.dtype
        self._pair, self.phi, self._unit = pair, zeros((n, r), dtype), identity(r, dtype)
        self._overlap, self._inverse = zeros((r, r), dtype), zeros((r, r), dtype)

    def forward(self) -> None:
        (phi, psi), r = self._pair, len(self._unit)
        pitch = whole_vectors(r, phi.dtype)
        system = zeros((r, pitch + r), phi.dtype)
        multiply(self._overlap, psi.T, phi)
        assign(system[:, :r], self._overlap)
        assign(system[:, pitch:], self._unit)
        solve(system)
        copy_from_view(self._inverse, system[:, pitch:])
        multiply(self.phi, phi, self._inverse)

    def backward(self, gradient: np.ndarray, penalty: Cell, beta: float) -> None:
        """Turn a gradient at Π(pair) into that at the pair, and add β‖M − I‖²‖K‖², with M = ΨᵀΦ, to both."""
        (phi, psi), (by_phi, by_psi), inverse = self._pair, gradient, self._inverse
        defect, inverse_t, work, by_overlap = zeros((4, *inverse.shape), phi.dtype)
        scratch, distance, size = zeros(phi.shape, phi.dtype), Cell(), Cell()
        combine(defect, 1.0, self._overlap, -1.0, self._unit)
        dot(distance, defect, defect, 1.0, 0.0)
        dot(size, inverse, inverse, 1.0, 0.0)
        dot(penalty, inverse, inverse, beta * distance, penalty)
        copy_from_view(inverse_t, inverse.T)
        # −∂/∂M = ((ΦK)ᵀ·by_phi + 2β‖M − I‖²KᵀK)Kᵀ − 2β‖K‖²(M − I)
        multiply(work, self.phi.T, by_phi)
        add_product(work, inverse_t, inverse, 2 * beta * distance)
        add_product(by_overlap, work, inverse_t, 1.0, -2 * beta * size, defect)
        copy_from_view(work, by_overlap.T)
        multiply(scratch, by_phi, inverse_t)
        add_product(by_phi, psi, by_overlap, -1.0, 1.0, scratch)
        add_product(by_psi, phi, work, -1.0)
