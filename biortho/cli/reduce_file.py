"""`biortho reduce FILE`: learn a model that forecasts from a file of trajectories."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from biortho.cli.reader_options import add_weights_argument, read_from_arguments, weights_from_arguments
from biortho.cli.study_options import open_study, positive_number
from biortho.errors import InputError

if TYPE_CHECKING:
    from biortho.data.snapshots import Snapshots


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("with a FILE")
    group.add_argument("--dt", type=positive_number, help="time between snapshots, if the file has no times")
    group.add_argument(
        "--dynamics",
        choices=("auto", "polynomial", "network"),
        default="auto",
        help="what to try beside linear dynamics (auto: both)",
    )
    group.add_argument("--inputs", metavar="A,B", help="names of the columns that hold inputs")
    group.add_argument("--parameters", metavar="A,B", help="names of the columns that hold parameters")
    add_weights_argument(group)


def run_on_file(args: argparse.Namespace) -> None:
    if args.latent is None:
        raise InputError("give the number of states of the reduced model with --latent.")
    with open_study(args) as study:
        from biortho.experiments import learned_report
        from biortho.reduction.learned.route import learn
        from biortho.reduction.task import checked_task

        data = read_from_arguments(args, keep_columns=_names(args.inputs) + _names(args.parameters))
        for note in data.notes:
            study.say(note)
        if data.times is None and args.dt is None:
            raise InputError(f"{args.file} has no times. Give the time between two snapshots with --dt.")
        states, drives, names = _split_columns(data, _names(args.inputs), _names(args.parameters))
        options = {"weights": weights_from_arguments(args), "seed": args.seed, "execution": study.execution}
        task = checked_task(states, args.latent, dt=args.dt, **drives, **options)
        result = learn(task, args.dynamics)
        study.save_model("rom", replace(result.rom, drive_names=names))
        study.finish(*learned_report.describe(args.file.name, data.notes, task, result))


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _split_columns(
    data: "Snapshots", inputs: list[str], parameters: list[str]
) -> tuple["Snapshots", dict[str, Any], tuple[str, ...]]:
    """The states; `u` and `q` as `reduce` takes them; and the file's spelling of their names."""
    import numpy as np

    from biortho.data.layout import StateLayout
    from biortho.data.matching import find_names
    from biortho.data.wording import listed, quoted

    if not (wanted := inputs + parameters):
        return data, {}, ()
    if not data.state_names or data.is_complex:
        raise InputError("--inputs and --parameters name columns, so they need a real table with a header.")
    found = find_names(wanted, data.state_names)
    if missing := [quoted(name) for name, place in zip(wanted, found, strict=True) if place is None]:
        raise InputError(
            f"there is no column {listed(missing)}: the file has {listed(map(quoted, data.state_names))}."
        )
    places = [place for place in found if place is not None]
    if not (kept := tuple(name for place, name in enumerate(data.state_names) if place not in places)):
        raise InputError("--inputs and --parameters leave no column for the state.")
    runs = [run[:, places] for run in data.trajectories()]
    for place, name in enumerate(parameters, len(inputs)):
        if any(np.ptp(run[:, place]) for run in runs):
            raise InputError(
                f"the parameter {quoted(name)} changes within a trajectory. Name it in --inputs."
            )
    drives = {
        "u": [run[:, : len(inputs)] for run in runs] if inputs else None,
        "q": np.array([run[0, len(inputs) :] for run in runs]) if parameters else None,
    }
    states = data.matched(StateLayout((len(kept),), names=kept))
    return states, drives, tuple(data.state_names[place] for place in places)
