"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from biortho.compiling import OPTIONS, compiled

_OPTIONS: dict[str, Any] = OPTIONS | {
    "fastmath": {"contract", "reassoc", "nsz"},
    # Counting references to array views would cost more than the arithmetic on 3 × 3 matrices.
    "_nrt": False,
}

_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    # Numba notices edits only in a function's own file, so name its cache after all the kernels.
    function.__qualname__ += f"_{_SOURCES.hexdigest()[:8]}"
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
