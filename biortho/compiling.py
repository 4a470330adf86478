"""Numba's compiler with the options that all of the package's kernels share."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.registry import cpu_target

# Flags are listed one by one, because fastmath=True would delete the checks for NaN.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    try:
        return numba.njit(cache=True, **OPTIONS | options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**OPTIONS | options)(function)


def register_bytes() -> int:
    """The width of the vector registers that Numba compiles for."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16
