"""The options of the snapshot reader, for every command that takes a data file."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from biortho.data.layout import StateLayout
    from biortho.io.snapshots import Snapshots

# Each is the keyword of `read_snapshots` with the same name, which checks its value.
_OPTIONS = {
    "variable": ("NAME", "array to read; u,v stacks two, and 'run*' takes each match as a trajectory"),
    "time_axis": ("AXIS", "rows, columns, an axis counted from 0, or arrays (each array is a snapshot)"),
    "times": ("NAME", "vector or column that holds the times, or none"),
    "trajectory_axis": ("AXIS", "axis that counts trajectories, or none"),
    "trajectory_column": ("COLUMN", "column that names each row's trajectory, or none"),
    "ignore_columns": ("A,B", "columns to leave out, by name or counted from 1"),
    "point_columns": ("A,B", "columns that say which point a row is, where a time has several rows"),
    "date_order": ("ORDER", "dmy, mdy or ymd"),
    "sheet": ("NAME", "sheet of an Excel workbook"),
    "delimiter": ("SIGN", "comma, semicolon, tab, space or a character"),
    "decimal": ("SIGN", "point or comma"),
    "encoding": ("NAME", "encoding of a text file, such as cp1251"),
    "max_memory": (
        "SIZE",
        "largest array to hold in memory, such as 8GB; larger snapshots stay on disk if they can",
    ),
}


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options. The command adds the positional argument `file` itself."""
    group = parser.add_argument_group("reading the file (needed only where it is ambiguous)")
    for name, (metavar, text) in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
    group.add_argument("--header", choices=("yes", "no"), help="whether the first row names the columns")
    group.add_argument("--skip-rows", type=int, default=0, metavar="N", help="lines to skip at the top")


def add_matching_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by-position",
        action="store_true",
        help="take the file's entries in their order, whatever names and coordinates the model remembers",
    )


def read_from_arguments(
    arguments: argparse.Namespace,
    state_size: int | None = None,
    layout: "StateLayout | None" = None,
    file: Path | None = None,
    keep_gaps: bool = False,
    keep_columns: Sequence[str] = (),
    lazy: bool = False,
) -> "Snapshots":
    """Read `file`, by default `arguments.file`, matched to a model's `layout`. The caller prints notes."""
    from biortho.io.snapshots import read_snapshots

    return read_snapshots(
        file or arguments.file,
        header=None if arguments.header is None else arguments.header == "yes",
        skip_rows=arguments.skip_rows,
        state_size=state_size,
        keep_gaps=keep_gaps,
        lazy=lazy,
        keep_columns=keep_columns,
        layout=None if getattr(arguments, "by_position", False) else layout,
        **{name: getattr(arguments, name) for name in _OPTIONS},
    )


def add_weights_argument(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--weights",
        metavar="FILE[:NAME]",
        help="cell volumes or a sparse mass matrix, in which errors are measured; NAME picks an array",
    )


def weights_from_arguments(arguments: argparse.Namespace) -> Any:
    """What `--weights` names, as the `weights=` of `fit`, or None."""
    if arguments.weights is None:
        return None
    from biortho.io.weight_files import read_weights

    return read_weights(arguments.weights)
