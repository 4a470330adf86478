"""`biortho estimate` with a ROM, which tracks the state from one reading to the next."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from biortho.cli.apply_options import load_rom, say
from biortho.cli.forecast_drives import add_drive_arguments, names_in_file, numbers_in
from biortho.cli.reader_options import read_from_arguments
from biortho.cli.sensor_options import named_rows
from biortho.cli.study_options import names_in, positive_number
from biortho.errors import InputError, about

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.snapshots import Snapshots
    from biortho.rom import ROM

OPTIONS = "noise", "rows", "sensors", "dt", "smooth", "inputs", "parameters"


def add_tracking_arguments(parser: argparse.ArgumentParser) -> None:
    group: Any = parser.add_argument_group("with a ROM")
    group.add_argument("--noise", metavar="S[,S]", help="the readings' standard deviation, or each sensor's")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--rows", metavar="A,B", help="the entries read: names, or rows from 0 (by FILE's header)"
    )
    where.add_argument(
        "--sensors", type=Path, metavar="PATH", help="saved sensors, for the rows and the noise"
    )
    group.add_argument(
        "--dt", type=positive_number, help="time between readings (FILE's, or the training data's)"
    )
    group.add_argument("--smooth", action="store_true", help="let later readings correct each estimate too")
    add_drive_arguments(group)


def tracked(args: argparse.Namespace) -> tuple[Any, "Snapshots", "np.ndarray", list["np.ndarray"]]:
    """The sensors, the file, its readings, and the states with their standard deviations and flags."""
    import numpy as np

    from biortho.io.named_values import without_columns
    from biortho.io.readings import readings_of, spellings
    from biortho.sensing.tracking import Tracker, calibrated

    rom = calibrated(load_rom(args.model))
    if rom.history:
        raise InputError(
            "this ROM's state is a window of past signals. Continue them with `biortho forecast`."
        )
    rom.held = rom.held if args.hold is None else args.hold
    sensors, drives = _sensors(args, rom), names_in_file(args, rom)
    names = [name for spelling in spellings(sensors) for name in spelling]
    table = read_from_arguments(args, len(sensors.rows), keep_gaps=True, keep_columns=names + drives)
    own = without_columns(table, drives)
    if args.rows is None and args.sensors is None:
        sensors = _among_columns(sensors, own)
    readings, notes = readings_of(sensors, own, args.by_position)
    for note in (*table.notes, *notes):
        say(args, note)

    noise, dt = numbers_in(args.noise) if args.noise else sensors.noise, _step(args, rom, table)
    if noise is None:
        raise InputError(
            "give the readings' standard deviation with --noise: one number, or one for each sensor."
        )
    runs = np.split(readings, np.cumsum(table.trajectory_lengths)[:-1])
    inputs, parameters = (_drive(args, rom, table, kind) for kind in ("inputs", "parameters"))
    tracks = [
        Tracker(rom, sensors.rows, noise, dt=dt, q=None if q is None else q[0]).run(run, u, args.smooth)
        for run, u, q in zip(runs, inputs, parameters, strict=True)
    ]
    found = [np.concatenate([getattr(track, name) for track in tracks]) for name in ("x", "std", "flags")]
    return sensors, table, readings, found


def _sensors(args: argparse.Namespace, rom: "ROM") -> Any:
    """What `readings_of` needs of the sensors that the options name, or else of all entries."""
    import biortho
    from biortho.data.layout import StateLayout
    from biortho.sensing.sensors import Sensors
    from biortho.sensing.tracking import entries_of

    layout = rom.model.layout or StateLayout((rom.state_size,))
    if args.sensors is not None:
        sensors = biortho.load(args.sensors)
        if not isinstance(sensors, Sensors) or sensors.layout.size != layout.size:
            raise InputError(
                f"--sensors: {args.sensors} holds no sensors for a state of {layout.size} entries."
            )
        return sensors
    return _at(
        entries_of(rom, named_rows("--rows", args.rows, layout) if args.rows else range(layout.size)), layout
    )


def _at(rows: "np.ndarray", layout: Any) -> Any:
    return SimpleNamespace(rows=rows, labels=[layout.label(row) for row in rows], layout=layout, noise=None)


def _among_columns(candidates: Any, table: "Snapshots") -> Any:
    """The entries that the header names, in its order."""
    import numpy as np

    from biortho.data.matching import find_names

    rows = [row for row in find_names(table.state_names or (), candidates.labels) if row is not None]
    if not rows:
        raise InputError(
            "no column is named like an entry of the state. Say which are read, with --rows or --sensors."
        )
    return _at(np.array(rows), candidates.layout)


def _step(args: argparse.Namespace, rom: "ROM", table: "Snapshots") -> float | None:
    from biortho.data.timing import contradicts, even_step

    runs = [times for times in table.trajectory_times() if len(times) > 1]
    if not runs:
        return args.dt
    with about(f"{args.file} (a missing reading needs a row with its time and no values)"):
        step = rom.clock.duration(*even_step(runs, table.clock))
    if args.dt and contradicts(args.dt, step):
        raise InputError(f"--dt is {args.dt:g}, but the readings in {args.file} are {step:g} apart.")
    return step


def _drive(args: argparse.Namespace, rom: "ROM", table: "Snapshots", kind: str) -> Iterator[Any]:
    """Each run's inputs or parameters, as rows for its readings or one row for all; or None."""
    import numpy as np

    from biortho.data.alignment import signals_for, values_at
    from biortho.io.named_values import constant_in_runs, named_values, read_schedule

    text, count, m = getattr(args, kind), len(table.trajectory_lengths), rom.input_size or 0
    names = rom.drive_names[:m] if kind == "inputs" else rom.drive_names[m:]
    if (numbers := numbers_in(text)) is not None or not (text or names):
        # The tracker says so if the ROM needs others.
        yield from [
            None if numbers is None else np.array([[numbers]] if kind == "inputs" else [numbers])
        ] * count
        return
    with about(f"the {kind} (see --{kind})"):
        schedule = read_schedule(text, names or ("",) * m) if text and kind == "inputs" else None
        signals = schedule or named_values(args.file, table, names_in(text) or names, kind == "parameters")
        if kind == "parameters":
            yield from constant_in_runs(signals)[:, None]
            return
        wanted = table.trajectory_times()
        for run, (values, times) in enumerate(signals_for(table, signals)):
            by_time = schedule and wanted and times is not None
            yield values_at(wanted[run], table.clock, values, times, signals.clock) if by_time else values  # type: ignore[arg-type]
