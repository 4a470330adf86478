"""The part of the default study that trains sparse encoders on their forecasts of a convective flow."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from biortho.dynamics import GinzburgLandau
from biortho.experiments.reduce.ginzburg_landau import DT, forecast_error, impulses
from biortho.experiments.report import COLORS, Report, new_figure
from biortho.experiments.study import Study
from biortho.reduction import reduce
from biortho.reduction.equations.rows import rows_of

ORDER, ROWS = 4, 8
OURS, RIVAL = "R₁,₂", "Q-DEIM on POD modes"
_SIZES = {"full": (256, 200, (12, 4, 20)), "quick": (96, 60, (4, 2, 3))}  # Points, steps and trajectories.
_SHOWN = 22  # The flow is at rest beyond this |x|.


def describe(page: Report, effort: str, seed: int, study: Study) -> dict[str, Any]:
    """Run it, add its table and its figure to the page, and return its results."""
    points, steps, counts = _SIZES[effort]
    study.say(f"A convective flow: order {ORDER}, from {ROWS} of its {2 * points} entries.")
    system = GinzburgLandau(points)
    training, validation, test = impulses(system, counts, steps, seed)
    options: dict[str, Any] = {"system": system, "validation": validation, "seed": seed, "effort": effort}
    options["execution"] = replace(study.execution, progress=False)
    dense, sparse = (reduce(training, ORDER, rows=rows, **options) for rows in (None, ROWS))
    roms = {"dense": dense.rom, **sparse.choices}  # type: ignore[attr-defined]
    errors = {
        name: forecast_error(rom.forecast(test.x[:, 0], DT, steps), system.g(test.x))
        for name, rom in roms.items()
    }
    rows = {name: rows_of(rom.model) for name, rom in roms.items() if name != "dense"}

    page.heading("Rows for forecasts of a convective flow")
    page.text(
        f"The Ginzburg-Landau flow is struck upstream and read downstream. Each ROM has {ORDER} states, and "
        f"is trained in the same way on its forecasts. A sparse one reads {ROWS} real or imaginary parts."
    )
    seconds = {candidate.name: candidate.seconds for candidate in sparse.candidates}
    page.table(
        f"Squared error of the output, on {len(test.x)} unseen impulses",
        ("encoder", "error", "times the dense error", "seconds to choose and refit"),
        [(name, error, error / errors["dense"], seconds.get(name)) for name, error in errors.items()],
    )
    if OURS in errors and RIVAL in errors:
        page.finding(f"{RIVAL} has {errors[RIVAL] / errors[OURS]:.2g} times the error of {OURS}'s rows.")
    page.figure(
        _figure(system, test.x[test.x[:, 0].norm(dim=1).argmax()].numpy(), rows),
        "The rows over |q| after an impulse. Solid lines read real parts, and dotted ones imaginary parts.",
    )
    return {"errors": errors, "rows": {name: own.tolist() for name, own in rows.items()}}


def _figure(system: GinzburgLandau, x: np.ndarray, rows: dict[str, np.ndarray]) -> Figure:
    figure, axes = new_figure(1, len(rows), sharey=True, squeeze=False)
    size = np.hypot(*np.hsplit(x[: len(x) // 2], 2))
    for panel, (name, own) in zip(axes[0], rows.items(), strict=True):
        panel.pcolormesh(system.grid, DT * np.arange(len(size)), size, cmap="Greys", rasterized=True)
        for part, place in zip(*np.divmod(own, system.points), strict=True):
            panel.axvline(system.grid[place], color=COLORS[part], linestyle=":" if part else "-", linewidth=2)
        panel.set(title=name, xlabel="x", xlim=(-_SHOWN, _SHOWN))
        panel.grid(False)
    axes[0, 0].set(ylabel="t")
    return figure
