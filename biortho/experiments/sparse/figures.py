"""The figures of `biortho sparse`. Each function returns a figure and its caption."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from biortho._moved import old_keywords
from biortho.dynamics.integrate import Trajectories
from biortho.experiments.report import COLORS, DATA_COLOR, LOG_FLOOR, new_figure
from biortho.experiments.sparse.comparison import METHODS, PENALTY_NAMES, RowComparison
from biortho.experiments.sparse.timing import relative_errors
from biortho.io.snapshots import Snapshots

_COLOR = dict(zip(METHODS, COLORS, strict=True))
_MARKER = dict(zip(METHODS, "osD^vPX", strict=True))
_CURVES = 6


@dataclass(frozen=True)
class Field:
    """States (samples, n) to draw rows over: along `places`, or as images of `shape` if that is given."""

    states: np.ndarray
    places: np.ndarray | None = None
    shape: tuple[int, ...] | None = None

    @classmethod
    def of_snapshots(cls, snapshots: Snapshots) -> "Field":
        shape, grid = snapshots.field_shape, snapshots.grid
        if len(shape) == 2 and min(shape) >= 8:
            return cls(snapshots.values, shape=shape)
        along = grid is not None and len(grid) == 1 and not snapshots.is_complex
        return cls(snapshots.trajectories()[0], grid[0] if grid and along else None)


@old_keywords(contest="comparison")
def errors(comparison: RowComparison, measures: dict[str, str]) -> tuple[Figure, str]:
    """The first measure twice: whole, and close up where the best methods part."""
    figure, (whole, close) = new_figure(1, 2)
    key, label = next(iter(measures.items()))
    dense = comparison.dense.errors[key] + LOG_FLOOR
    for panel in (whole, close):
        for name in METHODS:
            values = np.array(
                [comparison.entries[name, count].errors.get(key, np.nan) for count in comparison.counts]
            )
            style = {"color": _COLOR[name], "marker": _MARKER[name], "markerfacecolor": "none"}
            panel.plot(
                comparison.counts,
                np.where(np.isfinite(values), values + LOG_FLOOR, np.nan),
                label=name,
                **style,
            )
        if math.isfinite(dense):
            panel.axhline(dense, color="black", linestyle=":", label="dense")
        panel.set(xlabel="rows", xticks=comparison.counts)
    whole.set(yscale="log", ylabel=label)
    least = (
        min(entry.errors.get(key, math.inf) for entry in (comparison.dense, *comparison.entries.values()))
        + LOG_FLOOR
    )
    if math.isfinite(least):
        close.set(ylim=(0.9 * least, 1.7 * least))
    figure.legend(*whole.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return (
        figure,
        "Error against the rows that the encoder reads, and a close-up. A failed model has no point.",
    )


@old_keywords(contest="comparison")
def rows(comparison: RowComparison, field: Field) -> tuple[Figure, str]:
    chosen = {name: comparison.entries[name, comparison.rows].rows.numpy() for name in METHODS}
    if field.shape is not None:
        caption = f"The {comparison.rows} rows of each method, over the field's standard deviation in time."
        return _rows_on_images(chosen, field.states.std(0), field.shape), caption
    figure, (above, below) = new_figure(2, 1, sharex=True, height_ratios=(3, 2))
    figure.set_size_inches(10, 5.5)
    places = np.arange(field.states.shape[1]) if field.places is None else field.places
    for shade, state in zip(np.linspace(0.35, 0.9, _CURVES), _spread(field.states), strict=True):
        above.plot(places, state, color=colormaps["Greys"](shade), linewidth=1)
    for place in places[comparison.chosen.rows.numpy()]:
        above.axvline(place, color=_COLOR[comparison.chosen.method], linewidth=0.7, alpha=0.6)
    for level, (name, indices) in enumerate(chosen.items()):
        below.plot(
            places[indices],
            np.full(len(indices), -level),
            "|",
            color=_COLOR[name],
            markersize=11,
            markeredgewidth=1.5,
        )
    above.set(ylabel="state")
    below.set(xlabel="entry" if field.places is None else "position", ylim=(0.4 - len(METHODS), 0.6))
    below.set_yticks(-np.arange(len(METHODS)), METHODS)
    return (
        figure,
        "Above: the saved encoder's rows over some states, the later darker. Below: each method's rows.",
    )


@old_keywords(contest="comparison")
def paths(comparison: RowComparison) -> tuple[Figure, str]:
    figure, panels = new_figure(1, 3)
    if not any(path.counts for path in comparison.paths):
        return figure, "The encoder had no rows to lose, so there is no path."
    for path in reversed(comparison.paths):
        name = PENALTY_NAMES[path.penalty]
        for panel, values in zip(panels, (path.counts, path.psi_norms, path.phi_norms), strict=True):
            panel.plot(values, color=_COLOR[name], linewidth=1.2, label=name)
    for panel, name in zip(panels, ("nonzero rows", "‖Ψ‖", "‖Φ‖"), strict=True):
        panel.set(yscale="log", xlabel="proximal step", ylabel=name)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure, (
        "Rows and Frobenius norms along each path. R₁,₂ depends on the range of Ψ alone, and leaves Φ as "
        "it is. The other two shrink Ψ, and ΨᵀΦ = I then inflates Φ."
    )


def forecast(grid: np.ndarray, test: Trajectories, forecasts: dict[str, np.ndarray]) -> tuple[Figure, str]:
    figure, (left, right) = new_figure(1, 2)
    truth = test.x.numpy()
    worst = int(relative_errors(next(iter(forecasts.values())), truth).argmax())
    shown = [0, test.steps // 3, test.steps]
    left.plot(grid, truth[worst, shown].T, color=DATA_COLOR, linewidth=4)[0].set_label("full model")
    for color, (name, states) in zip(COLORS, forecasts.items(), strict=False):
        left.plot(grid, states[worst, shown].T, color=color, linewidth=1)[0].set_label(name)
        misses = np.linalg.norm(states - truth, axis=2) / np.linalg.norm(truth, axis=2)
        right.semilogy(test.t, misses.T + LOG_FLOOR, color=color, linewidth=0.6)
    reach = 1.3 * np.abs(truth[worst]).max()
    left.set(xlabel="position", ylabel="state", ylim=(-reach, reach))
    right.set(xlabel="time", ylabel="relative error")
    left.legend(frameon=False)
    return (
        figure,
        "Left: the sparse ROM's worst forecast at three times. Right: the error of every unseen trajectory.",
    )


def _spread(states: np.ndarray) -> np.ndarray:
    return states[np.linspace(0, len(states) - 1, _CURVES).astype(int)]


def _rows_on_images(chosen: dict[str, np.ndarray], deviation: np.ndarray, shape: tuple[int, ...]) -> Figure:
    figure, axes = new_figure(2, 4)
    # The real and the imaginary part of a point share its place.
    image = np.linalg.norm(deviation.reshape(-1, *shape), axis=0)
    for panel, (name, indices) in zip(axes.flat, chosen.items(), strict=False):
        panel.imshow(image, aspect="auto", origin="lower", cmap="Blues")
        panel.plot(*np.unravel_index(indices % image.size, shape)[::-1], "o", color=COLORS[1], markersize=4)
        panel.set_title(name)
        panel.grid(False)
    axes.flat[-1].set_visible(False)
    return figure
