"""More trajectories, simulated from starts between and a little beyond the given ones.

A model can fit a dozen trajectories and fail between them, which a few validation trajectories may not show.
"""

from collections.abc import Callable

import numpy as np
import torch

from biortho.coordinates.pod import principal_axes
from biortho.reduction.equations.full_model import FullModel
from biortho.reduction.equations.records import Record

# Taken in turn. A tiny start shows whether the model has made a stable equilibrium unstable.
_FAR, _NEAR, _TINY = (0.9, 1.2), (0.2, 0.9), (0.01, 0.03)
_REACH = _FAR, _NEAR, _FAR, _TINY, _FAR, _NEAR, _NEAR
_FARTHEST = 10  # A trajectory that goes so many times farther than the data is left out.
_DRAWS = 16  # Mixtures, of which the one farthest from all starts of its size is taken.
_THINNEST = 0.1  # Directions in which the starts vary less than this share are not stretched to the full.


def neighbours(
    full: FullModel, given: list[Record], center: np.ndarray, count: int, seed: int, stop: Callable[[], bool]
) -> list[Record]:
    """Up to `count` trajectories of the full model. `stop` is asked before each batch of them."""
    random, steps = np.random.default_rng(seed), min(len(record.u) for record in given)
    offsets = np.stack([record.x[0] for record in given]) - center
    distances = np.concatenate([np.linalg.norm(record.x - center, axis=1) for record in given])
    # Data that keep away from the center, as on a limit cycle, call for no starts near it.
    least = min(distances.min() / (np.linalg.norm(offsets, axis=1).max() or 1.0), _FAR[0])
    mixtures, reaches = _mixtures(offsets, count, least, random)
    inputs = np.stack([record.u[:steps] for record in given])
    found, batch = [], count if full.call_seconds else 1
    for part in np.split(np.arange(count), range(batch, count, max(batch, 1))):
        if not len(part) or stop():
            break
        u = np.stack([_inputs(inputs, mixtures[k], k % 4 > 0, random) for k in part])
        try:
            x = full.follow(center + reaches[part, None] * mixtures[part] @ offsets, u)
        except (
            ArithmeticError,
            RuntimeError,
            ValueError,
        ):  # The user's code may refuse a state beyond the data.
            continue
        for states, own in zip(x, u, strict=True):
            bounded = np.linalg.norm(states - center, axis=1).max() <= _FARTHEST * distances.max()
            if bounded and full.system.g(torch.from_numpy(states)).any():
                found.append(Record(states, own))
    return found


def _mixtures(
    offsets: np.ndarray, count: int, least: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weights (count, K) of two given starts each, and factors (count,) on those mixtures.

    Sizes are measured in the ellipsoid that the given starts fill. Each direction between them gets starts as
    large as the largest given, so that large impulses of a few phases lead to large ones of all phases.
    """
    total, each = len(offsets), np.eye(len(offsets))
    values, axes = principal_axes(offsets, min(total, 32))
    points = offsets @ axes / np.maximum(values, _THINNEST * values[0] + 1e-300)
    radii = np.linalg.norm(points, axis=1) + 1e-150
    taken, mixtures, reaches = list(points), np.zeros((count, total)), np.zeros(count)
    for k in range(count):
        (first, second), share = random.integers(total, size=(2, _DRAWS)), random.random((_DRAWS, 1))
        weights = (1 - share) * each[first] + share * each[second]
        drawn = weights @ points
        # Opposite starts may cancel, and what is left of them must not be blown up.
        lengths = np.maximum(np.linalg.norm(drawn, axis=1), 0.3 * weights @ radii)
        factors = max(random.uniform(*_REACH[k % len(_REACH)]), least) * radii.max() / lengths
        drawn *= factors[:, None]
        best = np.linalg.norm(drawn[:, None] - np.array(taken), axis=2).min(1).argmax()
        taken.append(drawn[best])
        mixtures[k], reaches[k] = weights[best], factors[best]
    return mixtures, reaches


def _inputs(
    given: np.ndarray, mixture: np.ndarray, shuffled: bool, random: np.random.Generator
) -> np.ndarray:
    """The same mixture of the given inputs (K, steps, 3, m), or each from another run and another time."""
    if not shuffled or not np.diff(given, axis=1).any():
        return np.tensordot(mixture, given, 1)
    count, steps, _, channels = given.shape
    signals = []
    for channel in range(channels):
        signal = given[random.integers(count), ..., channel]
        there_and_back = np.r_[signal, signal[::-1, ::-1]]  # It repeats without a jump.
        signals.append(np.roll(there_and_back, random.integers(2 * steps), 0)[:steps])
    return np.stack(signals, -1)
