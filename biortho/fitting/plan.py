"""The defaults of `fit`: widths, the modes to train in, and recipes. docs/fitting.md explains them."""

import math

import numpy as np

from biortho.training.recipe import Recipe

# Eight layers at the paper's π/8 can magnify rounding a thousandfold, which is too much for float32.
ALPHA = math.pi / 12
_INNER_LAYERS = 6
_SPARE_WIDTH = 8
_GAIN = 1000
_STEPS = {"adam": 15_000, "sgd": 15_000, "lbfgs": 1_000}
_RATES = {"adam": (0.015, 0.03), "sgd": (0.1, 0.05), "lbfgs": (1.0,)}


def widest_default(state_size: int, latent: int) -> int:
    return min(state_size, max(24, 2 * latent))


def choose_widths(pod_errors: np.ndarray, state_size: int, latent: int) -> tuple[int, ...]:
    """An outer layer so wide that POD of that size is a thousand times better than at the latent size.

    Every decoded state lies in an affine space of the outer width, so that POD error bounds the model's.
    Further in, depth buys more than width.
    """
    widest = widest_default(state_size, latent)
    inner = min(widest, latent + _SPARE_WIDTH)
    enough = np.flatnonzero(pod_errors <= pod_errors[latent] / _GAIN)
    outer = min(widest, max(int(enough[0]) if len(enough) else widest, inner))
    return (state_size, outer, *[inner] * _INNER_LAYERS, latent)


def mode_count(state_size: int, outer_width: int) -> int:
    """The modes whose coordinates a model trains in. Those beyond its width let the outer layer turn."""
    return min(state_size, 2 * outer_width)


def choose_recipe(optimizer: str = "adam", steps: int | None = None, member: int = 0) -> Recipe:
    """The recipe of an ensemble's `member`. Members take the learning rates in turn."""
    Recipe(optimizer=optimizer)  # Names the choices if this is none of them.
    rates = _RATES[optimizer]
    return Recipe(
        steps=_STEPS[optimizer] if steps is None else steps,
        rate=rates[member % len(rates)],
        outer_rate=0.5,
        batch_size=128,
        optimizer=optimizer,
        warmup=0,
        decay=0.8,
        betas=(0.95, 0.99),
        eps=1e-12,
        second_moment="entrywise",
    )
