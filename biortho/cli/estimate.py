"""`biortho estimate`: the states behind a file of sensor readings."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from biortho.cli.apply_options import add_apply_arguments, output_file, say, warn
from biortho.cli.estimate_by_rom import OPTIONS, add_tracking_arguments, tracked
from biortho.cli.reader_options import read_from_arguments
from biortho.errors import InputError

HELP = "turn a file of sensor readings into states, with saved sensors or by tracking with a saved ROM"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_apply_arguments(
        parser, "the readings, with a column for each sensor and gaps where one failed", "estimated"
    )
    parser.add_argument("--std", type=Path, metavar="PATH", help="also write each entry's standard deviation")
    add_tracking_arguments(parser)


def run(args: argparse.Namespace) -> None:
    target = output_file(args, "estimated")
    if args.std is not None:
        _check_second_output(args, target)

    import numpy as np

    from biortho import container
    from biortho.io import rom_files
    from biortho.io.readings import states_like
    from biortho.io.writing import write_states
    from biortho.sensing.probes import listed

    estimate = tracked if container.kind_of(args.model) == rom_files.KIND else _one_by_one
    sensors, table, readings, (*arrays, flags) = estimate(args)
    like = states_like(sensors, table, arrays[0])
    for path, array in zip((target, args.std), arrays, strict=False):
        if path is not None:
            write_states(path, array, like, table.times, table.trajectory_lengths)

    if failed := int(np.isnan(readings).sum()):
        say(
            args,
            f"{failed:,} of the {readings.size:,} readings are missing, and were taken as failed sensors.",
        )
    if flags.any():
        warn(
            args,
            f"no state of the model explains {flags.sum():,} of {len(flags):,} sets of readings, so their "
            f"estimates may be far off. Counted from 1, they are: {listed(np.flatnonzero(flags) + 1)}.",
        )
    say(args, f"Wrote {len(flags):,} states to {target}")


def _one_by_one(args: argparse.Namespace) -> tuple[Any, ...]:
    """As `tracked`, from each set of readings alone."""
    import numpy as np

    from biortho.data.lazy import LazyMatrix
    from biortho.io.readings import readings_of, spellings
    from biortho.io.sensor_files import load_sensors

    sensors = load_sensors(args.model)
    if given := [name for name in OPTIONS if getattr(args, name)]:
        raise InputError(f"--{given[0]} is for tracking with a ROM, but {args.model} holds sensors.")
    names = [name for spelling in spellings(sensors) for name in spelling]  # These may look like readings.
    table = read_from_arguments(args, state_size=len(sensors.rows), keep_gaps=True, keep_columns=names)
    readings, notes = readings_of(sensors, table, args.by_position)
    for note in (*table.notes, *notes):
        say(args, note)
    flags = np.zeros(len(readings), bool)

    def block(rows: slice, is_std: bool) -> np.ndarray:
        *_, values, flags[rows] = sensors.estimate(readings[rows], return_std=is_std, return_flags=True)
        return values

    # The states are estimated as they are written, and the flags are known only after that.
    shape, dtype = (len(readings), sensors.layout.size), block(slice(1), False).dtype
    arrays = [LazyMatrix.computed(partial(block, is_std=is_std), shape, dtype) for is_std in (False, True)]
    return sensors, table, readings, (*arrays, flags)


def _check_second_output(args: argparse.Namespace, first: Path) -> None:
    if args.std.resolve() == first.resolve():
        raise InputError(f"--std and --out are both {first}. Name two files.")
    try:
        output_file(argparse.Namespace(**vars(args) | {"out": args.std}), "std")
    except InputError as error:
        raise InputError(str(error).replace("--out", "--std")) from None
