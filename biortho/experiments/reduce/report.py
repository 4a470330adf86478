"""The report of the Ginzburg-Landau study."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from biortho.dynamics import Trajectories
from biortho.experiments.report import COLORS, DATA_COLOR, Report, new_figure
from biortho.reduction import Reduction

OURS, RIVAL = "reduce", "balanced truncation"
_COLORS = dict(zip((OURS, RIVAL, "CoBRAS", "POD"), COLORS, strict=False))


class Timing(NamedTuple):
    """Seconds to forecast the states of one test trajectory, and of all at once."""

    one: float
    all: float


@dataclass(frozen=True, eq=False)
class Order:
    """The results at one order. `outputs`, `errors` and `blow_ups` are each method's on the test set."""

    order: int
    result: Reduction
    outputs: dict[str, Tensor]
    errors: dict[str, float]
    blow_ups: dict[str, int]
    seconds: float
    timing: Timing


def report(test: Trajectories, truth: Tensor, orders: list[Order], full_model: Timing) -> Report:
    page, methods, count = Report("Reducing the Ginzburg-Landau equation"), list(orders[0].errors), len(truth)
    page.text(
        f"The full model has {test.x.shape[-1]} states. It is struck upstream by an impulse of random "
        "size and phase, and its output is read downstream. The error is the mean over test trajectories of "
        "mean|y − ŷ|² / mean|y|². Balanced truncation is that of the linearization; every method's ROM "
        "projects the whole nonlinear equation."
    )
    gains = [order.errors[RIVAL] / order.errors[OURS] for order in orders]
    page.table(
        f"Error on {count} test trajectories",
        ("order", *methods, "gain on balanced", "blow-ups", "winner", "seconds"),
        [
            (o.order, *o.errors.values(), gain, o.blow_ups[OURS], o.result.chosen.name, round(o.seconds))
            for o, gain in zip(orders, gains, strict=True)
        ],
    )
    listed = ", ".join(f"{gain:.2g} at order {o.order}" for o, gain in zip(orders, gains, strict=True))
    page.finding(f"Balanced truncation's error over that of reduce: {listed}.")
    page.figure(_error_figure(orders), "Error against order. A method that blew up has no point.")
    page.figure(
        _forecast_figure(test, truth, orders[0]),
        f"Forecasts at order {orders[0].order} over the truth, for the least and the largest test impulse.",
    )

    page.heading("Speed")
    rows = [
        (
            f"order {o.order}",
            1e3 * o.timing.one,
            full_model.one / o.timing.one,
            1e3 * o.timing.all,
            full_model.all / o.timing.all,
        )
        for o in orders
    ]
    page.table(
        f"Forecasting all states up to t = {float(test.t[-1]):g}",
        ("model", "one trajectory, ms", "times faster", f"{count} at once, ms", "times faster"),
        [("full", 1e3 * full_model.one, None, 1e3 * full_model.all, None), *rows],
    )
    page.text("The full model takes RK4 steps near its limit of stability, in torch. The ROM is a TensorROM.")

    page.heading("Candidates")
    for order in orders:
        page.table(f"Order {order.order}", *order.result.table(), printed=len(orders) == 1)
        page.text(" ".join([*order.result.notes, order.result.verdict()]))
    return page


def _error_figure(orders: list[Order]) -> Figure:
    figure, panel = new_figure()
    sizes = [order.order for order in orders]
    for name, color in _COLORS.items():
        errors = np.ma.masked_invalid([order.errors[name] for order in orders])
        panel.plot(sizes, errors, "o-", color=color, label=name)
    panel.set(xlabel="order", ylabel="test error", xticks=sizes, yscale="log")
    panel.legend()
    return figure


def _forecast_figure(test: Trajectories, truth: Tensor, order: Order) -> Figure:
    figure, axes = new_figure(2, 2)
    sizes = test.x[:, 0].norm(dim=1)
    for (wave, envelope), k in zip(axes, (sizes.argmin(), sizes.argmax()), strict=True):
        wave.plot(test.t, truth[k, :, 0], color=DATA_COLOR, linewidth=3, label="full model")
        envelope.plot(test.t, truth[k].norm(dim=1), color=DATA_COLOR, linewidth=3)
        for name in (RIVAL, OURS):
            y = order.outputs[name][k]
            wave.plot(test.t, y[:, 0], color=_COLORS[name], linewidth=1, label=name)
            envelope.plot(test.t, y.norm(dim=1), color=_COLORS[name], linewidth=1)
        wave.set(
            xlabel="t",
            ylabel="Re y",
            title=f"impulse of size {float(sizes[k]):.2g}",
            xlim=(0, float(test.t[-1]) / 2),
        )
        envelope.set(xlabel="t", ylabel="|y|")
    axes[0, 0].legend()
    return figure
