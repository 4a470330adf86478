"""Which of a file's columns is which sensor, and the form in which to write the estimates."""

import math
from dataclasses import replace

import numpy as np

from biortho.data.matching import find_names
from biortho.data.snapshots import WIDE, Snapshots
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.sensing.sensors import Sensors


def readings_of(
    sensors: Sensors, table: Snapshots, by_position: bool = False
) -> tuple[np.ndarray, list[str]]:
    """The readings (samples, m) in the order of the sensors' rows, and notes on how they were found.

    A header may give each sensor's label, its row or its coordinate. The file may also hold whole states.

    Raises:
        InputError: naming a sensor that the file lacks, or if the number of columns does not fit.
    """
    layout, count, found = sensors.layout, len(sensors.rows), table.values.shape[1]
    headings = None if by_position or table.is_complex else table.state_names
    if headings and any(headings):
        choices = (find_names(names, headings) for names in spellings(sensors))
        places = min(choices, key=lambda choice: choice.count(None))
        if None not in places and (layout.names or found < layout.size):
            spare = [quoted(name) for place, name in enumerate(headings) if place not in places]
            return table.values[:, np.array(places)], [
                f"Left out {listed(spare)}, which no sensor reads."
            ] * bool(spare)
        if layout.names or (places.count(None) < count and found < layout.size and not _counts(headings)):
            missing = [
                quoted(label) for label, place in zip(sensors.labels, places, strict=True) if place is None
            ]
            raise InputError(
                f"The sensors read {listed(missing)}, but the file has {listed(map(quoted, headings))}. "
                "Give a failed sensor an empty column. If the columns do come in the sensors' order, "
                "use --by-position."
            )
    if found == count:
        return table.values, ["Took the columns to be the sensors, in the order of their ranks."]
    if found in (layout.size, layout.parts * math.prod(layout.shape)):
        states = table if by_position and found == layout.size else table.matched(layout)
        return states.values[:, sensors.rows], [
            "The file holds whole states. Only the sensors' entries were used."
        ]
    raise InputError(
        f"The sensors give {count} readings, and a whole state has {layout.size} values, but the file has "
        f"{found} at each time. {' '.join(table.notes)}"
    )


def spellings(sensors: Sensors) -> list[list[str]]:
    """Each way in which a header may name the sensors: by label, and in a field by coordinate or row."""
    in_field = [[label.rpartition("=")[2] for label in sensors.labels], list(map(str, sensors.rows))]
    return [sensors.labels, *([] if sensors.layout.names else in_field)]


def states_like(sensors: Sensors, table: Snapshots, states: np.ndarray) -> Snapshots:
    """The `like` of `write_states`: the sensors' field, with the times and the spelling of the readings."""
    form = replace(table.form, layout=None, arrays=(), table=WIDE, points={}, headings=(), time_place=0)
    return Snapshots.of(states, table.trajectory_lengths, sensors.layout, times=table.times, form=form)


def _counts(headings: tuple[str, ...]) -> bool:
    """Whether the header only numbers the columns, as pandas does."""
    return any(headings == tuple(str(first + place) for place in range(len(headings))) for first in (0, 1))
