"""Numba's compiler with the options that all of the package's kernels share."""

from collections.abc import Callable
from typing import Any

import numba

# Flags are listed one by one, because fastmath=True would delete the checks for NaN.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    try:
        return numba.njit(cache=True, **OPTIONS | options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**OPTIONS | options)(function)
