"""The figures of `biortho reduce FILE`. Each function returns a figure and its caption."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure

from biortho.dynamics.integrate import Trajectories
from biortho.experiments.report import COLORS, DATA_COLOR, LOG_FLOOR, literal, new_figure
from biortho.rom.learned import LearnedROM

_MOST_CURVES = 20
_GRID = 40


@dataclass(frozen=True, eq=False)
class Outcome:
    """One held-out trajectory: a few of its entries (N, k), and by method their forecasts and errors (N,)."""

    t: np.ndarray
    truth: np.ndarray
    forecasts: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]

    def error(self, method: str) -> float:
        return float(np.nan_to_num(np.sqrt(np.mean(self.errors[method] ** 2)), nan=np.inf, posinf=np.inf))


def forecasts(outcomes: Sequence[Outcome], labels: Sequence[str]) -> tuple[Figure, str]:
    ours = next(iter(outcomes[0].errors))
    worst = max(outcomes, key=lambda outcome: outcome.error(ours))
    figure, axes = new_figure(len(labels), 1, squeeze=False, sharex=True)
    figure.set_size_inches(10, 0.8 + 1.9 * len(labels))
    for index, (panel, label) in enumerate(zip(axes[:, 0], labels, strict=True)):
        panel.plot(worst.t, worst.truth[:, index], color=DATA_COLOR, linewidth=3.5, label="data")
        panel.margins(y=0.3)
        panel.set(ylabel=literal(label[:30]), ylim=panel.get_ylim())
        for layer, (method, states) in enumerate(worst.forecasts.items()):
            panel.plot(
                worst.t, states[:, index], color=COLORS[layer], linewidth=1, label=method, zorder=4 - layer
            )
    axes[-1, 0].set(xlabel="time")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=3, frameon=False)
    which = "the held-out data" if len(outcomes) == 1 else "the held-out trajectory with the largest error"
    return figure, f"Forecasts of {which}, at the entries that vary most."


def errors(outcomes: Sequence[Outcome]) -> tuple[Figure, str]:
    figure, axes = new_figure()
    for number, outcome in enumerate(outcomes[:_MOST_CURVES]):
        for color, (method, error) in zip(COLORS, outcome.errors.items(), strict=False):
            shown = np.clip(error, LOG_FLOOR, 1e3)
            axes.semilogy(
                outcome.t - outcome.t[0], shown, color=color, linewidth=1, label=None if number else method
            )
    axes.set(xlabel="time since the start", ylabel="relative error")
    figure.legend(loc="outside upper left", ncols=2, frameon=False)
    return (
        figure,
        "The error of each held-out forecast, relative to its data's typical distance from the mean.",
    )


@torch.no_grad()
def phase_portrait(rom: LearnedROM, items: Sequence[Trajectories]) -> tuple[Figure, str]:
    figure, axes = new_figure()
    figure.set_size_inches(6.5, 5.5)
    paths = [rom.model.encode(item.x[0], item.q).numpy() for item in items[:_MOST_CURVES]]
    first = items[0]
    for path in paths:
        shown = path[:, :2] if path.shape[1] > 1 else np.c_[path[:-1], np.diff(path, axis=0) / rom.dt]
        axes.plot(*shown.T, color=COLORS[0], linewidth=0.7)
        axes.plot(*shown[0], "o", color=COLORS[1], markersize=4, zorder=3)
    axes.set(xlabel="$z_1$", ylabel="$z_2$" if paths[0].shape[1] > 1 else "$dz_1/dt$")
    caption = "The codes of the data under the saved model. Dots mark the first snapshots."
    if paths[0].shape[1] == 2 and not rom.input_size:
        grid = np.meshgrid(
            *(np.linspace(low, high, _GRID) for low, high in (axes.get_xlim(), axes.get_ylim()))
        )
        z = np.stack(grid, axis=-1).reshape(-1, 2)
        velocity = np.where(rom.region.holds(z)[:, None], rom.rhs(z, q=first.q).numpy(), np.nan)
        axes.streamplot(
            *grid, *velocity.T.reshape(2, _GRID, _GRID), color=DATA_COLOR, linewidth=0.8, zorder=1
        )
        caption += " Grey lines follow the learned dynamics"
        caption += "." if first.q is None else ", at the first trajectory's parameters."
    return figure, caption
