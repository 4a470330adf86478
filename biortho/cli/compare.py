"""`biortho compare [FILE]`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from biortho.cli.fit_options import add_model_arguments, model_options
from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.cli.study_options import add_study_arguments, open_study, positive_integer, positive_number
from biortho.errors import InputError

if TYPE_CHECKING:
    from biortho.experiments.compare.protocol import Case
    from biortho.experiments.study import Study
    from biortho.training import Recipe

HELP = "compare training on the manifold with the over-parametrized baseline"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="snapshots to compare on (the vortex-shedding model)"
    )
    group = parser.add_argument_group("training, the same for both methods")
    group.add_argument("--seeds", type=positive_integer, default=8, metavar="N", help="starts (%(default)s)")
    group.add_argument("--steps", type=positive_integer, metavar="N", help="optimizer steps of each run")
    group.add_argument("--rates", type=_rates, metavar="R,R,...", help="learning rates to search")
    group.add_argument("--optimizer", choices=("adam", "sgd", "lbfgs"), default="adam", help="(%(default)s)")
    group.add_argument(
        "--loss", choices=("rvp", "gap", "reconstruction"), help="(rvp; reconstruction for a FILE)"
    )
    group.add_argument("--second-moment", choices=("scalar", "entrywise"), help="of Adam on the manifold")
    group.add_argument(
        "--accuracy",
        type=positive_number,
        metavar="LOSS",
        help="validation loss to time (twice the final median of the worse method)",
    )
    add_model_arguments(parser, latent=2)
    add_study_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    _check_combination(args)
    from biortho.experiments.compare.protocol import run_comparison
    from biortho.experiments.compare.summary import summarize

    with open_study(args) as study:
        case, recipe, default_rates = _vortex(args) if args.file is None else _snapshots(args, study)
        recipe = replace(
            recipe, steps=args.steps or recipe.steps, second_moment=args.second_moment or recipe.second_moment
        )
        rates = args.rates or default_rates
        study.say(
            f"Training {args.seeds} seeds at {len(rates)} learning rate(s) by both methods, "
            f"{recipe.steps:,} steps each. The first run on a machine also compiles the kernels."
        )
        outcomes = run_comparison(case, recipe, rates, args.seeds, args.seed, study.execution)
        results, report = summarize(case, outcomes, args.accuracy)
        for method, outcome in outcomes.items():
            study.save_model(method, outcome.model)
        shared = {name: value for name, value in vars(recipe).items() if name != "rate"}
        study.finish({"settings": {"recipe": shared, "searched_rates": rates}, **results}, report)


def _vortex(args: argparse.Namespace) -> tuple["Case", "Recipe", tuple[float, ...]]:
    from biortho.experiments.compare import vortex

    dtype = model_options(args)["dtype"]
    case = vortex.VortexCase(args.loss or "rvp", args.widths, dtype, args.seed, args.backend != "torch")
    return case, vortex.default_recipe(args.optimizer), vortex.RATES[args.optimizer]


def _snapshots(args: argparse.Namespace, study: "Study") -> tuple["Case", "Recipe", tuple[float, ...]]:
    from biortho.experiments.compare import snapshots
    from biortho.fitting.pipeline import prepare
    from biortho.fitting.plan import choose_recipe

    data = read_from_arguments(args)
    for note in data.notes:
        study.say(note)
    case = snapshots.SnapshotCase(prepare(data, **model_options(args)), Path(args.file).name)
    return case, choose_recipe(args.optimizer), snapshots.RATES[args.optimizer]


def _check_combination(args: argparse.Namespace) -> None:
    if args.file is not None and args.loss in ("rvp", "gap"):
        raise InputError(f"--loss {args.loss} needs a system's equations, and a FILE holds only snapshots.")
    if args.file is None and (args.latent != 2 or args.scaling != "auto"):
        raise InputError("--latent and --scaling need a FILE: the vortex-shedding study fixes both.")
    if args.optimizer == "lbfgs" and args.rates:
        raise InputError("--rates does not apply to L-BFGS, which finds its steps by a line search.")
    if args.optimizer != "adam" and args.second_moment:
        raise InputError("--second-moment applies only to --optimizer adam.")


def _rates(text: str) -> list[float]:
    return sorted({positive_number(part) for part in text.split(",")})
