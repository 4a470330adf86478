"""`biortho forecast`: the states that follow a snapshot, by a saved ROM."""

import argparse
import warnings
from typing import TYPE_CHECKING

from biortho.cli.apply_options import add_apply_arguments, load_rom, output_file, read_for_model, say, warn
from biortho.cli.forecast_drives import Drives, add_drive_arguments, names_in_file
from biortho.cli.study_options import positive_integer, positive_number
from biortho.errors import InputError, about

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.alignment import Timeline
    from biortho.data.lazy import Matrix
    from biortho.data.snapshots import Snapshots
    from biortho.rom import ROM

_BYTES_PER_VALUE = 24  # A few copies in float64.
_LARGE_OUTPUT = 10**10
_OTHER_UNIT = 0.4  # Steps in two units differ by more than this share, and rounded times by less.

HELP = "forecast from a file's last snapshot with a ROM that `biortho reduce FILE` saved"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=positive_integer, required=True, metavar="N", help="after the start")
    parser.add_argument(
        "--start",
        type=int,
        default=-1,
        metavar="INDEX",
        help="snapshot of each trajectory to start from: 0 is the first, and -1 the last (%(default)s)",
    )
    parser.add_argument(
        "--dt", type=positive_number, help="time of a step, in the training data's unit (their step)"
    )
    add_drive_arguments(parser)
    add_apply_arguments(parser, "the snapshots", "forecast", in_kind=True)


def run(args: argparse.Namespace) -> None:
    if args.out:
        output_file(args, "forecast")  # A bad one is refused before anything is read.

    from biortho.data.alignment import Timeline
    from biortho.io.writing import suffix_like, write_states

    rom = load_rom(args.model)
    size, layout = (
        (rom.history.outputs, rom.history.layout) if rom.history else (rom.state_size, rom.model.layout)
    )
    data = read_for_model(args, size, "states", layout, keep=names_in_file(args, rom), lazy=not rom.history)
    target, dt = output_file(args, "forecast", suffix=suffix_like(data)), _step(args, rom, data)
    lengths = [args.steps + 1] * len(data.trajectory_lengths)
    _check_size(args, rom, sum(lengths), data.values.dtype.itemsize)
    if not -min(data.trajectory_lengths) <= args.start < min(data.trajectory_lengths):
        last = min(data.trajectory_lengths) - 1
        raise InputError(f"--start {args.start} is no snapshot: they count from 0 to {last}.")

    timeline = Timeline(data, args.start, args.steps, dt, rom.clock)
    drives = Drives(args, rom, timeline)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        states = _states(args, rom, timeline, drives)
    for warning in caught:
        warn(args, str(warning.message))
    states, like = drives.beside(states)
    write_states(target, states, like, timeline.stamps(), lengths)
    each = f" for each of {len(lengths)} trajectories" * (len(lengths) > 1)
    say(args, f"Wrote the start and {args.steps} steps of {rom.clock.span_label(dt)}{each} to {target}")


def _check_size(args: argparse.Namespace, rom: "ROM", count: int, itemsize: int) -> None:
    """The codes must fit in memory. The states need not, but a slip of a few zeros must not fill the disk."""
    from biortho.data.memory import format_size, memory_limit, require_room

    held, limit = rom.state_size if rom.history else rom.latent_size, memory_limit(args.max_memory)
    needed = _BYTES_PER_VALUE * count * (held + len(rom.drive_names) + 1)
    require_room("this forecast", needed, limit, "Use fewer --steps")
    if (size := count * rom.state_size * itemsize) > max(limit, _LARGE_OUTPUT):
        raise InputError(
            f"this forecast would write {format_size(size)}, more than could be read back into memory. "
            "Use fewer --steps, or allow it with a --max-memory above that."
        )


def _step(args: argparse.Namespace, rom: "ROM", data: "Snapshots") -> float:
    """The length of a step, on the ROM's clock."""
    from biortho.data.timing import contradicts, usual_step

    if rom.dt is None:
        if args.dt is None:
            raise InputError(f"{args.model} has no time step of its own. Give one with --dt.")
        return args.dt
    if rom.history and args.dt and contradicts(args.dt, rom.dt):
        raise InputError(f"this ROM continues samples that are {rom.dt:g} apart, so it takes no other --dt.")
    # Where either names no unit of time, another step is the only sign that their units differ.
    step = usual_step(data.trajectory_times()[0]) if data.times is not None else None
    is_known = rom.clock.unit and data.clock.unit
    if step and not is_known and contradicts(data.clock.duration(rom.dt, rom.clock), step, _OTHER_UNIT):
        warn(
            args,
            f"the snapshots in {args.file} are {data.clock.span_label(step)} apart, and those that the ROM "
            f"learned from were {rom.clock.span_label(rom.dt)} apart. Both were taken to be in one unit.",
        )
    return args.dt or rom.dt


def _states(args: argparse.Namespace, rom: "ROM", timeline: "Timeline", drives: Drives) -> "Matrix":
    """Each trajectory's start and steps, decoded only as they are written. A history gives its signals."""
    from biortho.data.lazy import LazyMatrix

    rom.held = rom.held if args.hold is None else args.hold
    data, parts = timeline.data, drives.parts
    if rom.history:
        with about(f"the ROM starts from {rom.history.length} samples of {args.file}"):
            past = timeline.past(data, rom.history.length, is_own=True)
        forecast = rom.forecast_after(past, args.steps, drives.with_past(rom.history.length), q=drives.q)
    else:
        starts = data.values[timeline.rows]
        forecast = rom.forecast(
            starts, timeline.dt / parts, args.steps * parts, drives.u, q=drives.q, decode=False
        )
    if forecast.blew_up.any():
        step = int(forecast.z[:, ::parts, 0].isnan().any(0).nonzero()[0])
        raise InputError(f"the forecast blows up at step {step}, so nothing was written.")
    if rom.history:
        return forecast.y[:, ::parts].flatten(0, 1).numpy().astype(data.values.dtype)
    codes = forecast.z[:, ::parts].flatten(0, 1).numpy()
    q = None if drives.q is None else drives.q.repeat(len(codes) // len(drives.q), 0)

    def states(rows: slice) -> "np.ndarray":
        return rom.decode(codes[rows], None if q is None else q[rows])

    return LazyMatrix.computed(states, (len(codes), rom.state_size), data.values.dtype)
