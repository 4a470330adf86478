"""What the writers of C and ONNX are given."""

from typing import NamedTuple

from biortho.rom.arithmetic import Arithmetic


class Function(NamedTuple):
    """One of a ROM's methods.

    Attributes:
        arguments: their names and lengths, in order. A length may be zero.
        repeats: how often the arithmetic runs. Each time, its result replaces the first argument.
        note: a description, which may hold users' names.
    """

    name: str
    arguments: dict[str, int]
    arithmetic: Arithmetic
    repeats: int
    note: str
