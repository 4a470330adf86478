"""`biortho forecast`: the states that follow a snapshot, by a saved ROM."""

import argparse
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from biortho.cli.apply_options import add_apply_arguments, output_file, read_for_model, say
from biortho.cli.study_options import positive_integer, positive_number
from biortho.errors import InputError
from biortho.experiments.text import printable

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.snapshots import Snapshots
    from biortho.rom import LearnedROM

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
    parser.add_argument("--dt", type=positive_number, help="time of a step (that of the training data)")
    parser.add_argument(
        "--inputs",
        metavar="PATH|A,B",
        help="a file with the inputs at the N + 1 times, or constants (FILE's own, from the start on)",
    )
    parser.add_argument("--parameters", metavar="A,B", help="values of the parameters (FILE's own)")
    add_apply_arguments(parser, "the snapshots", "forecast", in_kind=True)


def run(args: argparse.Namespace) -> None:
    if args.out:
        output_file(args, "forecast")  # A bad one is refused before anything is read.

    import numpy as np

    from biortho.io.writing import suffix_like, write_states

    rom = _load(args.model)
    data = read_for_model(args, rom.model.widths[0], "states", rom.model.layout)
    target, dt = output_file(args, "forecast", suffix=suffix_like(data)), args.dt or rom.dt
    rows = _start_rows(args.start, data.trajectory_lengths)
    columns = _with_drives(args, rom)
    u, q = _inputs(args, rom, columns, rows, dt), _parameters(args, rom, columns, rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = rom.forecast(data.values[rows], dt, args.steps, u, q=q)
    for warning in caught:
        print(f"biortho forecast: warning: {printable(str(warning.message))}", file=sys.stderr)
    if forecast.blew_up.any():
        step = int(forecast.z[..., 0].isnan().any(0).nonzero()[0])
        raise InputError(f"the forecast blows up at step {step}, so nothing was written.")
    states = forecast.x.numpy().astype(data.values.dtype, copy=False)
    if columns is not None:  # The file's columns of inputs and parameters come back filled.
        drives = [a for a in (u, q if q is None else q[:, None]) if a is not None]
        states = np.dstack([states, *(np.broadcast_to(a, (*states.shape[:2], a.shape[-1])) for a in drives)])
    times = None if data.times is None else (data.times[rows, None] + forecast.t.numpy()).ravel()
    lengths = [args.steps + 1] * len(rows)
    write_states(target, states.reshape(sum(lengths), -1), columns or data, times, lengths)
    each = f" for each of {len(rows)} trajectories" * (len(rows) > 1)
    say(args, f"Wrote the start and {args.steps} steps of {dt:g}{each} to {target}")


def _load(path: Path) -> "LearnedROM":
    import biortho
    from biortho.rom import LearnedROM

    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a ROM's file, such as {path / 'rom.safetensors'}.")
    if not isinstance(rom := biortho.load(path), LearnedROM):
        raise InputError(f"{path} holds no dynamics. `biortho reduce FILE` writes them to rom.safetensors.")
    return rom


def _start_rows(start: int, lengths: tuple[int, ...]) -> "np.ndarray":
    import numpy as np

    if not -min(lengths) <= start < min(lengths):
        raise InputError(f"--start {start} is no snapshot: they count from 0 to {min(lengths) - 1}.")
    return np.cumsum(lengths) - lengths + start % np.array(lengths)


def _with_drives(args: argparse.Namespace, rom: "LearnedROM") -> "Snapshots | None":
    """The file's states followed by its inputs and parameters, if it has columns for them all."""
    from biortho.cli.reader_options import read_from_arguments
    from biortho.data.layout import StateLayout

    if rom.drive_names and rom.model.layout and rom.model.layout.names:
        names = (*rom.model.layout.names, *rom.drive_names)
        with suppress(InputError):
            return read_from_arguments(args, len(names), StateLayout((len(names),), names=names))
    return None


def _inputs(
    args: argparse.Namespace, rom: "LearnedROM", columns: "Snapshots | None", rows: "np.ndarray", dt: float
) -> "np.ndarray | None":
    """The inputs (K or 1, steps + 1 or 1, m), if the ROM takes any."""
    import numpy as np

    import biortho
    from biortho.data.layout import StateLayout

    size, names, count = rom.input_size, rom.drive_names[: rom.input_size], args.steps + 1
    if args.inputs is None and not size:
        return None
    if args.inputs is not None and (not size or not Path(args.inputs).exists()):
        return _numbers(args.inputs, size, "--inputs")[None, None]
    if args.inputs is not None:
        layout = StateLayout((size,), names=names or None)
        columns = biortho.read_snapshots(args.inputs, state_size=size, layout=layout)
        first, rows = 0, np.cumsum(columns.trajectory_lengths) - columns.trajectory_lengths
    elif columns is None:
        raise InputError(f"the ROM has {_described(size, 'input', names)}. Give values with --inputs.")
    else:
        first = rom.model.widths[0]
    left = int((np.cumsum(columns.trajectory_lengths) - rows).min())
    if left < count:
        raise InputError(
            f"{args.steps} steps need the inputs at {count} times, but {args.inputs or args.file} has them "
            f"at {left} from the start on. Give more with --inputs, or use fewer steps."
        )
    picks = rows[:, None] + np.arange(count)
    gaps = (
        np.full(1, dt if args.inputs else rom.dt) if columns.times is None else np.diff(columns.times[picks])
    )
    if np.abs(gaps - dt).max() > 0.01 * dt:
        raise InputError(f"the inputs in {args.inputs or args.file} are not {dt:g} apart, as the steps are.")
    return columns.values[picks, first : first + size]


def _parameters(
    args: argparse.Namespace, rom: "LearnedROM", columns: "Snapshots | None", rows: "np.ndarray"
) -> "np.ndarray | None":
    size = rom.model.parameter_size
    if args.parameters is not None:
        return _numbers(args.parameters, size, "--parameters")[None]
    if size and columns is None:
        described = _described(size, "parameter", rom.drive_names[rom.input_size :])
        raise InputError(f"the ROM has {described}. Give values with --parameters.")
    return columns.values[rows, -size:] if size and columns else None


def _numbers(text: str, size: int, option: str) -> "np.ndarray":
    import numpy as np

    if not size:
        raise InputError(f"the ROM was trained without {option[2:]}, so it takes no {option}.")
    with suppress(ValueError):
        if len(values := np.array(text.split(","), float)) == size:
            return values
    alternative = ", or a file that exists" * (option == "--inputs")
    raise InputError(f"{option} must be {_described(size, 'number')}{alternative}; got {text!r}.")


def _described(count: int, noun: str, names: tuple[str, ...] = ()) -> str:
    return f"{count} {noun}{'s' * (count > 1)}" + f" ({', '.join(names)})" * bool(names)
