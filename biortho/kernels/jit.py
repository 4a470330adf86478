"""How the kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba

from biortho.compiling import OPTIONS, compiled

_OPTIONS: dict[str, Any] = OPTIONS | {
    "fastmath": {"contract", "reassoc", "nsz"},
    # Counting references to array views would cost more than the arithmetic on 3 × 3 matrices.
    "_nrt": False,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return compiled(function, **_OPTIONS)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so small that a call would cost more than its work."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def view(function: Callable[..., Any]) -> Any:
    """A helper that returns part of an array. Without reference counts, Numba allows that only in line."""
    return numba.njit(inline="always", **_OPTIONS)(function)
