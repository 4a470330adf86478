"""`reduce`: check the trajectories, then take the route with equations or the one without."""

from dataclasses import replace
from typing import Any

import numpy as np

from biortho.coordinates.scaling import ScalingChoice
from biortho.data.weights import Weights
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.reduction.equations.route import project
from biortho.reduction.history.route import learn_from_history
from biortho.reduction.learned.route import learn
from biortho.reduction.lifting import in_states
from biortho.reduction.orders import least_order
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task, checked_task
from biortho.reduction.variables import scaling_of, with_variable_errors
from biortho.search.budget import shows_progress
from biortho.training.recipe import Execution


def reduce(
    trajectories: Any,
    latent: int | str,
    *,
    system: System | None = None,
    dt: float | None = None,
    u: Any = None,
    q: Any = None,
    validation: Any = None,
    weights: Any = None,
    dynamics: str | int = "auto",
    history: int | str | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    execution: Execution | None = None,
    effort: str = "full",
    time_limit: float | None = None,
    hold: bool | str = "auto",
    scaling: ScalingChoice = "auto",
    rows: Any = None,
    simulations: int | None = None,
) -> Reduction:
    """Find a model with `latent` states whose forecasts follow `trajectories`.

    Args:
        trajectories: a `Trajectories` or a list of them; or, with `dt`, an array (K, N, n), an array (N, n)
            or a list of arrays (N_k, n); or xarray or pandas objects, which carry their own times.
            The times must be evenly spaced. Without a system, arrays may be lazy, as in `fit`.
        latent: the number of states of the reduced model, or "auto" for the fewest that meet `tolerance`.
        system: the equations. With them the model's dynamics starts as their projection, and is trained for
            the system's outputs. Without them the dynamics is learned too.
        dt: the time between two samples of arrays.
        u, q: the inputs of arrays, laid out like the states, and their parameters (K, p).
        validation: trajectories to choose the model on. By default some of the data are held out.
        weights: cell volumes (n,) or a sparse mass matrix, in whose norm errors of the state are measured.
        dynamics: without a system, the model to learn: "linear", "quadratic", "cubic", a degree,
            "normal form" or "operator inference". "polynomial" and "network" try that kind beside linear
            dynamics, and "auto" tries all. With a system, "projected" keeps to the projection of its
            equations, and "free" also tries free terms in them. "auto" is "free" for a `SparseSystem`.
        history: without a system, make the state of so many past samples of the data and the inputs, or of
            as many as suit them for "auto". That is the default for fewer signals than latent states.
            `rom.forecast_after` then continues a record.
        tolerance: with `latent="auto"`, the error ‖y − ŷ‖ / ‖y‖ to meet on validation. By default 0.05.
        seed: of all random choices.
        execution: progress, checkpoints, backend and distribution. By default progress is shown, and
            the table of candidates is printed at the end; in a process group the trajectories are shared out.
        effort: "quick" tries only the cheap candidates, answers in seconds and repeats bit for bit.
        time_limit: the seconds after which the best model so far is returned, as it is on Ctrl-C.
        hold: whether each input is held until the next sample, as a controller's is, or else joined to it
            by a straight line. "auto" chooses on validation.
        scaling: as in `fit`, the variables that the state stacks. Each counts alike in errors of the state.
        rows: with a system, how many entries of the state the encoder may read, or their indices.
        simulations: with a system, how many more trajectories to simulate near the data. By default up to
            48 in all, as far as they are cheap. 0 turns them off.

    Raises:
        InputError: for unequal sizes, uneven times, NaN, too few trajectories to validate on, or a system
            that does not match the data.
    """
    options = {"rows": rows, "simulations": simulations}
    for name, value in options.items():
        if system is None and value is not None:
            raise InputError(f"{name}= needs the equations, as system=.")
    if system is not None and history is not None:
        raise InputError("history= makes a state from measured signals, so it does not go with system=.")
    is_auto = isinstance(latent, str) and latent == "auto"
    if tolerance is not None and not is_auto:
        raise InputError('tolerance= chooses the order, so it goes with latent="auto".')
    task = checked_task(
        trajectories,
        1 if is_auto else latent,
        dt=dt,
        u=u,
        q=q,
        validation=validation,
        weights=weights,
        seed=seed,
        execution=execution,
        effort=effort,
        time_limit=time_limit,
        hold=hold,
        scaling=scaling,
        compress=system is None and history is None,
    )

    def route(task: Task) -> Reduction:
        return reduce_task(task, system, dynamics, history, **options)

    result = in_states(least_order(task, route, tolerance) if is_auto else route(task), task)
    if execution is None and shows_progress(task.execution):
        print(result)
    return result


def reduce_task(
    task: Task,
    system: System | None = None,
    dynamics: str | int = "auto",
    history: int | str | None = None,
    **options: Any,
) -> Reduction:
    """The steps of `reduce` after its checks. The `options` are those that go with a system.

    If the task holds coordinates, so does the result until `in_states` lifts it.
    """
    scaling = scaling_of(task)
    if system is not None:
        result = project(replace(task, weights=scaling.as_weights()), system, dynamics, **options)
        result.rom.clock, result.rom.drive_names = task.clock, task.drive_names
        return with_variable_errors(replace(result, notes=(*task.notes, *result.notes)), task, scaling)
    if history is not None or len(scaling.center) < task.latent:
        if not (isinstance(task.scaling, str) and task.scaling == "auto"):
            task = replace(task, weights=scaling.as_weights() or Weights(np.ones(len(scaling.center))))
        return learn_from_history(task, "auto" if history is None else history, dynamics)
    return with_variable_errors(learn(task, dynamics), task, scaling)
