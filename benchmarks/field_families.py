"""Families of fields with two to four parameters, for the benchmarks of `fit` and of the sensors.

Each takes points of the unit cube, (count, p). It returns their fields (count, n), or runs (count, times, n).
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.integrate import solve_ivp

TIMES = np.linspace(0, 1, 25)
LINE = np.linspace(0, 1, 200)
SIDE = 32
X, Y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2))


def blob(q: np.ndarray) -> np.ndarray:
    """A narrow blob anywhere in a square."""
    a, b = 0.15 + 0.7 * q.T[..., None]
    return np.exp(-((X - a) ** 2 + (Y - b) ** 2) / (2 * 0.04**2))


def pulse(q: np.ndarray) -> np.ndarray:
    """A narrow pulse of any position and width."""
    position, width = q.T[..., None]
    return np.exp(-(((LINE - 0.15 - 0.7 * position) / (0.015 + 0.025 * width)) ** 2))


def front(q: np.ndarray) -> np.ndarray:
    """A front across a square, of any position, angle and thickness."""
    position, angle, thickness = q.T[..., None]
    along = (X - 0.5) * np.cos(1.2 * angle) + (Y - 0.5) * np.sin(1.2 * angle)
    return np.tanh((along - 0.6 * (position - 0.5)) / (0.04 + 0.04 * thickness))


def plume(q: np.ndarray) -> np.ndarray:
    """Runs in which a puff drifts and spreads in a square, with any direction and speed of the wind."""
    angle, speed = q.T[..., None, None]
    t = TIMES[:, None]
    reach, variance = (0.4 + 0.3 * speed) * t, 0.05**2 * (1 + t)
    squares = (X - 0.15 - reach * np.cos(1.5 * angle)) ** 2 + (Y - 0.15 - reach * np.sin(1.5 * angle)) ** 2
    return np.exp(-squares / (2 * variance)) / (1 + t)


def drift(q: np.ndarray) -> np.ndarray:
    """Runs in which a pulse drifts and spreads on a line, with any speed and width."""
    speed, width = q.T[..., None, None]
    t = TIMES[:, None]
    offsets = (LINE - 0.15 - (0.3 + 0.4 * speed) * t) / (0.04 + 0.04 * width)
    return np.exp(-(offsets**2) / (1 + t)) / np.sqrt(1 + t)


def burgers(q: np.ndarray) -> np.ndarray:
    """Runs of Burgers' equation on a circle, with any viscosity and height of the first bump."""
    x, k = np.arange(128) / 128, 2j * np.pi * np.arange(65)
    viscosity, start = 0.004 * 3 ** q[:, :1], (0.5 + 0.5 * q[:, 1:]) * np.exp(-(((x - 0.3) / 0.1) ** 2))

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        u = flat.reshape(start.shape)
        return np.fft.irfft(viscosity * k**2 * np.fft.rfft(u) - k * np.fft.rfft(u**2 / 2)).ravel()

    flat = solve_ivp(rate, (0, 0.8), start.ravel(), t_eval=0.8 * TIMES, rtol=1e-9, atol=1e-11).y
    return flat.reshape(*start.shape, -1).transpose(0, 2, 1)


def blocks(q: np.ndarray) -> np.ndarray:
    """The steady temperature of a heated plate whose quarters have conductivities from 0.1 to 1."""
    quarter = 2 * (X > 0.5) + (Y > 0.5)
    return np.array([_steady((0.1 + 0.9 * own)[quarter], (0, 0), np.ones_like(X)) for own in q])


def stack(q: np.ndarray) -> np.ndarray:
    """The steady smoke of a stack at any height, with any diffusivity and direction of the wind."""
    fields = []
    for height, diffusivity, angle in q:
        source = np.exp(-((X - 0.2) ** 2 + (Y - 0.3 - 0.3 * height) ** 2) / 0.01)
        wind = np.cos(angle - 0.5), np.sin(angle - 0.5)
        fields.append(_steady(np.full_like(X, 0.02 * 10**diffusivity), wind, source))
    return np.array(fields)


def _steady(conductivity: np.ndarray, wind: tuple[float, float], source: np.ndarray) -> np.ndarray:
    """Finite differences for wind · ∇u − ∇ · (conductivity ∇u) = source, with u = 0 around the square."""
    eye = scipy.sparse.eye_array(SIDE)
    step = scipy.sparse.eye_array(SIDE + 1, SIDE) - scipy.sparse.eye_array(SIDE + 1, SIDE, k=-1)
    matrix = scipy.sparse.csr_array((SIDE**2, SIDE**2))
    for difference, speed in zip(
        (scipy.sparse.kron(eye, step), scipy.sparse.kron(step, eye)), wind, strict=True
    ):
        mean = abs(difference) / 2
        faces = scipy.sparse.diags_array(mean @ conductivity)
        matrix += SIDE**2 * difference.T @ faces @ difference + SIDE * speed * mean.T @ difference
    return scipy.sparse.linalg.spsolve(matrix.tocsc(), source)


# Each family, and the number of its parameters.
SIZES = {blob: 2, pulse: 2, front: 3, plume: 2, drift: 2, burgers: 2, blocks: 4, stack: 3}
FAMILIES = {family.__name__: (family, size) for family, size in SIZES.items()}


def sample(name: str, count: int, seed: int, margin: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Random parameters, at least `margin` inside the cube, and their fields or runs."""
    family, size = FAMILIES[name]
    q = np.random.default_rng(seed).uniform(margin, 1 - margin, (count, size))
    return q, family(q)
