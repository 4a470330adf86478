"""A two-dimensional field for the benchmarks: two like-signed vortices that orbit each other and merge."""

import numpy as np
from scipy.fft import irfft2, rfft2


def vortex_merger(points: int = 64, count: int = 300, viscosity: float = 2e-3) -> np.ndarray:
    """Vorticity (count, points, points) of the Navier-Stokes equations on a periodic square, 0.1 apart."""
    x = np.linspace(0, 2 * np.pi, points, endpoint=False)
    ky, kx = np.fft.fftfreq(points, 1 / points)[:, None], np.fft.rfftfreq(points, 1 / points)
    squares = kx**2 + ky**2
    resolved = (np.abs(kx) < points / 3) & (np.abs(ky) < points / 3)

    def rate(vorticity: np.ndarray) -> np.ndarray:
        stream = vorticity / np.maximum(squares, 1)
        u, v, along_x, along_y = irfft2(
            1j * np.stack([ky * stream, -kx * stream, kx * vorticity, ky * vorticity])
        )
        return -rfft2(u * along_x + v * along_y) * resolved - viscosity * squares * vorticity

    start = sum(
        np.exp(-np.pi * ((x - c) ** 2 + (x[:, None] - np.pi) ** 2)) for c in (0.75 * np.pi, 1.25 * np.pi)
    )
    state, fields, dt = rfft2(2 * start), [], 0.05
    for _ in range(count):
        fields.append(irfft2(state))
        for _ in range(2):
            k1 = rate(state)
            k2 = rate(state + dt / 2 * k1)
            k3 = rate(state + dt / 2 * k2)
            state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + dt * k3))
    return np.stack(fields)
