"""`biortho fit`: train a model on a snapshot file."""

import argparse
from functools import partial
from pathlib import Path

from biortho.cli.cluster import add_scheduler_argument
from biortho.cli.fit_options import add_method_argument, add_model_arguments, model_options
from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.cli.study_options import (
    add_study_arguments,
    open_study,
    positive_integer,
    positive_number,
    settle_optimizer,
)

HELP = "train a model on a snapshot file, and measure it against POD on held-out snapshots"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help=".npy, .npz, .mat, HDF5, netCDF, VTK or text; or a folder or pattern of steps",
    )
    add_model_arguments(parser)
    training = parser.add_argument_group("training")
    add_method_argument(training)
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
    from biortho.search.budget import shows_progress

    settle_optimizer(args, default_optimizer(args.rate))
    with open_study(args) as study:
        ensemble = EnsembleSettings(
            method=args.method,
            optimizer=args.optimizer,
            steps=args.steps,
            count=args.members or (1 if args.data_parallel else MEMBERS),
            rate=args.rate,
            batch_size=args.batch_size,
            seed=args.seed,
        )
        snapshots = read_from_arguments(args, lazy=not args.no_compress)
        for note in snapshots.notes:
            study.say(note)
        prepared = partial(
            prepare,
            snapshots,
            **model_options(args),
            compress=not args.no_compress,
            progress=shows_progress(study.execution),
        )
        task, _ = resumed(prepared, [ensemble], study.execution)
        for note in fit_report.describe(task):
            study.say(note)
        result = fit_task(task, ensemble, study.execution)
        study.save_model("model", result.model)
        study.finish(fit_report.results(result), fit_report.report(args.file.name, snapshots, task, result))
