"""The linear baselines: POD, balanced truncation and CoBRAS.

Each gives a `LinearProjection` in double precision, which is complex if the data or the system is.
"""

import math
from numbers import Integral

import scipy.linalg
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from biortho.coordinates.pod import principal_axes
from biortho.dynamics.integrate import as_numbers, as_real
from biortho.dynamics.linear import LinearSystem
from biortho.errors import InputError
from biortho.manifolds.arrays import widest
from biortho.models.linear import LinearProjection


def pod(x: Tensor | ArrayLike | LinearSystem, rank: int) -> LinearProjection:
    """The orthogonal projection that best reconstructs the states x (..., n). It does not centre them.

    Args:
        x: real or complex states. A stable system stands for its whole impulse response.
        rank: the latent size.

    Raises:
        InputError: if the states are not finite, or span fewer than `rank` dimensions.
    """
    factor = _gramian_factors(x)[0] if isinstance(x, LinearSystem) else _covariance_factor(x, "x")
    values, modes = principal_axes(factor)
    _check_rank(rank, values, "the states")
    return LinearProjection.from_pair(modes[:, :rank], modes[:, :rank])


def cobras(
    x: Tensor | ArrayLike, gradient: Tensor | ArrayLike, rank: int, weight: Tensor | ArrayLike | None = None
) -> LinearProjection:
    """Balance the covariances of states x (..., n) and of gradients (..., n), which may have weights.

    The result minimizes the mean of ⟨g, x - Px⟩² over all pairs of a state and a gradient. Its `pair()` is a
    start for ProjAE's outer layer: pass it to `initialize_from_data` as `outer`.

    This is CoBRAS (Otto, Padovan and Rowley, 2023). With states and gradients as the columns of X and Y, and
    the SVD YᴴX = UΣVᴴ cut to `rank`, Φ = XVΣ^(-1/2) and Ψ = YUΣ^(-1/2).

    Args:
        x, gradient: real or complex vectors. Their numbers may differ.
        rank: the latent size.
        weight: one for each gradient, none negative.

    Raises:
        InputError: if the shapes disagree, or fewer than `rank` directions of the states meet a gradient.

    Example:
        >>> x = torch.randn(200, 3) * torch.tensor([1.0, 1.0, 0.01])
        >>> gradient = torch.randn(200, 3) * torch.tensor([0.0, 1.0, 1000.0])
        >>> phi, psi = cobras(x, gradient, 1).pair()
        >>> int(psi.abs().argmax())  # The third entry is small, but it matters most.
        2
    """
    states, gradients = _covariance_factor(x, "x"), _covariance_factor(gradient, "gradient", weight)
    if states.shape[1] != gradients.shape[1]:
        raise InputError(
            f"The states have {states.shape[1]} entries, but the gradients {gradients.shape[1]}."
        )
    return _balance(states, gradients, rank, "the states and gradients")


def balanced_truncation(system: LinearSystem, rank: int) -> LinearProjection:
    """The projection onto the `rank` most controllable and observable directions of a stable system.

    Raises:
        InputError: if the system is unstable, has no inputs, or has fewer than `rank` such directions.
    """
    return _balance(*_gramian_factors(system), rank, "the system's Gramians")


def hankel_singular_values(system: LinearSystem) -> Tensor:
    """All n of them, the largest first."""
    reachable, observable = _gramian_factors(system)
    return torch.linalg.svdvals(observable @ reachable.mH)


def h2_error(system: LinearSystem, model: LinearProjection) -> float:
    """‖G - Ĝ‖ / ‖G‖ in the H₂ norm, for the projected system Ĝ; infinite if that is unstable.

    It is the root of a difference of squares, so values below about 1e-7 are rounding.
    """
    _check_system(system)
    if not isinstance(model, LinearProjection):
        raise InputError(f"The H₂ error needs a LinearProjection, got {type(model).__name__}.")
    reduced = system.projected(*model.pair())
    if _growth_rate(reduced) >= 0:
        return math.inf
    size = _squared_h2_norm(system.a, system.b, system.c)
    if size == 0:
        raise InputError(
            "The relative error is undefined: the system's output does not respond to its input."
        )
    a, b = torch.block_diag(system.a.to(reduced.a), reduced.a), torch.cat([system.b, reduced.b])
    return math.sqrt(_squared_h2_norm(a, b, torch.cat([system.c, -reduced.c], dim=1)) / size)


def _balance(states: Tensor, gradients: Tensor, rank: int, source: str) -> LinearProjection:
    dtype = torch.promote_types(states.dtype, gradients.dtype)
    states, gradients = states.to(dtype), gradients.to(dtype)
    left, values, right = torch.linalg.svd(gradients @ states.mH, full_matrices=False)
    _check_rank(rank, values, source)
    scale = values[:rank].rsqrt()
    return LinearProjection.from_pair(
        states.mH @ right[:rank].mH * scale, gradients.mH @ left[:, :rank] * scale
    )


def _covariance_factor(
    vectors: Tensor | ArrayLike, name: str, weight: Tensor | ArrayLike | None = None
) -> Tensor:
    """R, with no more rows than vectors or entries, such that RᴴR is the weighted mean of v vᴴ."""
    rows = widest(as_numbers(vectors, name).detach()).conj()
    if rows.ndim < 2 or not rows.numel():
        raise InputError(f"{name} must have shape (samples, n), got {tuple(rows.shape)}.")
    weights = (
        rows.real.new_ones(rows.shape[:-1]) if weight is None else as_real(weight, "weight").to(rows.real)
    )
    if weights.shape != rows.shape[:-1] or weights.min() < 0 or weights.max() == 0:
        raise InputError(
            f"weight needs shape {tuple(rows.shape[:-1])}, no negative entry and a positive one; "
            f"got shape {tuple(weights.shape)}."
        )
    return torch.linalg.qr((rows * (weights / weights.sum()).sqrt()[..., None]).flatten(0, -2), mode="r").R


def _gramian_factors(system: LinearSystem) -> tuple[Tensor, Tensor]:
    """R with RᴴR = W, for the controllability and the observability Gramian."""
    _check_system(system)

    def factor(gramian: Tensor) -> Tensor:
        # Cholesky would fail where rounding leaves a Gramian slightly indefinite.
        values, vectors = torch.linalg.eigh(gramian)
        return (vectors * values.clamp(min=0).sqrt()).mH

    return factor(_gramian(system.a, system.b)), factor(_gramian(system.a.mH, system.c.mH))


def _gramian(a: Tensor, b: Tensor) -> Tensor:
    gramian = torch.from_numpy(
        scipy.linalg.solve_continuous_lyapunov(a.numpy(force=True), -(b @ b.mH).numpy())
    )
    return (gramian + gramian.mH) / 2


def _squared_h2_norm(a: Tensor, b: Tensor, c: Tensor) -> float:
    return max(0.0, float((c @ _gramian(a, b) * c.conj()).sum().real))


def _growth_rate(system: LinearSystem) -> float:
    return float(torch.linalg.eigvals(system.a).real.max())


def _check_system(system: LinearSystem) -> None:
    if not isinstance(system, LinearSystem):
        raise InputError(
            f"Gramians need a LinearSystem, got {type(system).__name__}. For other systems use cobras."
        )
    if not system.b.numel():
        raise InputError("Gramians need inputs, and this system has no B.")
    if (rate := _growth_rate(system)) >= 0:
        raise InputError(f"Gramians need a stable system, but A has an eigenvalue with real part {rate:.3g}.")


def _check_rank(rank: int, values: Tensor, source: str) -> None:
    available = int((values > 1e-13 * values[0]).sum())
    if not isinstance(rank, Integral) or not 1 <= rank <= available:
        raise InputError(
            f"The rank must be a whole number from 1 to {available}, that of {source}; got {rank!r}."
        )
