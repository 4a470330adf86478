"""The figures of `biortho fit`. Each function returns a figure and its caption."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from biortho.experiments.report import COLORS, DATA_COLOR, LOG_FLOOR, literal, new_figure
from biortho.fitting import FitResult
from biortho.fitting.blockwise import encode
from biortho.fitting.parameters import Parameters
from biortho.fitting.task import Task
from biortho.io.snapshots import Snapshots

_OURS, _POD = COLORS[:2]
_MOST_CODES = 1000
_MOST_NAMES = 16
_MOST_PANELS = 3
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "frameon": False}


def accuracy(snapshots: Snapshots, result: FitResult) -> tuple[Figure, str]:
    figure, (left, right) = new_figure(1, 2)
    (clock, clock_name), held_out = _clock(snapshots), result.split.held_out
    for label, errors, color in (("POD", result.pod_errors, _POD), ("biortho", result.errors, _OURS)):
        left.semilogy(
            clock[held_out], errors.by_snapshot[held_out] + LOG_FLOOR, ".", color=color, label=label
        )
    left.set(xlabel=clock_name, ylabel="relative error")
    left.legend(**_ABOVE)

    ours, latent = result.errors.held_out_centred, result.model.widths[-1]
    enough = np.flatnonzero(result.pod_curve <= ours)
    curve = result.pod_curve[: 2 * max(enough[0], latent) + 1] if len(enough) else result.pod_curve
    right.semilogy(np.arange(1, len(curve)), curve[1:] + LOG_FLOOR, ".-", color=_POD, label="POD")
    right.axhline(ours + LOG_FLOOR, color=_OURS, linestyle=":")
    right.plot(latent, ours + LOG_FLOOR, "o", color=_OURS, label="biortho")
    right.set(xlabel="latent size", ylabel="held-out centred error")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(**_ABOVE)

    caption = "Left: the error of each held-out snapshot. Right: POD with more modes."
    if result.chosen is not None:
        caption += (
            f" It needs {enough[0] if len(enough) else f'more than {len(curve) - 1}'} to match the model."
        )
    return figure, caption


@torch.no_grad()
def worst_snapshot(snapshots: Snapshots, result: FitResult) -> tuple[Figure, str]:
    held_out = result.split.held_out
    row = held_out[result.errors.by_snapshot[held_out].argmax()]
    state = snapshots.values[row]
    model = result.tested_model or result.model
    projected = model(torch.tensor(state, dtype=model.dtype)).numpy()
    caption = f"The held-out snapshot that the model reconstructs worst, number {row + 1}"
    caption += "" if result.tested_model else ", after it was fitted to that one too"
    return _compared(snapshots, result, state, projected, caption)


def worst_prediction(snapshots: Snapshots, parameters: Parameters, result: FitResult) -> tuple[Figure, str]:
    predictor = result.tested_predictor
    assert predictor is not None and result.prediction_errors is not None
    row = result.split.held_out[result.prediction_errors.argmax()]
    with torch.no_grad():
        predicted = predictor.model.decode(predictor.codes(torch.from_numpy(parameters.values[row]))).numpy()
    place = ", ".join(f"{n} = {q:.4g}" for n, q in zip(parameters.names, parameters.values[row], strict=True))
    caption = f"The held-out field that is predicted worst, at {place}"
    return _compared(snapshots, result, snapshots.values[row], predicted, caption)


def errors_by_parameter(parameters: Parameters, result: FitResult) -> tuple[Figure, str]:
    assert result.prediction_errors is not None
    rows, count = result.split.held_out, len(parameters.names)
    columns = min(count, _MOST_PANELS)
    figure, axes = new_figure(-(-count // columns), columns, squeeze=False, sharey=True)
    series = (
        ("from the parameters", result.prediction_errors, _OURS),
        ("from the code", result.errors.by_snapshot[rows], DATA_COLOR),
    )
    for panel, name, values in zip(axes.flat, parameters.names, parameters.values[rows].T, strict=False):
        for label, errors, color in reversed(series):
            panel.semilogy(values, errors + LOG_FLOOR, ".", color=color, label=label)
        panel.set(xlabel=literal(name))
    for panel in axes.flat[count:]:
        panel.set_visible(False)
    for panel in axes[:, 0]:
        panel.set(ylabel="relative error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False)
    return figure, "The error of each held-out field, against each parameter."


def codes(snapshots: Snapshots, result: FitResult, task: Task | None = None) -> tuple[Figure, str]:
    """With the `task`, large snapshots are not read again."""
    stride = -(-len(snapshots.values) // _MOST_CODES)
    states, stride = task.examples(_MOST_CODES) if task else (snapshots.values[::stride], stride)
    z, _ = encode(result.model, states)
    clock, clock_name = _clock(snapshots)
    figure, axes = new_figure(1, min(2, z.shape[1]), squeeze=False)
    for index, entry in enumerate(z.T[: len(COLORS)], 1):
        axes[0, 0].plot(clock[::stride], entry, ".", markersize=3, label=f"$z_{index}$")
    axes[0, 0].set(xlabel=clock_name, ylabel="code")
    axes[0, 0].legend(markerscale=3, **_ABOVE)
    if z.shape[1] > 1:
        points = axes[0, 1].scatter(z[:, 0], z[:, 1], c=clock[::stride], s=8)
        axes[0, 1].set(xlabel="$z_1$", ylabel="$z_2$")
        figure.colorbar(points, label=clock_name)
    return figure, "The codes of the snapshots." if stride == 1 else f"The code of one snapshot in {stride}."


def learning_curves(result: FitResult, pod_loss: float) -> tuple[Figure, str]:
    figure, axes = new_figure()
    others = "other members"
    for index, run in enumerate(result.runs):
        style: dict[str, Any] = {"color": _OURS, "label": "chosen", "zorder": 3}
        if index != result.chosen:
            style, others = {"color": DATA_COLOR, "label": others}, ""
        axes.semilogy(run.history.steps, np.sqrt(run.history.losses) + LOG_FLOOR, **style)
    axes.axhline(pod_loss**0.5 + LOG_FLOOR, color=_POD, linestyle="--", label="POD")
    axes.set(xlabel="step", ylabel="validation error")
    axes.legend(**_ABOVE)
    return figure, "Each member's error on the validation snapshots, relative to the data's spread."


def _compared(
    snapshots: Snapshots, result: FitResult, state: np.ndarray, found: np.ndarray, caption: str
) -> tuple[Figure, str]:
    if result.scaling.variable_count > 1:
        state, found = ((x - result.scaling.center) / result.scaling.unit for x in (state, found))
        caption += ", centred and scaled"
    fields = snapshots.restore(np.stack([state, found])).real
    caption += " (real part)." if snapshots.is_complex else "."
    if fields.ndim == 3 and min(fields.shape[1:]) >= 8:
        return _images(*fields), caption
    return _curves(snapshots, *fields.reshape(2, -1)), caption


def _clock(snapshots: Snapshots) -> tuple[np.ndarray, str]:
    if snapshots.times is None or len(snapshots.trajectory_lengths) > 1:
        return np.arange(1, len(snapshots.values) + 1), "snapshot"
    return snapshots.times, "time"


def _curves(snapshots: Snapshots, state: np.ndarray, projected: np.ndarray) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    on_grid = snapshots.grid is not None and [len(axis) for axis in snapshots.grid] == [len(state)]
    place = snapshots.grid[0] if snapshots.grid and on_grid else np.arange(1, len(state) + 1)
    few = len(state) <= _MOST_NAMES
    left.plot(place, state, "o" if few else "-", color=DATA_COLOR, linewidth=4, markersize=9, label="data")
    left.plot(place, projected, "." if few else "-", color=_OURS, linewidth=1.2, label="biortho")
    left.set(ylabel="state")
    left.legend(**_ABOVE)
    right.plot(place, projected - state, "o" if few else "-", color=_OURS)
    right.set(ylabel="biortho − data")
    for panel in (left, right):
        panel.set(xlabel="position" if on_grid else "entry")
        if few and (names := snapshots.layout.names):
            panel.set_xticks(place, [literal(name[:20]) for name in names], rotation=45)
    return figure


def _images(state: np.ndarray, projected: np.ndarray) -> Figure:
    figure, axes = new_figure(1, 3)
    limits = {"vmin": np.nanmin(state), "vmax": np.nanmax(state)}
    largest = np.nanmax(np.abs(projected - state)) or 1
    panels = (
        ("data", state, limits),
        ("biortho", projected, limits),
        ("biortho − data", projected - state, {"vmin": -largest, "vmax": largest, "cmap": "RdBu_r"}),
    )
    for panel, (title, field, style) in zip(axes, panels, strict=True):
        figure.colorbar(panel.imshow(field, aspect="auto", origin="lower", **style))
        panel.set_title(title)
        panel.grid(False)
    return figure
