"""The figures of `biortho sparse`. Each function returns a figure and its caption."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from biortho._moved import old_keywords
from biortho.dynamics.integrate import Trajectories
from biortho.experiments.report import COLORS, DATA_COLOR, LOG_FLOOR, literal, new_figure
from biortho.experiments.sparse.comparison import PENALTY_NAMES, UNDER_NOISE, RowComparison
from biortho.experiments.sparse.timing import relative_errors
from biortho.io.snapshots import Snapshots

_COLOR = dict(zip(UNDER_NOISE, (*COLORS, "#7b3294", "black"), strict=True))
_MARKER = dict(zip(UNDER_NOISE, "osD^vPX<*", strict=True))
_CURVES = 6
# A shorter axis counts components, not places.
_SHORTEST_AXIS = 5


@dataclass(frozen=True)
class Field:
    """States (samples, n) to draw rows over.

    Attributes:
        places: each entry's position, (n,) or in a plane (n, 2). By default its number.
        shape: that of the grid, rows by columns, if the places in the plane form one.
        axes: the names of the coordinates.
    """

    states: np.ndarray
    places: np.ndarray | None = None
    shape: tuple[int, ...] | None = None
    axes: tuple[str, ...] = ("position",)

    @classmethod
    def of_snapshots(cls, snapshots: Snapshots) -> "Field":
        """Variables on one grid, and the parts of a complex number, share their places in a plane."""
        layout, first = snapshots.layout, snapshots.layout.variables[0]
        long = [
            axis
            for axis in np.argsort(first.shape, kind="stable")[::-1]
            if first.shape[axis] >= _SHORTEST_AXIS
        ]
        if not long or any(variable.shape != first.shape for variable in layout.variables):
            return cls(snapshots.trajectories()[0])
        index = np.unravel_index(np.tile(layout.kept, layout.parts) % math.prod(first.shape), first.shape)

        def positions(axis: int) -> np.ndarray:
            given = layout.coordinates.get(first.axes[axis])
            return index[axis] if given is None or given.dtype.kind == "U" else given[index[axis]]

        if (points := positions(long[0])).ndim == 2 and points.shape[1] > 1:
            plane = np.sort(np.argsort(np.ptp(points, axis=0))[-2:])
            return cls(snapshots.values, points[:, plane], axes=tuple("xyz"[axis] for axis in plane))
        if len(long) == 1:
            along = layout.size == len(np.unique(points)) and first.axes[long[0]] in layout.coordinates
            return cls(snapshots.trajectories()[0], points.ravel() if along else None)
        # Of a volume, the view along its shortest axis.
        across = sorted(long[:2], key=lambda axis: (first.axes[axis].lower() != "x", -axis))
        places = np.stack([positions(axis).ravel() for axis in across], 1)
        shape = tuple(len(np.unique(column)) for column in places.T[::-1])
        return cls(
            snapshots.values, places, shape, tuple(first.axes[axis] or f"axis {axis}" for axis in across)
        )

    @property
    def is_plane(self) -> bool:
        return self.shape is not None or (self.places is not None and self.places.ndim == 2)

    def draw(self, panel: Any) -> np.ndarray:
        """Draw some states, or in a plane their standard deviation. Returns each entry's place."""
        if not self.is_plane:
            places = np.arange(self.states.shape[1]) if self.places is None else self.places
            order = np.argsort(places)
            for shade, state in zip(np.linspace(0.35, 0.9, _CURVES), _spread(self.states), strict=True):
                panel.plot(places[order], state[order], color=colormaps["Greys"](shade), linewidth=1)
            panel.set(ylabel="state")
            return places
        places, variances = self._places_in_plane(), self.states[:: -(-len(self.states) // 200)].var(0)
        points, owners = np.unique(places, axis=0, return_inverse=True)
        deviations = np.sqrt(np.bincount(owners.ravel(), variances))
        if self.shape is None:
            panel.scatter(*points.T, c=deviations, s=max(1, 2e4 / len(points)), cmap="Blues", linewidths=0)
        else:
            (x, columns), (y, rows) = (np.unique(column, return_inverse=True) for column in points.T)
            image = np.full((len(y), len(x)), np.nan)
            image[rows, columns] = deviations
            panel.pcolormesh(x, y, image, cmap=colormaps["Blues"].with_extremes(bad="#bbbbbb"))
        width, height = np.ptp(points, axis=0)
        panel.set(**dict(zip(("xlabel", "ylabel"), map(literal, self.axes), strict=False)))
        panel.set_aspect("equal" if height / 6 < width < 6 * height else "auto")
        panel.grid(False)
        return places

    def _places_in_plane(self) -> np.ndarray:
        if self.places is not None and self.places.ndim == 2:
            return self.places
        assert self.shape is not None
        return np.stack(
            np.unravel_index(np.arange(self.states.shape[1]) % math.prod(self.shape), self.shape)[::-1], 1
        )


def style(method: str) -> dict[str, Any]:
    """The keywords that draw a method alike in every figure."""
    return {"color": _COLOR[method], "marker": _MARKER[method], "markerfacecolor": "none", "label": method}


@old_keywords(contest="comparison")
def errors(comparison: RowComparison, measures: dict[str, str]) -> tuple[Figure, str]:
    """The first measure twice: whole, and close up where the best methods part."""
    figure, (whole, close) = new_figure(1, 2)
    key, label = next(iter(measures.items()))
    dense = comparison.dense.errors[key] + LOG_FLOOR
    for panel in (whole, close):
        for name in comparison.methods:
            values = np.array(
                [comparison.entries[name, count].errors.get(key, np.nan) for count in comparison.counts]
            )
            panel.plot(
                comparison.counts,
                np.where(np.isfinite(values), values + LOG_FLOOR, np.nan),
                **style(name),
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
    chosen = {name: comparison.entries[name, comparison.rows].rows.numpy() for name in comparison.methods}
    if field.is_plane:
        caption = f"The {comparison.rows} rows of each method, over the field's standard deviation in time."
        return _rows_in_planes(chosen, field), caption
    figure, (above, below) = new_figure(2, 1, sharex=True, height_ratios=(3, 2))
    figure.set_size_inches(10, 5.5)
    places = field.draw(above)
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
    below.set(xlabel="entry" if field.places is None else "position", ylim=(0.4 - len(chosen), 0.6))
    below.set_yticks(-np.arange(len(chosen)), list(chosen))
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


def _rows_in_planes(chosen: dict[str, np.ndarray], field: Field) -> Figure:
    figure, axes = new_figure(-(-len(chosen) // 3), 3)
    for panel, (name, indices) in zip(axes.flat, chosen.items(), strict=False):
        panel.plot(*field.draw(panel)[indices].T, "o", color=COLORS[1], markersize=4)
        panel.set_title(name)
    for panel in axes.flat[len(chosen) :]:
        panel.set_visible(False)
    return figure
