"""The checks that `fit` makes before it computes anything."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

from biortho.errors import InputError
from biortho.models.autoencoder import checked_widths


def checked_snapshots(snapshots: Any) -> np.ndarray:
    """A finite real matrix of float32 or float64, which shares memory with the input where it can."""
    data = _as_array(snapshots)
    if data.dtype.kind == "c":
        raise InputError(
            "the snapshots are complex: put their real and imaginary parts side by side, "
            "as numpy.hstack([x.real, x.imag]) does"
        )
    if data.dtype.kind not in "fiub":
        raise InputError(f"the snapshots must be a dense array of numbers, got {_kind(snapshots, data)}")
    if not data.size:
        raise InputError(f"the data is empty: its shape is {data.shape}")
    if data.ndim != 2:
        raise InputError(f"the snapshots must have shape (samples, n), got {data.shape}")
    single = data.dtype.kind == "f" and data.dtype.itemsize <= 4
    data = data.astype(np.float32 if single else np.float64, copy=False)
    # NaN and infinity reach a row's extremes, which need no copy of the data.
    faulty = np.flatnonzero(~(np.isfinite(data.min(1)) & np.isfinite(data.max(1))))
    if len(faulty):
        row = faulty[0]
        column = np.flatnonzero(~np.isfinite(data[row]))[0]
        problem = "NaN" if np.isnan(data[row, column]) else "infinite"
        raise InputError(f"the snapshots must be finite, but entry [{row}, {column}] is {problem}")
    return data


def checked_dtype(dtype: torch.dtype | None, data: np.ndarray) -> torch.dtype:
    if dtype is None:
        return torch.float32 if data.dtype == np.float32 else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
    return dtype


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")


def check_latent(latent: int, state_size: int) -> None:
    check_count("the latent size", latent)
    if latent > state_size:
        raise InputError(f"the latent size {latent} is above the state size {state_size}")


def completed_widths(widths: Sequence[int], state_size: int, latent: int) -> tuple[int, ...]:
    """All widths, from ones that may leave out the state size and the latent size."""
    try:
        sizes = list(widths)
    except TypeError:
        raise InputError(f"widths must be a sequence of whole numbers, got {widths!r}") from None
    if sizes[:1] != [state_size]:
        sizes.insert(0, state_size)
    if sizes[-1] != latent or len(sizes) == 1:
        sizes.append(latent)
    return checked_widths(sizes)


def _as_array(snapshots: Any) -> np.ndarray:
    if isinstance(snapshots, torch.Tensor):
        tensor = snapshots.detach().to_dense()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
    if np.ma.is_masked(snapshots):
        raise InputError("the snapshots have masked entries: fill them in, or leave those states out")
    try:
        return np.asarray(snapshots)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"the snapshots must form an array of shape (samples, n): {error}") from None


def _kind(snapshots: Any, data: np.ndarray) -> str:
    return f"an array of {data.dtype}" if data.ndim else f"a {type(snapshots).__name__}"
