"""`biortho compare [FILE]`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from biortho.cli.fit_options import add_model_arguments, model_options
from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.cli.study_options import (
    add_study_arguments,
    open_study,
    positive_integer,
    positive_number,
    settle_optimizer,
)
from biortho.errors import InputError

if TYPE_CHECKING:
    from biortho.experiments.compare.snapshots import SnapshotCase
    from biortho.experiments.compare.vortex import VortexCase
    from biortho.experiments.study import Study
    from biortho.training import Recipe

# A recipe, and the learning rates to search with it.
Searches = dict["Recipe", tuple[float, ...]]

HELP = "compare training on the manifold with the over-parametrized baseline"
_REFINEMENT, _RUNNERS_UP = 120, 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="snapshots to compare on (the vortex-shedding model)"
    )
    group = parser.add_argument_group("training, the same for both methods")
    group.add_argument("--seeds", type=positive_integer, default=8, metavar="N", help="starts (%(default)s)")
    group.add_argument("--steps", type=positive_integer, metavar="N", help="optimizer steps of each run")
    group.add_argument("--rates", type=_rates, metavar="R,R,...", help="learning rates to search")
    group.add_argument(
        "--all-rates",
        action="store_const",
        const=True,
        help="train every seed at every rate, and drop no poor rate early",
    )
    group.add_argument("--optimizer", choices=("muon", "adam", "sgd", "lbfgs"), help="(Muon and Adam)")
    group.add_argument(
        "--refine",
        type=_iterations,
        metavar="N",
        help=f"iterations on the forecast error of the chosen models; not for a FILE ({_REFINEMENT})",
    )
    group.add_argument(
        "--loss", choices=("rvp", "gap", "reconstruction"), help="(rvp; reconstruction for a FILE)"
    )
    group.add_argument(
        "--second-moment", choices=("oblique", "scalar", "entrywise"), help="of Adam on the manifold"
    )
    group.add_argument(
        "--accuracy",
        type=positive_number,
        metavar="LOSS",
        help="validation loss to time (twice the final median of the worst arm)",
    )
    add_model_arguments(parser, latent=2)
    add_study_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    settle_optimizer(args, None)
    _check_combination(args)
    from biortho.experiments.compare.protocol import best_optimizers, run_arms
    from biortho.experiments.compare.summary import summarize_arms
    from biortho.experiments.compare.vortex import VortexCase

    with open_study(args) as study:
        case, defaults = _vortex(args) if args.file is None else _snapshots(args, study)
        searches = {
            replace(
                recipe,
                steps=args.steps or recipe.steps,
                second_moment=args.second_moment or recipe.second_moment,
            ): args.rates or rates
            for recipe, rates in defaults.items()
        }
        first, rates = next(iter(searches.items()))
        study.say(
            f"Training {args.seeds} seeds, with a search over {len(rates)} learning rate(s), by both "
            "methods and with "
            f"{' and '.join(recipe.optimizer for recipe in searches)}, {first.steps:,} steps each."
        )
        arms = run_arms(case, searches, args.seeds, args.seed, study.execution, race=not args.all_rates)
        best = {method: arms[name][method] for method, name in best_optimizers(arms).items()}
        models = {method: outcome.model for method, outcome in best.items()}
        refined, iterations = {}, _REFINEMENT if args.refine is None else args.refine
        if isinstance(case, VortexCase) and iterations:
            refined = {
                method: case.refine(
                    outcome.model, iterations, study.execution, outcome.runners_up(_RUNNERS_UP)
                )
                for method, outcome in best.items()
            }
        results, report = summarize_arms(case, arms, args.accuracy, refined)
        for method, model in (models | refined).items():
            study.save_model(method, model)
        recipes = {
            recipe.optimizer: {
                "recipe": {k: v for k, v in vars(recipe).items() if k != "rate"},
                "searched_rates": rates,
            }
            for recipe, rates in searches.items()
        }
        study.finish({"settings": recipes[first.optimizer] | {"searches": recipes}, **results}, report)


def _vortex(args: argparse.Namespace) -> tuple["VortexCase", Searches]:
    from biortho.experiments.compare import vortex

    dtype = model_options(args)["dtype"]
    case = vortex.VortexCase(args.loss or "rvp", args.widths, dtype, args.seed, args.backend != "torch")
    recipes = [vortex.default_recipe(name) for name in _optimizers(args)]
    if args.loss == "gap":  # Muon's clipping helps Adam with this loss too, so a fair comparison shares it.
        recipes = [replace(recipes[0], optimizer=recipe.optimizer) for recipe in recipes]
    return case, {recipe: vortex.RATES[recipe.optimizer] for recipe in recipes}


def _snapshots(args: argparse.Namespace, study: "Study") -> tuple["SnapshotCase", Searches]:
    from biortho.experiments.compare import snapshots
    from biortho.fitting.pipeline import prepare
    from biortho.fitting.plan import choose_gain

    data, optimizer = read_from_arguments(args), args.optimizer or "muon"
    for note in data.notes:
        study.say(note)
    task = prepare(data, **model_options(args), optimizer=optimizer, legacy=True)
    case = snapshots.SnapshotCase(task, Path(args.file).name, choose_gain(optimizer))
    return case, {
        snapshots.default_recipe(name, args.steps): snapshots.RATES[name] for name in _optimizers(args)
    }


def _optimizers(args: argparse.Namespace) -> list[str]:
    return [args.optimizer] if args.optimizer else ["muon", "adam"]


def _check_combination(args: argparse.Namespace) -> None:
    if args.file is not None and args.loss in ("rvp", "gap"):
        raise InputError(f"--loss {args.loss} needs a system's equations, and a FILE holds only snapshots.")
    if args.file is None and (args.latent != 2 or args.scaling != "auto"):
        raise InputError("--latent and --scaling need a FILE: the vortex-shedding study fixes both.")
    if args.optimizer == "lbfgs" and args.rates:
        raise InputError("--rates does not apply to L-BFGS, which finds its steps by a line search.")
    if args.file is not None and args.refine:
        raise InputError("--refine needs a system's equations, and a FILE holds only snapshots.")
    if "adam" not in _optimizers(args) and args.second_moment:
        raise InputError("--second-moment applies only to --optimizer adam.")


def _rates(text: str) -> list[float]:
    return sorted({positive_number(part) for part in text.split(",")})


def _iterations(text: str) -> int:
    return 0 if text == "0" else positive_integer(text)
