"""Tecplot's ASCII format, whose zones become the blocks of one table."""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from biortho.data.memory import require_room
from biortho.data.snapshots import Form
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import cells
from biortho.io.guessing.request import Request
from biortho.io.guessing.table import Table
from biortho.io.snapshots import formats
from biortho.io.snapshots.text_lines import Line

_RECORD = re.compile(r"\s*(?:\"|(?!nan|inf)[a-z])", re.IGNORECASE)
_ZONE = re.compile(r"\s*zone\b", re.IGNORECASE)
_VARIABLES = re.compile(r"\bvariables\s*=(.*?)(?:\b(?:title|filetype)\s*=|\b\w*auxdata\b|$)", re.IGNORECASE)
_SETTING = re.compile(r"(\w+)\s*=\s*(\"[^\"]*\"|\([^)]*\)|\[[^\]]*\]|[^\s,]+)")
_AUXILIARY = re.compile(r"\b\w*auxdata\s[^=]*=\s*(\"[^\"]*\"|\S+)", re.IGNORECASE)
_ZONE_IN_TITLE = re.compile(r"(?i)((?:[^\"]|\"[^\"]*\")*?[\s,\"])(zone\b.*)")  # As Insight writes PIV frames.


@dataclass
class _Zone:
    header: str = ""
    line: int = 0
    first_width: int = 0
    numbers: array = field(default_factory=lambda: array("d"))

    @property
    def settings(self) -> dict[str, str]:
        return {
            key.upper(): value.strip('"') for key, value in _SETTING.findall(_AUXILIARY.sub("", self.header))
        }


def has_zones(sample: list[Line]) -> bool:
    sample = list(_records(sample))
    starts = [number for number, line in enumerate(sample) if _ZONE.match(line.text)]
    return bool(starts) and any(_VARIABLES.search(line.text) for line in sample[: starts[0]])


def _records(lines: Iterable[Line]) -> Iterator[Line]:
    for line in lines:
        match = (
            _VARIABLES.search(line.text) and _ZONE_IN_TITLE.fullmatch(line.text) if "=" in line.text else None
        )
        yield from (
            (Line(line.number, text) for text in match.groups()) if match and "=" in match[2] else [line]
        )


def read_zones(lines: Iterable[Line], request: Request) -> Table:
    """A single zone is a plain table, unless the file is a step of a series."""
    head, *zones = _zones(lines, request)
    declared = _VARIABLES.search(head.header)
    titles = tuple(a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"]+)', declared[1] if declared else ""))
    blocks: list[np.ndarray] = []
    for zone in zones:
        blocks.append(_points(zone, titles, blocks))
    times, counts = [_time(zone) for zone in zones], list(map(len, blocks))
    is_field = (
        len(zones) > 1 or request.is_step or (request.in_series and int(zones[0].settings.get("J", 1)) > 1)
    )
    steps = np.repeat(times if np.isfinite(times).all() else np.arange(float(len(zones))), counts)
    return Table(
        np.concatenate(blocks),
        np.concatenate(
            [zone.line + np.arange(count) for zone, count in zip(zones, counts, strict=True)]
        ).tolist(),
        range(1, len(titles) + 1),
        titles,
        steps=steps if is_field else None,
        steps_are_times=bool(np.isfinite(times).all()),
        form=Form(formats.TEXT, delimiter=" ", zone=_grid(zones[0]) * is_field),
    )


def _zones(lines: Iterable[Line], request: Request) -> Iterator[_Zone]:
    """First what stands above the zones, and then each."""
    zone, size = _Zone(), 0
    for line in _records(lines):
        if _ZONE.match(line.text):
            yield zone
            size += 16 * len(zone.numbers)
            require_room("The table of zones", size, request.max_memory)
            zone = _Zone()
        if line.text.lstrip().startswith("#"):
            continue
        if _RECORD.match(line.text):
            zone.header += f" {line.text}" * (not zone.numbers)
            continue
        try:
            numbers = [x for word in line.text.replace(",", " ").split() for x in _repeated(word)]
        except ValueError:
            raise InputError(f"Line {line.number} holds something other than numbers.") from None
        zone.line, zone.first_width = zone.line or line.number, zone.first_width or len(numbers)
        zone.numbers.fromlist(numbers)
    yield zone


def _repeated(word: str) -> list[float]:
    """3*0.5 stands for three numbers."""
    count, _, number = word.rpartition("*")
    return [float(number.lower().replace("d", "e"))] * int(count or 1)


def _points(zone: _Zone, titles: tuple[str, ...], earlier: list[np.ndarray]) -> np.ndarray:
    """(points, variables), with NaN for those that are passive. A list of elements may follow them."""
    settings, width = zone.settings, len(titles)
    places = re.findall(r"(\[[^\]]*\])\s*=\s*CELLCENTERED", settings.get("VARLOCATION", ""), re.IGNORECASE)
    if "CELLCENTERED" in settings.get("VARLOCATION", "").upper():
        which = listed(quoted(titles[column]) for column in _listed(" ".join(places))) or "values"
        raise InputError(f"The zone above line {zone.line} has cell-centred {which}. Export at the nodes.")
    shared = dict.fromkeys(_listed(settings.get("D", "")), -1)
    for ranges, source in re.findall(r"\[([^\]]*)\](?:\s*=\s*(\d+))?", settings.get("VARSHARELIST", "")):
        shared |= dict.fromkeys(_listed(ranges), int(source or 0) - 1)
    absent = {*shared, *_listed(settings.get("PASSIVEVARLIST", ""))}
    own, numbers = [column for column in range(width) if column not in absent], np.array(zone.numbers)
    nodes = settings.get("N") or settings.get("NODES")
    count = int(nodes) if nodes else int(np.prod([int(settings.get(axis, 1)) for axis in "IJK"]))
    if not nodes and "I" not in settings:
        count = len(numbers) // len(own)
    if len(numbers) < count * len(own) or (not nodes and len(numbers) != count * len(own)) or not count:
        raise InputError(
            f"The zone at line {zone.line} has {len(numbers):,} numbers, "
            f"not {len(own)} at each of {count:,} points."
        )
    packing = (settings.get("DATAPACKING") or settings.get("F") or "").upper()
    by_point = "POINT" in packing or (
        not packing and "ZONETYPE" not in settings and zone.first_width == len(own)
    )
    block = np.full((count, width), np.nan)
    block[:, own] = numbers[: count * len(own)].reshape((count, -1), order="C" if by_point else "F")
    for column, source in shared.items():
        block[:, column] = earlier[source][:, column]
    return block


def _listed(text: str) -> list[int]:
    """The columns that "[1, 3-5]" names."""
    ranges = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", text)
    return [column for low, high in ranges for column in range(int(low) - 1, int(high or low))]


def _grid(zone: _Zone) -> str:
    return ", ".join(f"{axis}={zone.settings[axis]}" for axis in "IJK" if axis in zone.settings)


def _time(zone: _Zone) -> float:
    """NaN if neither SOLUTIONTIME nor the title gives one."""
    title = Line(0, zone.settings.get("T", "")).heading()
    if "SOLUTIONTIME" not in zone.settings and title and title[0]:
        return title[1]
    return float(cells.to_floats([zone.settings.get("SOLUTIONTIME", "")])[0])
