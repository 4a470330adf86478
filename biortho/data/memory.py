"""The limit on the size of what is read or computed."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from biortho.errors import InputError

_PREFIXES = " kMGTPE"
_SIZE = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgtp])(i?))?b?", re.IGNORECASE)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 10**9


def memory_limit(setting: float | str | None) -> float:
    """Bytes, from a number or a size such as "8GB". By default, half of the machine's memory."""
    if setting is None:
        return machine_memory() / 2
    match = _SIZE.fullmatch(str(setting).strip().replace("e+", "e"))
    if match is None or float(match[1]) == 0:
        raise InputError(f"--max-memory takes a size such as 500MB or 8GB, got {setting!r}.")
    power = _PREFIXES.lower().index((match[2] or " ").lower())
    return float(match[1]) * (1024 if match[3] else 1000) ** power


def require_room(what: str, size: int, limit: float, advice: str = "Save fewer snapshots") -> None:
    if size > limit:
        raise InputError(
            f"{what} needs {format_size(size)} of memory, and the limit is {format_size(limit)}. "
            f"{advice}, or raise the limit with --max-memory {_rounded_up(size)}."
        )


def format_size(size: float) -> str:
    power = _power(size * 1.0005)  # 999.6 MB is 1 GB to three digits.
    return f"{size / 1000**power:.3g} {_PREFIXES[power].strip()}B"


def _rounded_up(size: int) -> str:
    power = min(_power(size), 5)
    return f"{math.ceil(size / 1000**power)}{_PREFIXES[power].strip()}B"


def _power(size: float) -> int:
    return min(int(math.log10(max(size, 1))) // 3, len(_PREFIXES) - 1)


def machine_memory() -> int:
    """The bytes that this process may use at most."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(file).read_text()))
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:  # ulimit -v
            sizes.append(limit)
    return min(sizes, default=_ASSUMED_MEMORY)
