"""Cell volumes or a mass matrix from a file."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from biortho.data.memory import memory_limit
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing import names
from biortho.io.guessing.entries import Entry
from biortho.io.guessing.request import Request
from biortho.io.guessing.table import Table
from biortho.io.snapshots import formats
from biortho.io.snapshots.contents import contents, naming

_WEIGHTS = re.compile(r"(cell_?)?(w|weights?|v|vol|volumes?|areas?|dx|dv|m|mass(_?matrix)?)", re.IGNORECASE)


def read_weights(source: str) -> Any:
    """The array, sparse matrix or mapping from names in "FILE", or in its array or column "FILE:NAME".

    Raises:
        InputError: if the file is unreadable, or does not show which of its arrays is meant.
    """
    path, name = file_and_name(source)
    request = Request(max_memory=memory_limit(None))
    with naming(path):
        if path.is_file() and path.name.lower().endswith((".mtx", ".mtx.gz")):
            with formats.damage_as("Matrix Market"):
                return scipy.io.mmread(path)
        with contents(path, request) as (found, _):
            return _from_table(found, name) if isinstance(found, Table) else _from_arrays(found, name)


def file_and_name(source: str) -> tuple[Path, str]:
    """The parts of "FILE" or "FILE:NAME"."""
    file, colon, name = source.rpartition(":")
    is_whole = (
        not colon
        or os.path.exists(os.path.expanduser(source))
        or not os.path.exists(os.path.expanduser(file))
    )
    return (Path(source).expanduser(), "") if is_whole else (Path(file).expanduser(), name)


def _from_arrays(found: list[Entry], name: str) -> Any:
    arrays = {entry.name: entry for entry in found if entry.is_numeric and entry.size > 1}
    entry = arrays[_chosen(list(arrays), name)]
    return entry.load_sparse() if entry.load_sparse else entry.load()


def _from_table(table: Table, name: str) -> Any:
    columns = [column for column in range(table.width) if column not in table.labels]
    if len(table.values) == 1:
        return dict(zip(table.names, table.values[0], strict=True)) if table.names else table.values[0]
    if not table.names and not name and not table.labels:
        return table.values
    titles = [table.name(column) or str(column + 1) for column in columns]
    values = np.array(table.column(columns[titles.index(_chosen(titles, name))]))
    labels = next(iter(table.labels.values()), [])
    return dict(zip(labels, values, strict=True)) if len(set(labels)) == len(values) else values


def _chosen(choices: list[str], name: str) -> str:
    if name:
        fitting = [choice for choice in choices if name in (choice, names.leaf(choice))]
    else:
        fitting = [
            choice for choice in choices if len(choices) == 1 or _WEIGHTS.fullmatch(names.leaf(choice))
        ]
    if len(fitting) != 1:
        held = listed(map(quoted, choices)) or "no array"
        raise InputError(f"It holds {held}. Name the weights with --weights FILE:NAME.")
    return fitting[0]
