"""The tables, figures, findings and records of the study under noise."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from biortho.experiments.report import COLORS, LOG_FLOOR, Report, new_figure
from biortho.experiments.sparse.comparison import Q_DEIM, SECANTS, RowComparison
from biortho.experiments.sparse.figures import Field, style
from biortho.experiments.sparse.under_noise import NOISE_FACTORS, SensorResults
from biortho.sensing.sensors import Sensors


def describe(page: Report, found: SensorResults, comparison: RowComparison, field: Field) -> dict[str, Any]:
    """Add the sensors' part of the report, and return its records."""
    sensors, count = found.sensors, comparison.rows
    page.heading("Sensors")
    labels = iter(sensors.labels)
    listing = [
        [str(rank), ", ".join(map(str, probe)), "; ".join(next(labels) for _ in probe), float(error)]
        for rank, (probe, error) in enumerate(zip(sensors.probes, sensors.errors, strict=True), 1)
    ]
    page.table("The sensors, by rank", ["sensor", "row", "reads", "expected error up to here"], listing)
    page.figure(*_sensors_on_field(sensors, field))
    page.finding(
        f"From the {count} saved sensors, the held-out error is {found.error:.3g}. The 95% intervals cover "
        f"{found.coverage:.1%} of the entries, and {found.flagged:.1%} of the readings are unexplained."
    )

    page.heading("Every choice of rows under one estimator")
    page.text(
        "The estimator is the posterior mean, fitted anew to each choice and each noise. These choices "
        "are of single entries at equal cost. A penalty leaves no fewer rows than the outer layer is wide."
    )
    for title, header, errors in (
        ("against count", [f"{rows} rows" for rows in found.counts], found.by_count),
        (f"against noise, {count} rows", [f"{factor:g} × noise" for factor in NOISE_FACTORS], found.by_noise),
    ):
        page.table(f"Held-out error {title}", ["", *header], ([name, *row] for name, row in errors.items()))
    page.figure(*_errors(found, count))
    for finding in _on_the_penalty(found, comparison):
        page.finding(finding)

    return {
        "sensors": {name: getattr(sensors, name) for name in ("rows", "probes", "labels", "noise", "errors")}
        | {name: getattr(found, name) for name in ("error", "coverage", "flagged", "seconds")},
        "error_by_count": {"counts": found.counts, "errors": found.by_count},
        "error_by_noise": {"factors": NOISE_FACTORS, "errors": found.by_noise},
    }


def _on_the_penalty(found: SensorResults, comparison: RowComparison) -> list[str]:
    encoder, rival = comparison.chosen, comparison.entries[Q_DEIM, comparison.rows]
    errors = {name: row[NOISE_FACTORS.index(1)] + LOG_FLOOR for name, row in found.by_noise.items()}
    ours, one_pass = errors[encoder.method], encoder.errors["noisy"]
    against = (
        f"{one_pass / (rival.errors['noisy'] + LOG_FLOOR):.2f} times that of Q-DEIM's encoder, and "
        if rival.model
        else ""
    )
    return [
        f"As the source of {comparison.rows} rows, the penalty ({encoder.method}) gives "
        f"{ours / errors[SECANTS]:.2f} times the error of the secant rows, and {ours / errors[Q_DEIM]:.2f} "
        "times that of Q-DEIM's.",
        f"As a one-pass encoder, it has an error of {one_pass:.3g}: {against}{one_pass / ours:.2f} times "
        "that of the posterior estimate from the same rows. A state takes it "
        f"{1e6 * found.seconds['encoder']:.3g} µs, and the estimator {1e6 * found.seconds['estimator']:.3g}.",
    ]


def _sensors_on_field(sensors: Sensors, field: Field) -> tuple[Figure, str]:
    figure, panel = new_figure()
    figure.set_size_inches(10, 6 if field.is_plane else 4)
    places, halo = field.draw(panel), [withStroke(linewidth=2.5, foreground="white")]
    for rank, probe in enumerate(sensors.probes, 1):
        for place in np.unique(places[probe], axis=0):
            if field.is_plane:
                panel.plot(*place, "o", color=COLORS[1], markeredgecolor="white")
                panel.annotate(str(rank), place, (4, 4), textcoords="offset points", path_effects=halo)
            else:
                panel.axvline(place, color=COLORS[1], linewidth=0.8)
                # Neighbours' numbers stand at different heights.
                height = 1.01 + 0.05 * (np.sum(places[sensors.rows] < place) % 3)
                panel.text(
                    place, height, str(rank), ha="center", size=8, transform=panel.get_xaxis_transform()
                )
    if field.is_plane:
        return figure, "The sensors with their ranks, over the field's standard deviation in time."
    panel.set(xlabel="entry" if field.places is None else "position")
    return figure, "The sensors with their ranks, over some states, the later darker."


def _errors(found: SensorResults, count: int) -> tuple[Figure, str]:
    figure, (left, right) = new_figure(1, 2)
    for name in found.by_count:
        left.semilogy(found.counts, np.array(found.by_count[name], float) + LOG_FLOOR, **style(name))
        right.loglog(NOISE_FACTORS, np.array(found.by_noise[name]) + LOG_FLOOR, **style(name))
    left.set(xlabel="rows", xticks=found.counts, ylabel="held-out error")
    right.set(xlabel="noise, as a multiple of the stated")
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return (
        figure,
        f"Left: error against count. Right: against noise, for the {count} rows chosen at the stated noise.",
    )
