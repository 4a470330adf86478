"""Writing files so that an interruption or a full disk leaves the old content whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file at `path` by `content`, wholly or not at all."""
    with replacing(path) as draft:
        draft.write_bytes(content)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Where to write a file or a folder, which takes the place of `path` if the block ends well."""
    target = Path(path)
    draft, former = (target.with_name(f".{uuid.uuid4().hex}.partial") for _ in range(2))
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        elif target.is_dir():  # No system swaps two folders in one step.
            target.rename(former)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        for rest in (draft, former):
            shutil.rmtree(rest) if rest.is_dir() else rest.unlink(missing_ok=True)
