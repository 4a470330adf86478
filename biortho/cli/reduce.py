"""`biortho reduce`: a model that forecasts, for a file of trajectories or the Ginzburg-Landau equation."""

import argparse
from pathlib import Path

from biortho.cli.reader_options import add_reader_arguments
from biortho.cli.reduce_file import add_file_arguments, run_on_file
from biortho.cli.study_options import add_study_arguments, positive_integer
from biortho.errors import InputError

HELP = "find a small model that forecasts, for a file of trajectories or for the Ginzburg-Landau equation"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        metavar="FILE",
        help="trajectories; without them, the Ginzburg-Landau equation is reduced",
    )
    parser.add_argument("--latent", type=positive_integer, metavar="R", help="states of the reduced model")
    add_file_arguments(parser)
    add_study_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.file is None:
        _run_study(args)
    else:
        run_on_file(args)


def _run_study(args: argparse.Namespace) -> None:
    raise InputError("the Ginzburg-Landau study is not available yet.")
