"""The inputs and parameters of `biortho forecast`: from its options, or else from FILE."""

import argparse
from contextlib import suppress
from typing import TYPE_CHECKING

from biortho.cli.reader_options import read_from_arguments
from biortho.cli.study_options import add_hold_argument, names_in
from biortho.errors import InputError, about

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.alignment import Timeline
    from biortho.data.lazy import Matrix
    from biortho.data.snapshots import Snapshots
    from biortho.rom import ROM


def add_drive_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--inputs",
        metavar="PATH[:A,B]|A,B",
        help="a file in which the inputs are found by time and run, constants, or names in FILE (FILE's own)",
    )
    parser.add_argument("--parameters", metavar="A,B", help="their values, or names in FILE (FILE's own)")
    add_hold_argument(parser, "as in training")


def names_in_file(args: argparse.Namespace, rom: "ROM") -> list[str]:
    """The columns or arrays of FILE that may hold inputs and parameters, and so are not states."""
    from biortho.io.named_values import array_name

    return [*map(array_name, rom.drive_names), *_names(args.inputs), *_names(args.parameters)]


class Drives:
    """What drives the forecasts on a timeline.

    Attributes:
        parts: the parts into which a step is cut, to follow inputs that change within it.
        u: the inputs (K or 1, parts * steps + 1 or 1, m), or None.
        q: the parameters (K or 1, p), or None.
    """

    def __init__(self, args: argparse.Namespace, rom: "ROM", timeline: "Timeline") -> None:
        self._args, self._rom, self._timeline, self.parts = args, rom, timeline, 1
        self._sizes = {"inputs": rom.input_size or 0, "parameters": rom.parameter_size or 0}
        self._names = {
            "inputs": _names(args.inputs) or rom.drive_names[: rom.input_size],
            "parameters": _names(args.parameters) or rom.drive_names[rom.input_size :],
        }
        for kind, size in self._sizes.items():
            if not size and getattr(args, kind) is not None:
                raise InputError(f"the ROM was trained without {kind}, so it takes no --{kind}.")
        self._table, self._in_table = self._read_with_columns()
        self._schedule: Snapshots | None = None
        # A ROM from equations may go without inputs, and may have been built for one set of parameters.
        is_free = rom.dynamics.optional_inputs and args.inputs is None and not self._names["inputs"]
        is_fixed = rom.q is not None and args.parameters is None
        self.u = self._inputs() if rom.input_size and not is_free else None
        self.q = self._parameters() if rom.parameter_size and not is_fixed else None

    def with_past(self, count: int) -> "np.ndarray | None":
        """The inputs (K, count + steps, m), with `count` samples up to the start. Those are FILE's own."""
        import numpy as np

        from biortho.io.named_values import named_values

        if self.u is None:
            return None
        future = np.broadcast_to(
            self.u, (len(self._timeline.rows), self._timeline.steps + 1, self.u.shape[2])
        )
        names = self._names["inputs"] or ("u",)
        try:
            past = self._timeline.past(named_values(self._args.file, self._table, names), count, is_own=True)
        except InputError:
            if self._schedule is None:
                raise InputError(
                    f"the ROM needs its inputs at {count} samples up to the start, "
                    f"and {self._args.file} lacks them."
                ) from None
            with about(f"the past inputs in {self._args.inputs}"):
                past = self._timeline.past(self._schedule, count)
        return np.concatenate([past[:, :-1], future], axis=1)

    def beside(self, states: "Matrix") -> tuple["Matrix", "Snapshots"]:
        """The states (K · (steps + 1), n) with FILE's columns of drives filled, and their form."""
        import numpy as np

        columns, runs = [], len(self._timeline.rows)
        if self.u is not None and "inputs" in self._in_table:
            columns.append(self.u[:, :: self.parts])
        if self.q is not None and "parameters" in self._in_table:
            columns.append(self.q[:, None])
        filled = [np.broadcast_to(part, (runs, len(states) // runs, part.shape[-1])) for part in columns]
        return np.hstack(
            [states, *(part.reshape(len(states), -1) for part in filled)]
        ) if self._in_table else states, self._table

    def _read_with_columns(self) -> tuple["Snapshots", tuple[str, ...]]:
        """FILE's states followed by those kinds of drives that it has columns for, and the kinds."""
        from biortho.data.layout import StateLayout

        data, named = self._timeline.data, tuple(kind for kind, names in self._names.items() if names)
        if data.state_names and named and not self._args.by_position:
            for kinds in dict.fromkeys([named, named[-1:], named[:1]]):
                names = (*data.state_names, *(name for kind in kinds for name in self._names[kind]))
                with suppress(InputError):
                    layout = StateLayout((len(names),), names=names)
                    return read_from_arguments(self._args, len(names), layout), kinds
        return data, ()

    def _inputs(self) -> "np.ndarray":
        from biortho.data.timing import contradicts
        from biortho.io.named_values import read_schedule

        args, rom, timeline = self._args, self._rom, self._timeline
        if (constants := self._constants("inputs")) is not None:
            return constants[None, None]
        names = rom.drive_names[: rom.input_size] or ("",) * rom.input_size
        schedule = read_schedule(args.inputs, names, date_order=args.date_order) if args.inputs else None
        self._schedule = schedule
        signals = schedule or self._own("inputs")
        self.parts = timeline.parts(signals, rom.dt or 0)
        if schedule is None:
            with about(f"{args.file}'s own inputs (see --inputs)"):
                if signals.times is None and contradicts(timeline.dt, rom.dt or timeline.dt):
                    raise InputError(f"They are not {timeline.dt:g} apart, as the steps are.")
                return timeline.future(signals, self.parts, is_own=True)
        with about(f"the inputs in {args.inputs}"):
            return self._scheduled(schedule)

    def _scheduled(self, schedule: "Snapshots") -> "np.ndarray":
        """A schedule may begin with the first step, if FILE has the inputs at the start."""
        import numpy as np

        try:
            return self._timeline.future(schedule, self.parts)
        except InputError:
            with suppress(InputError):
                start = self._own("inputs").values[self._timeline.rows, None]
                return np.hstack([start, self._timeline.future(schedule, self.parts, first=1)])
            raise

    def _parameters(self) -> "np.ndarray":
        constants = self._constants("parameters")
        return self._own("parameters").values[self._timeline.rows] if constants is None else constants[None]

    def _constants(self, kind: str) -> "np.ndarray | None":
        import numpy as np

        text, size = getattr(self._args, kind), self._sizes[kind]
        if (numbers := numbers_in(text)) is None:
            return None
        if len(numbers) != size or not np.isfinite(numbers).all():
            raise InputError(f"--{kind} must be {size} number{'s' * (size > 1)}; got {text!r}.")
        return np.array(numbers)

    def _own(self, kind: str) -> "Snapshots":
        from biortho.io.named_values import named_values

        names, size, cause = self._names[kind], self._sizes[kind], ""
        try:
            if names:
                found = named_values(self._args.file, self._table, names, per_run=kind == "parameters")
                if found.values.shape[1] == size:
                    return found
                cause = f" {self._args.file} has {found.values.shape[1]}."
        except InputError as error:
            cause = f" {error}"
        if text := getattr(self._args, kind):
            files = ", a file that exists" * (kind == "inputs")
            raise InputError(
                f"--{kind} must be {size} number{'s' * (size > 1)}{files}, or names in FILE; "
                f"got {text!r}.{cause}"
            )
        described = f"{size} {kind.removesuffix('s' * (size == 1))}" + f" ({', '.join(names)})" * bool(names)
        raise InputError(f"the ROM has {described}. Give values with --{kind}.{cause}")


def numbers_in(text: str | None) -> list[float] | None:
    with suppress(ValueError):
        return [float(part) for part in names_in(text)] or None
    return None


def _names(text: str | None) -> list[str]:
    """The names in an option, unless it gives numbers or a file."""
    from biortho.io.weight_files import file_and_name

    return [] if not text or numbers_in(text) or file_and_name(text)[0].is_file() else names_in(text)
