"""`biortho reproduce`: the paper's two examples and its table."""

import argparse
from itertools import product

from biortho.cli.study_options import add_study_arguments, open_study, positive_integer

HELP = "reproduce an example or the table of Otto, Macchio and Rowley (2023)"

_STUDIES = {
    "slow-fast": "Example 1: why the direction of projection matters",
    "nonnormal": "Example 2: POD, balanced truncation, RVP and GAP on a nonnormal linear system",
    "table": "the vortex-shedding table: data sets, losses, models and ROMs",
}
_AXES = {
    "data": ("coarse", "fine"),
    "loss": ("reconstruction", "gap", "rvp"),
    "model": ("overparam", "retraction", "standae"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choices = parser.add_subparsers(dest="name", metavar="NAME", title="studies", required=True)
    studies = {name: choices.add_parser(name, help=text, description=text) for name, text in _STUDIES.items()}
    table = studies["table"]
    table.add_argument("--full", action="store_true", help="the paper's protocol in place of the reduced one")
    for axis, names in _AXES.items():
        table.add_argument(f"--{axis}", nargs="+", choices=names, default=names, help="only these cells")
    table.add_argument(
        "--seeds", type=positive_integer, metavar="N", help="networks per cell (12; --full: 64)"
    )
    table.add_argument(
        "--steps", type=positive_integer, metavar="N", help="steps per network (70000; --full: 900 epochs)"
    )
    for study in studies.values():
        add_study_arguments(study)


def run(args: argparse.Namespace) -> None:
    from biortho.experiments.reproduce import table
    from biortho.experiments.reproduce.protocol import PAPER_SEEDS, REDUCED_SEEDS, Cell, Protocol

    if args.name != "table":
        from biortho.experiments.reproduce import nonnormal, slow_fast

        with open_study(args) as study:
            slow_fast.run(study) if args.name == "slow-fast" else nonnormal.run(study, args.seed)
        return

    # In one order and without repeats, so that a resumed study recognizes its own settings.
    for axis, names in _AXES.items():
        setattr(args, axis, [name for name in names if name in getattr(args, axis)])
    args.seeds = args.seeds or (PAPER_SEEDS if args.full else REDUCED_SEEDS)
    cells = [Cell(*names) for names in product(args.data, args.loss, args.model)]
    with open_study(args) as study:
        table.run(study, cells, Protocol(args.full, args.seeds, args.steps, args.seed))
