"""The options that all studies share, and `open_study`, which acts on them."""

import argparse
import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from biortho.errors import InputError
from biortho.experiments.output import OutputFolder

if TYPE_CHECKING:
    from biortho.experiments.study import Study

_LARGEST_HASHED_FILE = 2**28


def positive_integer(text: str) -> int:
    """An argparse type."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def positive_integers(text: str) -> list[int]:
    """An argparse type: a list such as 12,12,8."""
    return [positive_integer(part) for part in text.strip("[]() ").replace(",", " ").split() or [text]]


def positive_number(text: str) -> float:
    """An argparse type."""
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 to {2**32 - 1}, got {text!r}")
    return int(text)


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    default_out = "-".join(parser.prog.split())
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", type=Path, default=Path(default_out), metavar="DIR", help="folder for results (%(default)s)"
    )
    earlier = output.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue from the checkpoints in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="start again and replace DIR's results")
    output.add_argument(
        "--checkpoint-seconds",
        type=positive_number,
        default=5.0,
        metavar="S",
        help="least time between a network's checkpoints (%(default)g)",
    )
    output.add_argument("--quiet", action="store_true", help="print only the results")

    running = parser.add_argument_group("running")
    running.add_argument("--seed", type=_seed, default=0, help="seed of all random choices (%(default)s)")
    running.add_argument(
        "--backend",
        choices=("auto", "kernel", "torch"),
        default="auto",
        help="train in the Numba kernels or in torch (auto: whichever is faster)",
    )
    running.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (%(default)s)")
    running.add_argument(
        "--workers", type=positive_integer, metavar="N", help="networks trained at once (one per core)"
    )


def refuse_without_file(
    args: argparse.Namespace, *add_arguments: Callable[[argparse.ArgumentParser], object], **defaults: Any
) -> None:
    """Refuse the options that these functions add, and any that differs from `defaults`."""
    for_files = argparse.ArgumentParser()
    for add in add_arguments:
        add(for_files)
    for name, default in (vars(for_files.parse_args([])) | defaults).items():
        if getattr(args, name) != default:
            raise InputError(f"--{name.replace('_', '-')} needs a FILE of snapshots.")


def settle_optimizer(args: argparse.Namespace, default: str | None) -> None:
    """Without --optimizer, a resumed study keeps the one it began with, whatever the default was then."""
    if args.optimizer is None:
        stored = OutputFolder(args.out, {}).stored_settings() if args.resume else {}
        args.optimizer = stored.get("optimizer", default)


@contextmanager
def open_study(args: argparse.Namespace) -> Iterator["Study"]:
    """Check the device and the output folder, join torchrun's processes, and yield the study.

    If the body fails before the first checkpoint, the output folder is left as it was found.
    """
    from biortho.experiments import processes
    from biortho.experiments.study import Study

    device = processes.checked_device(args.device)
    folder = OutputFolder(args.out, _settings(args))
    with processes.process_group(device):
        checkpoints = processes.decide_on_first_process(
            lambda: folder.open(resume=args.resume, overwrite=args.overwrite)
        )
        try:
            checkpoints.mkdir(parents=True, exist_ok=True)  # Another machine may have its own disk.
            yield Study(folder, _execution(args, str(device), checkpoints), quiet=args.quiet)
        except Exception:
            folder.abandon()
            raise


def _execution(args: argparse.Namespace, device: str, checkpoints: Path) -> Any:
    from biortho.experiments import processes
    from biortho.training import Execution

    sharing = "data" if getattr(args, "data_parallel", False) else "runs"
    return Execution(
        # One process then takes the same steps as several.
        backend="torch" if sharing == "data" and args.backend == "auto" else args.backend,
        device=device,
        workers=args.workers or processes.cores_per_process(),
        progress=not args.quiet and processes.is_first_process(),
        checkpoints=checkpoints,
        checkpoint_seconds=args.checkpoint_seconds,
        distribute=sharing if processes.process_count() > 1 else None,
    )


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    settings = dict(vars(args))
    if "file" in settings:
        settings["file_fingerprint"] = _fingerprint(Path(args.file).expanduser()) if args.file else None
    return settings


def _fingerprint(file: Path) -> str | None:
    """Tells whether a resumed study has the same data. An unreadable file is the reader's to report."""
    try:
        status = file.stat()
        if status.st_size > _LARGEST_HASHED_FILE or not file.is_file():
            return f"{status.st_size} bytes, modified {status.st_mtime_ns}"
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    except OSError:
        return None
