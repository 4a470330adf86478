"""The defaults of `fit`: widths, the modes to train in, and recipes."""

import math
from dataclasses import replace

import numpy as np

from biortho.models.closing import MOST_MODES
from biortho.training.recipe import Recipe

# Eight layers at the paper's π/8 can magnify rounding a thousandfold, which is too much for float32.
ALPHA = math.pi / 12
_INNER_LAYERS = 6
_SPARE_WIDTH = 8
_STEPS = {"muon": 30_000, "adam": 15_000, "sgd": 15_000, "lbfgs": 1_000}
_RATES = {"muon": (0.004, 0.003), "adam": (0.015, 0.03), "sgd": (0.1, 0.05), "lbfgs": (1.0,)}
# Smooth data wants gentle bends, and data with fine detail sharp ones.
_GAINS = (2.0, 16.0, 1.0, 8.0)
_FEWEST_MODES, _BASIS_ENTRIES = 64, 2**25
# Noise has singular values that are faint and hardly fall as their number doubles. Even a shock's halve.
_FLAT, _FAINT, _ROUNDING = 1.25, 0.1, 1e-13


def widest_default(state_size: int, latent: int, optimizer: str = "adam") -> int:
    return min(state_size, max(32 if optimizer == "muon" else 24, 2 * latent))


def choose_widths(
    pod_errors: np.ndarray, state_size: int, latent: int, optimizer: str = "adam"
) -> tuple[int, ...]:
    """An outer layer so wide that POD of that size is far better than at the latent size.

    Every decoded state lies in an affine space of the outer width, so that POD error bounds the model's.
    Further in, depth buys more than width. Muon gets closer to that bound, and so has wider layers.
    """
    widest, lead = widest_default(state_size, latent, optimizer), 10_000 if optimizer == "muon" else 1000
    inner = min(widest, latent + _SPARE_WIDTH)
    enough = np.flatnonzero(pod_errors <= pod_errors[latent] / lead)
    outer = min(widest, max(int(enough[0]) if len(enough) else widest, inner))
    taper = [outer, *[max(inner, outer // 2)] * 2] if optimizer == "muon" else []
    return (state_size, outer, *taper, *[inner] * (_INNER_LAYERS - len(taper)), latent)


def choose_gain(optimizer: str, member: int = 0) -> float:
    """The `gain` of a member's start. Members take several in turn."""
    return _GAINS[member % len(_GAINS)] if optimizer == "muon" else 1.0


def mode_count(state_size: int, outer_width: int) -> int:
    """The modes whose coordinates a model trains in. Those beyond its width let the outer layer turn."""
    return min(state_size, 2 * outer_width)


def most_modes(state_size: int) -> int:
    """Those that a closed decoder may use, so that they and the model fit in memory at any state size."""
    return min(state_size, MOST_MODES, max(_FEWEST_MODES, _BASIS_ENTRIES // state_size))


def signal_modes(values: np.ndarray) -> int | None:
    """How many modes stand above rounding and noise, or None if these singular values reach neither."""
    places = np.arange((len(values) - 3) // 2)
    is_flat = (values[places] < _FLAT * values[2 * places + 4]) & (values[places] < _FAINT * values[0])
    ends = np.r_[np.flatnonzero(is_flat), np.flatnonzero(values <= _ROUNDING * values[0])]
    return int(ends.min()) if len(ends) else None


def choose_recipe(optimizer: str = "adam", steps: int | None = None, member: int = 0) -> Recipe:
    """The recipe of an ensemble's `member`. Members take the learning rates in turn."""
    Recipe(optimizer=optimizer)  # Names the choices if this is none of them.
    rates = _RATES[optimizer]
    recipe = Recipe(
        steps=_STEPS[optimizer] if steps is None else steps,
        rate=rates[member % len(rates)],
        outer_rate=0.5,
        batch_size=128,
        optimizer=optimizer,
        warmup=0,
        decay=0.8,
        betas=(0.95, 0.99),
        eps=1e-12,
    )
    if optimizer != "muon":
        return recipe
    # A shorter run wants longer steps and a shorter memory.
    rate = min(0.02, recipe.rate * (_STEPS["muon"] / recipe.steps) ** 0.45)
    return replace(recipe, rate=rate, momentum=min(0.985, max(0.9, 1 - 30 / recipe.steps)), betas=(0.9, 0.99))
