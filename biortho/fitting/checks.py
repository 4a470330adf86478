"""The checks that `fit` makes before it computes anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from biortho.data.lazy import Matrix
from biortho.data.objects import as_snapshots
from biortho.errors import InputError, check_count
from biortho.models.autoencoder import checked_widths


def checked_snapshots(snapshots: Any) -> np.ndarray:
    """A finite real matrix of float32 or float64, which shares memory with the input where it can."""
    return as_snapshots(snapshots).values


def checked_dtype(dtype: torch.dtype | None, data: Matrix) -> torch.dtype:
    if dtype is None:
        return torch.float32 if data.dtype == np.float32 else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
    return dtype


def check_device(device: torch.device | str | None) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={device!r} cannot be used: {str(error).splitlines()[0]}") from None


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
