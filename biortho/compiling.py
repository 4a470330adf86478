"""Numba's compiler with the options that all of the package's kernels share."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target

# Flags are listed one by one, because fastmath=True would delete the checks for NaN.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    # Numba notices edits only in a function's own file, so name its cache after the whole folder.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(cache=True, **OPTIONS | options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**OPTIONS | options)(function)


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))).hexdigest()[:8]


def register_bytes() -> int:
    """The width of the vector registers that Numba compiles for."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16
