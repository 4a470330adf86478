"""`biortho forecast`: the states that follow a snapshot, by a saved ROM."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from biortho.cli.apply_options import add_apply_arguments, output_file, read_for_model, say, warn
from biortho.cli.forecast_drives import Drives, add_drive_arguments, names_in_file
from biortho.cli.study_options import positive_integer, positive_number
from biortho.errors import InputError, about

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.alignment import Timeline
    from biortho.data.snapshots import Snapshots
    from biortho.rom import ROM

_BYTES_PER_VALUE = 24  # The states in float64, as they are decoded, arranged like the file, and written.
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
    from biortho.data.memory import memory_limit, require_room
    from biortho.io.writing import suffix_like, write_states

    rom = _load(args.model)
    size, layout = (
        (rom.history.outputs, rom.history.layout) if rom.history else (rom.state_size, rom.model.layout)
    )
    data = read_for_model(args, size, "states", layout, keep=names_in_file(args, rom))
    target, dt = output_file(args, "forecast", suffix=suffix_like(data)), _step(args, rom, data)
    lengths = [args.steps + 1] * len(data.trajectory_lengths)
    needed = _BYTES_PER_VALUE * sum(lengths) * (rom.state_size + len(rom.drive_names) + 1)
    require_room("this forecast", needed, memory_limit(args.max_memory), "Use fewer --steps")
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
    states, like = drives.beside(states.astype(data.values.dtype, copy=False))
    write_states(target, states.reshape(sum(lengths), -1), like, timeline.stamps(), lengths)
    each = f" for each of {len(lengths)} trajectories" * (len(lengths) > 1)
    say(args, f"Wrote the start and {args.steps} steps of {rom.clock.span_label(dt)}{each} to {target}")


def _load(path: Path) -> "ROM":
    import biortho
    from biortho.rom import ROM

    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a ROM's file, such as {path / 'rom.safetensors'}.")
    if not isinstance(rom := biortho.load(path), ROM):
        raise InputError(f"{path} holds no dynamics. `biortho reduce FILE` writes them to rom.safetensors.")
    return rom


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


def _states(args: argparse.Namespace, rom: "ROM", timeline: "Timeline", drives: Drives) -> "np.ndarray":
    """The start and the steps (K, steps + 1, n). A ROM with a history gives its signals."""
    rom.held = rom.held if args.hold is None else args.hold
    data, parts = timeline.data, drives.parts
    if rom.history:
        with about(f"the ROM starts from {rom.history.length} samples of {args.file}"):
            past = timeline.past(data, rom.history.length, is_own=True)
        forecast = rom.forecast_after(past, args.steps, drives.with_past(rom.history.length), q=drives.q)
    else:
        starts = data.values[timeline.rows]
        forecast = rom.forecast(starts, timeline.dt / parts, args.steps * parts, drives.u, q=drives.q)
    if forecast.blew_up.any():
        step = int(forecast.z[:, ::parts, 0].isnan().any(0).nonzero()[0])
        raise InputError(f"the forecast blows up at step {step}, so nothing was written.")
    return (forecast.y if rom.history else forecast.x)[:, ::parts].numpy()
