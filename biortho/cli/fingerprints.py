"""Short names for the content of a study's files, which tell whether `--resume` has the same data."""

import argparse
import hashlib
import os
from contextlib import suppress
from pathlib import Path

from biortho.errors import InputError

_LARGEST_HASHED = 2**28  # Bytes. Above this, sizes and dates stand in for the content.
_MAY_NAME_FILES = ("weights", "noise", "cost", "inputs", "parameters")


def fingerprints(args: argparse.Namespace) -> dict[str, str | None]:
    """The settings that stand for FILE alone, and for all that the command reads."""
    from biortho.io.weight_files import file_and_name

    if not args.file:
        return {"file_fingerprint": None}
    path = Path(args.file).expanduser()
    others = (
        file_and_name(text)[0] for name in _MAY_NAME_FILES if isinstance(text := vars(args).get(name), str)
    )
    own = _of_file(path)
    parts = [_of_series(path) or own, *(_of_file(file) for file in others if file.is_file())]
    return {"file_fingerprint": own, "sources_fingerprint": _short(parts)}


def _of_series(path: Path) -> str | None:
    """None for a single file. The members' names count, since they give the order and the times."""
    from biortho.io.snapshots.members import source_files

    with suppress(InputError, OSError):  # The reader reports these.
        if (files := source_files(path)) not in ([], [path]):
            root = os.path.commonpath([file.absolute().parent for file in files])
            is_small = sum(file.stat().st_size for file in files) <= _LARGEST_HASHED
            return _short([(os.path.relpath(file, root), _of_file(file, is_small)) for file in files])
    return None


def _of_file(file: Path, by_content: bool = True) -> str | None:
    try:
        status = file.stat()
        if not by_content or status.st_size > _LARGEST_HASHED or not file.is_file():
            return f"{status.st_size} bytes, modified {status.st_mtime_ns}"
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    except OSError:
        return None


def _short(parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]
