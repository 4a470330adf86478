"""Pieces of the reader's messages."""

from collections.abc import Iterable, Sequence


def quoted(text: str, longest: int = 60) -> str:
    return repr(text if len(text) <= longest else text[: longest - 1] + "…")


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def dimensions(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "scalar"


def listed(items: Iterable[str], last: str = "and", most: int = 15) -> str:
    words = list(items)
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def axis_name(axis: int, ndim: int) -> str:
    return f"the {('rows', 'columns')[axis]}" if ndim == 2 else f"axis {axis}"


def axis_option(axis: int, ndim: int) -> str:
    return f"--time-axis {('rows', 'columns')[axis] if ndim == 2 else axis}"
