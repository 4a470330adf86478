"""Parquet's and Excel's tables, which pandas reads."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from biortho.data.memory import require_room
from biortho.data.snapshots import Form
from biortho.data.wording import listed, quoted
from biortho.errors import InputError
from biortho.io.guessing.labelled import table_of
from biortho.io.guessing.request import Request
from biortho.io.guessing.table import Table
from biortho.io.snapshots import formats
from biortho.io.snapshots.text_files import read_text


def read_parquet(path: Path, request: Request) -> Table:
    header = formats.require("pyarrow.parquet", "parquet").read_metadata(path)
    require_room("The table", 8 * header.num_rows * header.num_columns, request.max_memory)
    return table_of(pd.read_parquet(path.absolute()), Form(formats.PARQUET))


def read_excel(path: Path, request: Request) -> Table:
    """A sheet has titles, units and remarks as a text file does, so it is read as one."""
    formats.require("openpyxl", "excel")
    require_room("The file", path.stat().st_size, request.max_memory)
    with path.open("rb") as file:
        sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    filled = [name for name, sheet in sheets.items() if sheet.size]
    numeric = [name for name in filled if sheets[name].map(pd.api.types.is_number).sum().max() > 1]
    choices = [request.sheet] if request.sheet else numeric or filled
    if len(choices) != 1 or choices[0] not in sheets:
        raise InputError(f"Its sheets are {listed(map(quoted, filled)) or 'empty'}. Choose one with --sheet.")
    if len(filled) > 1:
        request.note(f"Read the sheet {quoted(choices[0])}.")
    text = sheets[choices[0]].to_csv(header=False, index=False, lineterminator="\n")
    table = read_text(text.encode(), replace(request, delimiter=",", encoding="utf-8"))
    return replace(table, form=Form(formats.EXCEL))
