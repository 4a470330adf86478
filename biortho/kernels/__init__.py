"""All of the package's Numba code: arrays in, arrays out. This file alone does not load Numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

on_compile: ContextVar[Callable[[], None]] = ContextVar("on_compile", default=lambda: None)


@contextmanager
def compilation_hook(listener: Callable[[], None]) -> Iterator[None]:
    """Within the block, `listener` hears of each operation that had to be compiled."""
    token = on_compile.set(listener)
    try:
        yield
    finally:
        on_compile.reset(token)
