"""The defaults of `fit`: widths, the modes to train in, and recipes. docs/fitting.md explains them."""

import numpy as np

from biortho.training.recipe import Recipe

MEMBERS = 4
_HIDDEN_LAYERS = 4
_GAIN = 1000
_STEPS = {"adam": 20_000, "sgd": 20_000, "lbfgs": 2_000}
_RATES = {"adam": (1e-2, 3e-3), "sgd": (0.1, 0.03), "lbfgs": (1.0,)}


def widest_default(state_size: int, latent: int) -> int:
    return min(state_size, max(24, 2 * latent))


def choose_widths(pod_errors: np.ndarray, state_size: int, latent: int) -> tuple[int, ...]:
    """Hidden layers so wide that POD of that size is a thousand times better than at the latent size.

    Every decoded state lies in an affine space of the outer width, so that POD error bounds the model's.
    """
    widest = widest_default(state_size, latent)
    enough = np.flatnonzero(pod_errors <= pod_errors[latent] / _GAIN)
    width = min(widest, max(int(enough[0]) if len(enough) else widest, latent + 8))
    return (state_size, *[width] * _HIDDEN_LAYERS, latent)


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
        outer_rate=0.1,
        batch_size=128,
        optimizer=optimizer,
        warmup=0,
        decay=0.8,
    )
