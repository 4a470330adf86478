"""`biortho reduce`: a model that forecasts, for a file of trajectories or the Ginzburg-Landau equation."""

import argparse
from pathlib import Path

from biortho.cli.reader_options import add_reader_arguments
from biortho.cli.reduce_file import add_file_arguments, count_or_auto, run_on_file
from biortho.cli.study_options import (
    add_budget_arguments,
    add_study_arguments,
    open_study,
    refuse_without_file,
)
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
    parser.add_argument(
        "--latent",
        type=count_or_auto,
        metavar="R",
        help="states of the reduced model, or auto for the fewest that meet --tolerance "
        "(without a FILE: 4, 5, 6 and 8)",
    )
    add_budget_arguments(parser)
    add_file_arguments(parser)
    add_study_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.file is not None:
        run_on_file(args)
        return
    refuse_without_file(args, add_file_arguments, add_reader_arguments)
    if args.latent == "auto":
        raise InputError("--latent auto needs a FILE.")
    with open_study(args) as study:
        from biortho.experiments.reduce import ginzburg_landau

        orders = ginzburg_landau.ORDERS if args.latent is None else [args.latent]
        ginzburg_landau.run(orders, args.seed, study, effort=args.effort, time_limit=args.time_limit)
