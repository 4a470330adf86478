"""The figures of `biortho reduce FILE`. Each function returns a figure and its caption."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure

from biortho.data.layout import StateLayout
from biortho.dynamics.integrate import Trajectories
from biortho.experiments.report import COLORS, DATA_COLOR, LOG_FLOOR, literal, new_figure
from biortho.reduction.learned.normal_form import Backbone
from biortho.rom.learned import LearnedROM

_MOST_CURVES = 20
_GRID = 40
_FEWEST_POINTS = 16  # Fewer entries are signals, and no field.


@dataclass(frozen=True, eq=False)
class Outcome:
    """One held-out trajectory: a few of its entries (N, k), and by method their forecasts and errors (N,)."""

    t: np.ndarray
    truth: np.ndarray
    forecasts: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]

    def error(self, method: str) -> float:
        return float(np.nan_to_num(np.sqrt(np.mean(self.errors[method] ** 2)), nan=np.inf, posinf=np.inf))


def forecasts(worst: Outcome, labels: Sequence[str], which: str) -> tuple[Figure, str]:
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
    return figure, f"Forecasts of {which}."


def field(
    layout: StateLayout, t: np.ndarray, truth: np.ndarray, forecast: np.ndarray
) -> tuple[Figure, str] | None:
    """The largest variable of the states (N, n), if it is a field: a line over time, or else at the end."""
    variable, block = max(layout.blocks(), key=lambda pair: pair[1].size)
    entries = _plane(block)
    if entries.size < _FEWEST_POINTS:
        return None
    places = (layout.coordinates.get(axis, np.empty(0)) for axis in variable.axes)
    mesh = next((own for own in places if own.shape[:-1] == entries.shape and own.shape[-1] > 1), None)
    over_time = entries.ndim == 1 and mesh is None
    states = np.stack([truth, forecast] if over_time else [truth[-1], forecast[-1]])
    data, ours = layout.restore(states).real.reshape(*states.shape[:-1], -1)[..., entries]

    figure, axes = new_figure(1, 3, sharex=True, sharey=True)
    limits = {"vmin": np.nanmin(data), "vmax": np.nanmax(data)}
    largest = np.max(np.abs(ours - data), initial=LOG_FLOOR, where=np.isfinite(ours - data))
    signed = {"vmin": -largest, "vmax": largest, "cmap": "RdBu_r"}
    panels = ("data", data, limits), ("biortho", ours, limits), ("biortho − data", ours - data, signed)
    for panel, (title, values, style) in zip(axes, panels, strict=True):
        if mesh is not None:
            picture = panel.scatter(*mesh.T[:2], c=values, s=min(40, 4e4 / len(mesh)), linewidths=0, **style)
        elif over_time:
            extent = t[0], t[-1], -0.5, len(entries) - 0.5
            picture = panel.imshow(values.T, aspect="auto", origin="lower", extent=extent, **style)
            panel.set(xlabel="time", ylabel="entry" * (panel is axes[0]))
        else:
            picture = panel.imshow(values, aspect="auto", origin="lower", **style)
        figure.colorbar(picture)
        panel.set_title(title)
        panel.grid(False)
    subject = f"The field {variable.name}".strip() + ", in part," * (entries.size < block.size)
    when = "along" if over_time else "at the end of"
    return figure, f"{subject} {when} that forecast{' (real part)' * layout.is_complex}."


def _plane(entries: np.ndarray) -> np.ndarray:
    """At most two axes: the first component along a short axis, and the middle plane of a volume."""
    while entries.ndim > 1 and min(entries.shape) < _FEWEST_POINTS // 2:
        entries = entries.take(0, np.argmin(entries.shape))
    while entries.ndim > 2:
        entries = entries.take(min(entries.shape) // 2, np.argmin(entries.shape))
    return entries


def backbones(modes: Sequence[Backbone]) -> tuple[Figure, str]:
    figure, axes = new_figure(len(modes), 2, squeeze=False)
    for number, ((left, right), mode) in enumerate(zip(axes, modes, strict=True), 1):
        left.plot(mode.frequency, mode.amplitude)
        right.plot(100 * mode.damping, mode.amplitude)
        left.set(xlabel="frequency", ylabel="amplitude" + f" of mode {number}" * (len(modes) > 1))
        right.set(xlabel="damping ratio, %")
        for panel in (left, right):
            panel.ticklabel_format(useOffset=False)
            panel.locator_params(axis="x", nbins=5)
    return figure, (
        "Frequency, in cycles per unit of time, and damping against amplitude, for each mode of the best "
        "normal form by itself. Where the damping is negative, the oscillation grows."
    )


def orders(errors: Mapping[int, float], chosen: int) -> tuple[Figure, str]:
    figure, axes = new_figure()
    tried = sorted(errors)
    axes.semilogy(tried, np.maximum([errors[order] for order in tried], LOG_FLOOR), "o-")
    axes.axvline(chosen, color=DATA_COLOR, zorder=1)
    axes.set(xlabel="latent states", ylabel="validation error", xticks=tried)
    return figure, "The validation error at each order that was tried. The line marks the chosen one."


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
