"""`biortho fit`: train a model on a snapshot file."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from biortho.cli.cluster import add_scheduler_argument
from biortho.cli.fit_options import (
    add_method_argument,
    add_model_arguments,
    model_options,
    read_parameter_file,
)
from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.cli.study_options import (
    add_budget_arguments,
    add_study_arguments,
    names_in,
    open_study,
    positive_integer,
    positive_number,
    settle_optimizer,
)

if TYPE_CHECKING:
    from biortho.data.snapshots import Snapshots

HELP = "fit a model to a snapshot file, and measure it against POD on held-out snapshots"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help=".npy, .npz, .mat, HDF5, netCDF, VTK or text; or a folder or pattern of steps",
    )
    model = add_model_arguments(parser)
    model.add_argument(
        "--parameters",
        metavar="A,B|PATH[:A,B]",
        help="the columns or arrays that hold parameters, or a file with a row for each snapshot or run; "
        "`biortho predict` then gives the fields for new ones",
    )
    model.add_argument(
        "--closed",
        action=argparse.BooleanOptionalAction,
        help="close the decoder with a kernel term (yes, unless --widths or a network's option is given)",
    )
    add_method_argument(model)
    add_budget_arguments(parser.add_argument_group("search"))
    training = parser.add_argument_group("plain networks in place of the search")
    training.add_argument(
        "--optimizer", choices=("muon", "adam", "sgd", "lbfgs"), help="(muon; adam if --rate is given)"
    )
    training.add_argument("--steps", type=positive_integer, metavar="N", help="steps of each network")
    training.add_argument(
        "--members", type=positive_integer, metavar="N", help="networks to train; the best is kept"
    )
    training.add_argument("--rate", type=positive_number, help="learning rate (the members try several)")
    training.add_argument("--batch-size", type=positive_integer, metavar="N", help="snapshots per step")
    training.add_argument(
        "--no-compress", action="store_true", help="train on whole states instead of POD coordinates"
    )
    training.add_argument(
        "--data-parallel",
        action="store_true",
        help="under torchrun, share every batch among the processes instead of the networks",
    )
    add_scheduler_argument(training)
    add_study_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from biortho.experiments import fit_report
    from biortho.fitting.members import MEMBERS, EnsembleSettings, default_optimizer
    from biortho.fitting.pipeline import fit_task, prepare, resumed
    from biortho.search.budget import Budget, shows_progress

    recipe = (args.widths, args.steps, args.members, args.rate, args.batch_size, args.no_compress)
    is_named = any(recipe) or args.data_parallel or args.closed is False
    settle_optimizer(args, default_optimizer(args.rate) if is_named else None)
    is_named = is_named or args.optimizer is not None
    with open_study(args) as study:
        budget = Budget(args.effort, args.time_limit, study.execution)
        ensemble = EnsembleSettings(
            method=args.method,
            optimizer=args.optimizer or default_optimizer(None),
            steps=args.steps,
            count=args.members or (1 if args.data_parallel else MEMBERS),
            rate=args.rate,
            batch_size=args.batch_size,
            seed=args.seed,
            is_named=is_named,
        )
        snapshots, q = _read(args)
        for note in snapshots.notes:
            study.say(note)
        prepared = partial(
            prepare,
            snapshots,
            **model_options(args),
            compress=not args.no_compress,
            q=q,
            closed=not is_named if args.closed is None else args.closed,
            progress=shows_progress(study.execution),
        )
        task, _ = resumed(prepared, [ensemble], study.execution)
        for note in fit_report.describe(task):
            study.say(note)
        result = fit_task(task, ensemble, study.execution, budget)
        if budget.interrupted and is_named:
            raise KeyboardInterrupt  # The checkpoints hold the networks so far, and --resume finishes them.
        study.save_model("model", result.model)
        if result.predictor is not None:
            study.save_model("predictor", result.predictor)
        study.finish(fit_report.results(result), fit_report.report(args.file.name, snapshots, task, result))


def _read(args: argparse.Namespace) -> tuple["Snapshots", Any]:
    """The snapshots, and `q` as `fit` takes it."""
    from biortho.io.named_values import named_values, without_columns

    table = read_parameter_file(args.parameters) if args.parameters else None
    names = names_in(args.parameters) if table is None else []
    data = read_from_arguments(args, keep_columns=names, lazy=not args.no_compress)
    if not names:
        return data, table
    own = named_values(args.file, data, names, per_run=True)
    runs, found = own.trajectories(), own.state_names or ()
    is_by_run = len(runs) > 1 and all((run == run[0]).all() for run in runs)
    rows = [run[0] for run in runs] if is_by_run else list(own.values)
    return without_columns(data, found), dict(zip(found, zip(*rows, strict=True), strict=True))
