"""The options that all studies share, and `open_study`, which acts on them."""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from biortho.cli.fingerprints import fingerprints
from biortho.errors import InputError
from biortho.experiments.output import OutputFolder

if TYPE_CHECKING:
    from biortho.experiments.study import Study


# Lower bounds, so that only what is hopeless is refused: bytes for each of a count, and a step's seconds.
_LEAST_BYTES = {"members": 20_000, "seeds": 20_000, "grid": 8_000}
_LEAST_STEP_SECONDS = 1e-6
_MOST_DAYS = 10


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
    parser.set_defaults(default_of=parser.get_default)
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


def add_hold_argument(group: "argparse._ActionsContainer", default: str) -> None:
    group.add_argument(
        "--hold",
        action=argparse.BooleanOptionalAction,
        help=f"hold each input until the next sample, or join the samples by lines ({default})",
    )


def add_budget_arguments(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--effort",
        choices=("quick", "full"),
        default="full",
        help="quick tries only the cheap candidates, and answers in seconds (%(default)s)",
    )
    group.add_argument(
        "--time-limit",
        type=positive_number,
        metavar="S",
        help="seconds after which the best model so far is kept",
    )


def names_in(text: str | None) -> list[str]:
    """The parts of an option such as "force, torque"."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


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

    _check_possible(args)
    device = processes.checked_device(args.device)
    folder = _output_folder(args)
    with processes.process_group(device), closing(folder):
        checkpoints = processes.decide_on_first_process(
            lambda: folder.open(resume=args.resume, overwrite=args.overwrite)
        )
        try:
            checkpoints.mkdir(parents=True, exist_ok=True)  # Another machine may have its own disk.
            yield Study(folder, _execution(args, str(device), checkpoints), quiet=args.quiet)
        except Exception:
            folder.abandon()
            raise


def _check_possible(args: argparse.Namespace) -> None:
    """A slip of a few zeros should cost one message, and not the machine's memory or a month."""
    from biortho.data.memory import format_size, machine_memory

    counts = {name: vars(args).get(name) or 1 for name in (*_LEAST_BYTES, "steps")}
    for name, size in _LEAST_BYTES.items():
        if (needed := counts[name] * size) > (memory := machine_memory()):
            raise InputError(
                f"--{name} {counts[name]} needs more than {format_size(needed)} of memory, "
                f"and there are {format_size(memory)}."
            )
    steps = counts["steps"] * counts["members"] * counts["seeds"]
    if steps > _MOST_DAYS * 86400 / _LEAST_STEP_SECONDS and not vars(args).get("time_limit"):
        raise InputError(f"{steps:,} steps in all would take more than {_MOST_DAYS} days. Lower --steps.")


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


def _output_folder(args: argparse.Namespace) -> OutputFolder:
    settings = dict(vars(args))
    default_of = settings.pop("default_of")
    defaults = {name: default_of(name) for name in settings}
    return OutputFolder(args.out, settings | (fingerprints(args) if "file" in settings else {}), defaults)
