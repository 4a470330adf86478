"""Tables with a row for each point and a column for each quantity at each time or parameter."""

import re
from dataclasses import replace

import numpy as np

from biortho.data.snapshots import ACROSS
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names, points
from biortho.io.guessing.fields import Fields, in_parts
from biortho.io.guessing.orientation import margin_columns
from biortho.io.guessing.request import NONE, Request
from biortho.io.guessing.table import Table


def read_export(table: Table, request: Request, wanted: tuple[str, ...]) -> Fields | None:
    """None unless the header reads as COMSOL's does: `x, y, u @ t=0, p @ t=0`."""
    ignored = {table.find(name, "--ignore-columns") for name in request.ignore_columns}
    titles = list(table.names or ())
    if titles and points.candidates(table, [0], request):  # Beside points, u_t0.5 is u at t=0.5.
        titles = [re.sub(r"_t(?=\d[\d.]*$)", " t=", title) for title in titles]
    parsed = {
        column: points.settings_in(title) for column, title in enumerate(titles) if column not in ignored
    }
    margin = [column for column, (_, settings) in parsed.items() if not settings]
    columns = [column for column, (_, settings) in parsed.items() if settings]
    parameters = list(dict.fromkeys(key for column in columns for key in parsed[column][1]))
    quantities = list(dict.fromkeys(parsed[column][0] for column in columns))
    is_placed = "t" in parameters or points.candidates(table, margin, request)
    if len(columns) < 2 or margin != list(parsed)[: len(margin)] or not is_placed:
        return None
    if any(map(names.is_space, parameters)) or any(names.is_time(table.name(column)) for column in margin):
        return None
    if parameters == ["t"] and len(quantities) == 1 and tuple(titles) == table.names:
        return None  # A plain table, to be transposed.
    if wanted:
        quantities = [_quantity(name, quantities) for name in wanted]
        columns = [column for column in columns if parsed[column][0] in quantities]
    settings = {key: np.array([parsed[c][1].get(key, np.inf) for c in columns]) for key in parameters}
    clock = request.times if request.times in settings else "t"
    others = [
        values for key, values in settings.items() if key != clock and (clock in settings or key == "run")
    ]
    runs = points.numbered(np.zeros(len(columns)), *others)
    snapshot = points.numbered(*settings.values())
    snapshot = np.unique(runs * len(columns) + snapshot, return_inverse=True)[1]
    quantity = np.array([quantities.index(parsed[column][0]) for column in columns])
    grid = points.pivot(
        snapshot,
        quantity,
        lambda i, j: f"{quoted(quantities[quantity[j]])} at {points.described(settings, i)}",
    )
    sources, count, keys = np.array(columns)[grid], len(table.values), margin_columns(table, margin)
    request.note(
        f"Each row is a point. A snapshot is {listed(map(quoted, quantities))} at all {count:,} points, "
        f"for one value of {listed(map(quoted, parameters))}."
    )
    headings = tuple(table.name(column) for column in sources.ravel())
    times = settings[clock][grid[:, 0]] if clock in settings and request.times != NONE else None
    return Fields(
        in_parts(table.values.T[sources].reshape(len(grid), -1)),
        np.bincount(runs[grid[:, 0]]).tolist(),
        points.layout_on(keys, count, quantities),
        times,
        replace(table.form, table=ACROSS, points=keys, headings=headings, heading_times=times),
        lambda sample, entry, *rest: table.gap(entry % count, sources[sample, entry // count], *rest),
    )


def _quantity(name: str, quantities: list[str]) -> str:
    """By its name, with or without its unit."""
    fitting = [quantity for quantity in quantities if name in (quantity, quantity.rpartition(" ")[0])]
    if len(fitting) != 1:
        raise InputError(f"--variable {quoted(name)} is not one of {listed(map(quoted, quantities))}.")
    return fitting[0]
