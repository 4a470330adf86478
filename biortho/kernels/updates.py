"""One optimizer step of all the parameters of a model."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from biortho.kernels.matrices import combine, dot, stacked, zeros
from biortho.kernels.operations import operation
from biortho.kernels.pair_steps import PairStep
from biortho.kernels.parameters import Parameter
from biortho.kernels.products import add_product, multiply
from biortho.kernels.program import Cell, when
from biortho.kernels.rules import Adam, Muon, adam, inverse_roots, muon_momentum
from biortho.kernels.steps import Clock


class Settings(NamedTuple):
    """`rule` is for pairs on the manifold. On anything else, "scalar" is Adam's usual entrywise rule."""

    rule: Literal["sgd", "scalar", "entrywise", "oblique", "muon"]
    betas: tuple[float, float]
    clip: float
    muon: Muon  # its scale is the factor on rate · √rows


def check_and_clip(factors: Mapping[Parameter, float], settings: Settings, clock: Clock) -> None:
    """Set the clock's `failed` unless the loss and the gradient are finite; else count the step."""
    squares, factor = Cell(), Cell()
    gradients = [stacked(parameter.gradient) for parameter in factors]
    for index, gradient in enumerate(gradients):
        dot(squares, gradient, gradient, 1.0, squares if index else 0.0)
    _judge_gradient(clock.failed, clock.count, factor, squares, clock.loss, settings.clip)
    with when(factor):
        for gradient in gradients:
            combine(gradient, factor, gradient, 0.0, gradient)


def update(factors: Mapping[Parameter, float], settings: Settings, clock: Clock) -> None:
    """Step each parameter, at the clock's rate times its factor."""
    for parameter, factor in factors.items():
        by_adam = Adam(*settings.betas, factor * clock.adam_scale, clock.adam_eps)
        length = -factor * settings.muon.scale * math.sqrt(parameter.value.shape[1])  # type: ignore[operator]
        by_muon = settings.muon._replace(scale=length * clock.rate)
        value, gradient, mean = (stacked(a) for a in (parameter.value, parameter.gradient, parameter.mean))
        if parameter.kind == "pair":
            _update_pair(parameter, settings, -factor * clock.rate, by_adam, by_muon)
        elif settings.rule == "sgd":
            combine(mean, settings.betas[0], mean, 1.0, gradient)
            combine(value, 1.0, value, -factor * clock.rate, mean)
        elif settings.rule == "muon" and parameter.kind == "matrices":
            _update_matrices(parameter, by_muon)
        else:
            adam(value, 1.0, gradient, mean, stacked(parameter.square), value[:0], *by_adam)


def _update_pair(
    parameter: Parameter, settings: Settings, descent: Cell, by_adam: Adam, by_muon: Muon
) -> None:
    step, beta1 = (
        PairStep(parameter.value, parameter.gradient, parameter.mean, parameter.spaces),
        settings.betas[0],
    )
    if settings.rule == "muon":
        step.muon(by_muon)
    elif settings.rule == "oblique":
        step.oblique_adam(parameter.square, None, by_adam)
    else:
        step.measure(with_length=settings.rule == "scalar")
    if settings.rule == "entrywise":
        step.entrywise_adam(parameter.square, None, by_adam)
    elif settings.rule == "scalar":
        scale, mean_square = Cell(), 1 / parameter.value.size * step.squares
        _share_second_moment(scale, parameter.shared_square, mean_square, *by_adam[1:])
        step.momentum(1 - beta1, beta1, scale)
    elif settings.rule == "sgd":
        step.momentum(1.0, beta1, descent)
    step.retraction.shorten()
    step.retraction.finish()


def _update_matrices(parameter: Parameter, rule: Muon) -> None:
    count, _, r = parameter.value.shape
    grams = zeros((count, r, r), parameter.value.dtype)
    updates = [muon_momentum(*pair, rule) for pair in zip(parameter.mean, parameter.gradient, strict=True)]
    for gram, matrix in zip(grams, updates, strict=True):
        multiply(gram, matrix.T, matrix)
    for value, matrix, root in zip(parameter.value, updates, inverse_roots(grams, rule), strict=True):
        add_product(value, matrix, root, rule.scale)


@operation
def _judge_gradient(
    failed: Cell, count: Cell, factor: Cell, squares: float, loss: float, clip: float
) -> None:
    """`factor` is zero unless the gradient is to be clipped."""
    failed[0] = not math.isfinite(squares + loss)
    count[0] += 1 - failed[0]
    ratio = clip / (math.sqrt(squares) + 1e-6)
    factor[0] = ratio if ratio < 1 else 0.0


@operation
def _share_second_moment(
    out: Cell, square: Cell, mean_square: float, beta2: float, scale: float, eps: float
) -> None:
    square[0] = beta2 * square[0] + (1 - beta2) * mean_square
    out[0] = scale / (math.sqrt(square[0]) + eps)
