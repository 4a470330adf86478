"""A ROM's equilibria, and its linearization by automatic derivatives."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.functional import jacobian, jvp

from biortho.errors import InputError
from biortho.rom.arguments import is_labelled, vectors
from biortho.rom.region import ExtrapolationWarning

_MOST_STARTS = 24  # A region's first anchors are spread over all of it.
_CONVERGED, _DISTINCT = 1e-7, 1e-4  # Shares of the codes' size.


def equilibrium(rom: Any, u: Any, near: Any, q: Any) -> np.ndarray:
    """See `ROM.equilibrium`."""
    center, region = rom.typical()[0][0], rom.region
    if near is not None:
        is_state = is_labelled(near) or vectors(near, None, "near").shape[-1] != rom.latent_size
        center = rom.encode(near, q) if is_state or rom.latent_size == rom.state_size else near
    center, inputs, parameters = (part.numpy() for part in _point(rom, center, u, q))
    starts = [center] if region is None else [center, *region.anchors[:_MOST_STARTS]]
    if region is None and near is None:
        starts += list(np.random.default_rng(0).standard_normal((_MOST_STARTS, len(center))))
    size = max(np.abs(starts).max(), np.finfo(float).eps) if region is not None else 1 + np.abs(center).max()

    found: list[np.ndarray] = []
    for root in _roots(rom, starts, inputs, parameters, size):
        is_new = all(np.abs(root - other).max() > _DISTINCT * size for other in found)
        if is_new and (region is None or region.surrounds(root)):
            found.append(root)
    if not found:
        where = "" if region is None else " near its training data"
        raise InputError(
            f"The ROM has no equilibrium{where} at these inputs and parameters, as far as a search finds."
        )
    best = min(found, key=lambda root: float(np.linalg.norm(root - center)))
    if near is None and len(found) > 1:
        message = (
            f"The ROM has {len(found)} equilibria or more. This is the most central; near= chooses another."
        )
        warnings.warn(message, stacklevel=3)
    if region is not None and not (region.holds(best) and region.admits(np.r_[inputs, parameters])):
        warnings.warn("This equilibrium lies where there were no training data.", ExtrapolationWarning, 3)
    return best


def linearization(rom: Any, z: Any, u: Any, q: Any) -> Any:
    """See `ROM.linearize`."""
    from scipy.signal import StateSpace  # Slow to load.

    code, inputs, parameters = _point(rom, z, u, q)
    r, point = len(code), torch.cat([code, inputs])

    def derivative(function: Callable[..., Tensor]) -> np.ndarray:
        def joined(v: Tensor) -> Tensor:
            return function(*map(rom._placed, (v[None, :r], v[None, r:], parameters[None])))[0]

        # A column at a time, for there may be a million outputs.
        columns = [jvp(joined, point, axis)[1] for axis in torch.eye(len(point), dtype=point.dtype)]
        return torch.stack(columns, 1).double().numpy(force=True)

    matrices = [
        *np.hsplit(derivative(rom.dynamics.plain_velocities), [r]),
        *np.hsplit(derivative(rom._outputs), [r]),
    ]
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("The ROM has no finite derivatives at this code.")
    return (
        StateSpace(*matrices)
        if rom.dynamics.period is None
        else StateSpace(*matrices, dt=rom.dynamics.period)
    )


def _point(rom: Any, z: Any, u: Any, q: Any) -> list[Tensor]:
    """One code, and its inputs and parameters."""
    if u is None and rom.dynamics.inputs is None and rom.input_size:
        u = np.zeros(rom.input_size)
    rows = rom._rows(z, u, q, vectors)[1]
    if len(rows[0]) != 1 or not all(np.isfinite(row).all() for row in rows):
        raise InputError(
            "An operating point is one finite code, with one vector of inputs and one of parameters."
        )
    return [torch.tensor(row[0]) for row in rows]


def _roots(
    rom: Any, starts: list[np.ndarray], u: np.ndarray, q: np.ndarray, size: float
) -> Iterator[np.ndarray]:
    from scipy.optimize import root

    dynamics = rom.fastest(len(u)).dynamics
    velocities, shift = dynamics.frozen_velocities(q[None]), float(dynamics.period is not None)
    drives = [rom._placed(torch.tensor(values[None])) for values in (u, q)]

    def residual(z: np.ndarray) -> np.ndarray:
        return velocities(np.array([z]), u[None])[0] - shift * z

    def slopes(z: np.ndarray) -> np.ndarray:
        matrix = jacobian(
            lambda z: dynamics.plain_velocities(rom._placed(z[None]), *drives)[0], torch.tensor(z)
        )
        return matrix.numpy() - shift * np.eye(len(z))

    tolerance = max(_CONVERGED, 100 * torch.finfo(rom.model.dtype).eps) * size
    for start in starts:
        try:
            z = root(residual, start, jac=slopes, tol=1e-13).x
            miss, matrix = residual(z), slopes(z)
        except InputError:  # The search left a surrogate's domain.
            continue
        # The solver also stops at a mere minimum. There Newton's step is long, or gains nothing.
        if np.isfinite(miss).all() and np.isfinite(matrix).all():
            step = np.linalg.lstsq(matrix, miss)[0]
            if np.abs(step).max() <= tolerance and np.abs(miss).max() <= tolerance * np.abs(matrix).max():
                yield z
