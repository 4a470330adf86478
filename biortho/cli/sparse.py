"""`biortho sparse`: sparse encoders by the R₁,₂ penalty and sensors for noisy readings, against rivals."""

import argparse
from dataclasses import replace
from pathlib import Path

from biortho.cli.fit_options import add_method_argument, add_model_arguments, model_options
from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.cli.sensor_options import add_sensor_arguments, placing_from_arguments
from biortho.cli.study_options import (
    add_study_arguments,
    open_study,
    positive_integer,
    positive_number,
    refuse_without_file,
)
from biortho.errors import InputError
from biortho.experiments.output import OutputFolder

HELP = "find the few state entries worth reading, for a snapshot file or for two flows"
_GRID = 8192


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        metavar="FILE",
        help="snapshots; without them, a convective flow and Burgers' equation are forecast",
    )
    model = add_model_arguments(parser, latent=3)
    model.add_argument(
        "--rows",
        type=positive_integer,
        default=24,
        metavar="K",
        help="state entries that the encoder reads, and sensors to place (%(default)s)",
    )
    model.add_argument(
        "--grid", type=positive_integer, metavar="N", help=f"points of Burgers' equation ({_GRID})"
    )
    add_sensor_arguments(parser)
    training = parser.add_argument_group("training")
    add_method_argument(training)
    training.add_argument(
        "--optimizer", choices=("muon", "adam"), help="that of the dense model and refits (muon)"
    )
    training.add_argument(
        "--effort",
        type=positive_number,
        default=1.0,
        metavar="FACTOR",
        help="multiplies all training steps (1)",
    )
    add_study_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    _check_options(args)
    with open_study(args) as study:
        from biortho.experiments.processes import is_first_process
        from biortho.experiments.sparse import on_burgers, on_file
        from biortho.experiments.sparse.comparison import Settings

        # The refits are too short to be worth sharing among the processes of torchrun.
        if not is_first_process():
            return
        study.execution = replace(study.execution, distribute=None)
        settings = Settings(args.rows, args.method, args.effort, args.seed, _optimizer(args))
        if args.file is None:
            on_burgers.run(args.grid or _GRID, args.latent, args.widths, settings, study)
            return
        snapshots = read_from_arguments(args)
        for note in snapshots.notes:
            study.say(note)
        on_file.run(
            args.file.name,
            snapshots,
            model_options(args),
            settings,
            study,
            placing_from_arguments(args, snapshots),
        )


def _optimizer(args: argparse.Namespace) -> str:
    """A study whose stored settings lack the option was begun with Adam, and goes on with it."""
    stored = OutputFolder(args.out, {}).stored_settings() if args.resume else {}
    return args.optimizer or ("adam" if stored and "optimizer" not in stored else "muon")


def _check_options(args: argparse.Namespace) -> None:
    if args.file is not None:
        if args.grid is not None:
            raise InputError("--grid sets the size of Burgers' equation, and does not go with a FILE.")
        for name in ("cost", "groups"):
            if getattr(args, name) is not None and args.noise is None:
                raise InputError(f"--{name} is for placing sensors, which needs --noise.")
        return
    refuse_without_file(
        args, add_reader_arguments, add_sensor_arguments, scaling="auto", dtype=None, weights=None
    )
