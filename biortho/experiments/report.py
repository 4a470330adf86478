"""A study's report: one HTML page that needs no other file, and its tables for the terminal."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from biortho.experiments.text import format_cell, literal, printable

__all__ = ["Report", "literal", "new_figure"]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
DATA_COLOR = "#a9b4be"
LOG_FLOOR = 1e-17  # Keeps an error of exactly zero on a logarithmic axis.

_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1d2630; background: #fff;
       max-width: 62rem; margin: 2.5rem auto; padding: 0 1.25rem; overflow-wrap: break-word; }
h1 { font-size: 1.8rem; line-height: 1.2; padding-bottom: .6rem; border-bottom: 3px solid #0072b2; }
h2 { font-size: 1.25rem; margin-top: 2.4rem; }
.finding { background: #eaf4fa; border-left: 4px solid #0072b2; padding: .7rem 1rem; }
.table { overflow-x: auto; margin: 1.5rem 0; }
table { border-collapse: collapse; min-width: 50%; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: .4rem; }
th, td { padding: .35rem .8rem; text-align: right; border-bottom: 1px solid #dde3e8; }
th { border-bottom: 2px solid #8794a1; vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; }
tbody tr:nth-child(even) { background: #f6f8fa; }
figure { margin: 1.8rem 0; }
img { max-width: 100%; }
figcaption { color: #52606d; font-size: .92rem; }
"""


class Report:
    """Collects text, tables and figures in order. Every string is shown as it is, never as markup."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[str] = []
        self._summary: list[Table | Text] = []

    def heading(self, text: str) -> None:
        self._blocks.append(_element("h2", text))

    def text(self, text: str) -> None:
        self._blocks.append(_element("p", text))

    def finding(self, text: str) -> None:
        """A conclusion, which stands out on the page and is also printed."""
        self._blocks.append(f'<p class="finding">{_escape(text)}</p>')
        self._summary.append(Text(printable(text)))

    def table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, printed: bool = True
    ) -> None:
        """A table of strings, numbers and None. With `printed=False` it is on the page only."""
        cells = [[format_cell(value) for value in row] for row in rows]
        body = "\n".join(_row("td", row) for row in cells)
        self._blocks.append(
            f'<div class="table"><table>{_element("caption", title)}\n'
            f"<thead>{_row('th', header)}</thead>\n<tbody>{body}</tbody></table></div>"
        )
        if printed:
            self._summary += [Text(f"\n{printable(title)}", style="bold"), _terminal_table(header, cells)]

    def figure(self, figure: Figure, caption: str) -> None:
        """Embed the figure as it is now. Pass a user's text in its labels through `literal`."""
        picture = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Glyph .* missing from")
            figure.savefig(picture, format="png", dpi=120)
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        image = f'<img src="{source}" alt="{_escape(caption)}">'
        self._blocks.append(f"<figure>{image}{_element('figcaption', caption)}</figure>")

    def show(self, console: Console) -> None:
        """Print the tables and findings."""
        for item in self._summary:
            console.print(item, soft_wrap=isinstance(item, Text))

    def html(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f"{_element('title', self.title)}<style>{_STYLE}</style>"
        )
        body = "\n".join([_element("h1", self.title), *self._blocks])
        return f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'


def new_figure(rows: int = 1, cols: int = 1, **subplot_options: Any) -> tuple[Figure, Any]:
    """A figure in the reports' style and its axes, as from `pyplot.subplots` but without global state."""
    figure = Figure(figsize=(min(12.0, 2.0 + 4.0 * cols), 3.6 * rows), layout="constrained")
    axes = figure.subplots(rows, cols, **subplot_options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLORS)
        panel.set_axisbelow(True)
        panel.grid(color="#e4e8ec")
        if panel.name == "rectilinear":
            panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{_escape(text)}</{tag}>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"


def _terminal_table(header: Sequence[str], cells: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(header):
        # Folding keeps every digit in a narrow terminal, where the default would cut a number short.
        table.add_column(Text(printable(name)), justify="right" if index else "left", overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    return table
