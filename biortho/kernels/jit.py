"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

from biortho.kernels import on_compile
from biortho.kernels.simd import register_bytes

__all__ = ["OPTIONS", "callback", "compiled", "helper", "inlined", "kernel", "register_bytes", "template"]

# Flags are listed one by one, because fastmath=True would delete the checks for NaN.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
# Counting references to array views would cost more than the arithmetic on 3 × 3 matrices.
_IN_PLACE = OPTIONS | {"_nrt": False}
_INTERNAL = _IN_PLACE | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    return _cached(numba.njit, function, OPTIONS | options)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now a function that is called by its address, and that allocates nothing."""
    result = _cached(partial(numba.cfunc, signature), function, _IN_PLACE | {"forceinline": True})
    if not result.cache_hits:
        on_compile.get()()
    return result


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], options: dict[str, Any]) -> Any:
    # Numba notices edits only in a function's own file, and no change of options. So the cache is named
    # after the options, the function's whole folder, and this one.
    flags = sorted(
        (name, sorted(value) if isinstance(value, set) else value) for name, value in options.items()
    )
    folders = (Path(function.__code__.co_filename).parent, Path(__file__).parent)
    guard = hashlib.sha256(repr([flags, *map(_digest, folders)]).encode())
    function.__qualname__ += f"_{guard.hexdigest()[:8]}"
    try:
        return decorator(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return decorator(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and that allocates nothing."""
    return compiled(function, **_IN_PLACE)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that allocates nothing."""
    return numba.njit(**_INTERNAL)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so small that a call would cost more than its work."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def template(function: Callable[..., Any]) -> Any:
    """A helper that takes another as an argument. It is pasted into its callers, so they can be cached."""
    return numba.njit(inline="always", **_INTERNAL)(function)


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))).hexdigest()
