"""`biortho reduce FILE`: learn a model that forecasts from a file of trajectories."""

import argparse
from functools import partial
from typing import TYPE_CHECKING, Any

from biortho.cli.cluster import add_scheduler_argument
from biortho.cli.fit_options import add_scaling_argument
from biortho.cli.reader_options import add_weights_argument, read_from_arguments, weights_from_arguments
from biortho.cli.study_options import (
    add_hold_argument,
    names_in,
    open_study,
    positive_integer,
    positive_number,
)
from biortho.errors import InputError

if TYPE_CHECKING:
    from biortho.data.snapshots import Snapshots

_ROUNDED_DT = 0.02  # 0.033 for 1/30 s is no contradiction.


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("with a FILE")
    group.add_argument("--dt", type=positive_number, help="time between snapshots, if the file has no times")
    group.add_argument(
        "--dynamics",
        type=_dynamics,
        metavar="KIND",
        default="auto",
        help="linear, quadratic, cubic, a degree, polynomial (of any degree), normal-form, network or "
        "operator-inference (auto: the best of all)",
    )
    group.add_argument(
        "--history",
        type=count_or_auto,
        metavar="N",
        help="make the state of N past samples, or of as many as suit the data for auto "
        "(auto, if there are fewer signals than latent states)",
    )
    group.add_argument(
        "--tolerance", type=positive_number, help="the relative error that --latent auto must meet (0.05)"
    )
    group.add_argument(
        "--inputs", metavar="A,B|PATH[:A,B]", help="the columns or arrays that hold inputs, or a file of them"
    )
    group.add_argument("--parameters", metavar="A,B", help="the columns or arrays that hold parameters")
    add_hold_argument(group, "chosen on validation")
    add_scaling_argument(group)
    add_weights_argument(group)
    add_scheduler_argument(group)


def run_on_file(args: argparse.Namespace) -> None:
    if args.latent is None:
        raise InputError("give the number of states of the reduced model with --latent.")
    if args.tolerance is not None and args.latent != "auto":
        raise InputError("--tolerance chooses the order, so it goes with --latent auto.")
    with open_study(args) as study:
        from biortho.experiments import learned_report
        from biortho.reduction.learned.route import LearnedReduction
        from biortho.reduction.lifting import in_states
        from biortho.reduction.orders import least_order
        from biortho.reduction.pipeline import reduce_task
        from biortho.reduction.task import checked_task

        data = read_from_arguments(
            args, keep_columns=names_in(args.inputs) + names_in(args.parameters), lazy=args.history is None
        )
        for note in data.notes:
            study.say(note)
        states, u, q = _split_drives(args, data)
        task = checked_task(
            states,
            1 if args.latent == "auto" else args.latent,
            dt=_checked_dt(args, data.in_time_order()),
            u=u,
            q=q,
            weights=weights_from_arguments(args),
            seed=args.seed,
            execution=study.execution,
            scaling=args.scaling,
            effort=args.effort,
            time_limit=args.time_limit,
            hold="auto" if args.hold is None else args.hold,
            compress=args.history is None,
        )
        route = partial(reduce_task, dynamics=args.dynamics, history=args.history)
        result = least_order(task, route, args.tolerance) if args.latent == "auto" else route(task)
        assert isinstance(result, LearnedReduction)
        study.save_model("rom", in_states(result, task).rom)
        study.finish(*learned_report.describe(args.file.name, data.notes, task, result))


def count_or_auto(text: str) -> int | str:
    """An argparse type."""
    return text if text == "auto" else positive_integer(text)


def _dynamics(text: str) -> str | int:
    return int(text) if text.isdecimal() else text.replace("-", " ").replace("_", " ")


def _checked_dt(args: argparse.Namespace, data: "Snapshots") -> float | None:
    """--dt, unless the file gives the step. Times that only count the snapshots do not."""
    from biortho.data.timing import contradicts, even_step

    if data.times is None and args.dt is None:
        raise InputError(f"{args.file} has no times. Give the time between two snapshots with --dt.")
    if data.times is None or args.dt is None or min(data.trajectory_lengths) < 2:
        return args.dt
    step, clock = even_step(data.trajectory_times(), data.clock)
    if step == 1 and not clock.unit and not (data.times % 1).any():
        return args.dt
    if contradicts(args.dt, step, _ROUNDED_DT):
        raise InputError(
            f"--dt {args.dt:g} contradicts the times in {args.file}, which are {clock.span_label(step)} "
            "apart. Leave it out. If they are not times, use --times none and --ignore-columns."
        )
    return None


def _split_drives(args: argparse.Namespace, data: "Snapshots") -> tuple["Snapshots", Any, Any]:
    """The states, and `u` and `q` as `reduce` takes them."""
    import pandas

    from biortho.io.named_values import constant_in_runs, named_values, read_schedule, without_columns

    u = q = None
    own: list[str] = []
    if args.inputs and (u := read_schedule(args.inputs, date_order=args.date_order)) is None:
        u = named_values(args.file, data, names_in(args.inputs))
        own += u.state_names or ()
    if args.parameters:
        parameters = named_values(args.file, data, names_in(args.parameters), per_run=True)
        q = pandas.DataFrame(constant_in_runs(parameters), columns=parameters.state_names)
        own += parameters.state_names or ()
    return without_columns(data, own), u, q
