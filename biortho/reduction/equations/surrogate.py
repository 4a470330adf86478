"""A small network that stands for a projected f which is no polynomial.

Where f is local, its projection is a sum of terms that each vary along few directions: the rows of the basis
at a point of the mesh. So the units look along gradients of single entries of f, and their sum is fitted.
"""

from collections.abc import Callable

import numpy as np

from biortho.rom.monomials import Monomials

Function = Callable[[np.ndarray], np.ndarray]

SAMPLES = 2400
_PROBES, _DIRECTIONS, _UNITS_PER_DIRECTION = 8, 40, 4  # Their product is the number of units to choose from.
_TOLERANCE = 1e-4  # Of the part of f that is not linear.
_RIDGE = 1e-10


def around(data: np.ndarray, latent: int, width: int, random: np.random.Generator) -> np.ndarray:
    """Points where a model may decode to, about `data` (N, width + m) of coordinates and inputs."""
    points = data[random.integers(len(data), size=SAMPLES)]
    sizes = np.linalg.norm(points[:, :width], axis=1, keepdims=True)
    sizes /= np.sqrt(np.square(sizes).mean())
    spread = data.std(0)
    spread[width:] = np.where(spread[width:], spread[width:], 1)
    points[:, latent:width] *= random.uniform(0, 1.2, (SAMPLES, 1))
    points[:, :width] *= random.uniform(0.8, 1.2, (SAMPLES, 1))
    return points + 0.15 * np.maximum(sizes, 0.05) * spread * random.standard_normal(points.shape)


def candidate_units(
    local: Function, importance: np.ndarray, points: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Inner weights (any, d + 1), for `local`, which takes points (B, d) to entries (B, n) of f."""
    spread = points.std(0)
    nudges = np.vstack([np.zeros(len(spread)), np.diag(1e-4 * spread)])

    def slopes(point: np.ndarray) -> np.ndarray:
        values = local(point + nudges)
        return np.nan_to_num(values[1:] - values[0], posinf=0, neginf=0).T

    typical, directions = slopes(points.mean(0)), []
    for point in points[:_PROBES]:
        bends = slopes(point) - typical
        odds = importance * np.linalg.norm(bends, axis=1)
        if odds.any():
            directions.append(bends[random.choice(len(odds), _DIRECTIONS, p=odds / odds.sum())] / spread)
    axes = np.repeat(np.concatenate(directions or [np.diag(1 / spread)]), _UNITS_PER_DIRECTION, 0)
    along = points @ axes.T
    low, extent = along.min(0), np.ptp(along, axis=0)
    middles = low + extent * random.uniform(-0.1, 1.1, len(axes))
    gains = np.exp(random.uniform(np.log(1.5), np.log(8), len(axes))) / extent
    return gains[:, None] * np.c_[axes, -middles]


def fit_units(
    points: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    monomials: Monomials,
    inner: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The best few of the units `inner`, the outer weights (c, M + H), and the relative error that is left.

    Units are added one by one, each lowering the least-squares error most (orthogonal least squares).
    """
    polynomial, targets = monomials(points) * weights[:, None], values * weights[:, None]
    units = np.tanh(points @ inner[:, :-1].T + inner[:, -1]) * weights[:, None]
    basis = np.linalg.qr(polynomial).Q
    linear = basis[:, : points.shape[1] + 1]
    curved = np.square(targets - linear @ (linear.T @ targets)).sum() + 1e-300
    rest, missed = (part - basis @ (basis.T @ part) for part in (units, targets))
    chosen = _greedy_columns(rest, missed, most, _TOLERANCE**2 * curved)
    gram = rest[:, chosen].T @ rest[:, chosen] + _RIDGE * np.diag(np.square(units[:, chosen]).sum(0))
    outer = np.linalg.solve(gram, rest[:, chosen].T @ missed)
    left, scales = targets - units[:, chosen] @ outer, np.linalg.norm(polynomial, axis=0)
    coefficients = np.linalg.lstsq(polynomial / scales, left)[0] / scales[:, None]
    error = np.sqrt(np.square(left - polynomial @ coefficients).sum() / curved)
    return inner[chosen], np.r_[coefficients, outer].T, float(error)


def _greedy_columns(columns: np.ndarray, targets: np.ndarray, most: int, enough: float) -> list[int]:
    squares, moments, left = np.square(columns).sum(0), columns.T @ targets, np.square(targets).sum()
    floor, factors = 1e-9 * squares + 1e-300, np.zeros((0, len(squares)))
    chosen: list[int] = []
    while len(chosen) < most and left > enough:
        gains = np.where(squares > floor, np.square(moments).sum(1) / np.maximum(squares, floor), 0)
        if not gains[best := int(gains.argmax())]:
            break
        root = np.sqrt(squares[best])
        factor = (columns[:, best] @ columns - factors[:, best] @ factors) / root
        moments -= np.outer(factor, moments[best] / root)
        squares, factors, left = squares - factor**2, np.vstack([factors, factor]), left - gains[best]
        chosen.append(best)
    return chosen
