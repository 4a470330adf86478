import io
import json
import math
from html.parser import HTMLParser

import numpy as np
import pytest
from rich.console import Console

from biortho.experiments.output import OutputFolder, to_plain
from biortho.experiments.report import Report, literal, new_figure
from biortho.experiments.text import format_cell

NAME = '<b onload="x">[red]$\\frac{$ & \x1b[2J\udcff'
SHOWN = '<b onload="x">[red]$\\frac{$ & \\x1b[2J\\udcff'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_a_name_is_plain_text_everywhere():
    report, (figure, axes) = Report(NAME), new_figure()
    axes.set_title(literal(NAME))
    report.heading(NAME)
    report.text(NAME)
    report.finding(NAME)
    report.table(NAME, [NAME], [[NAME]])
    report.figure(figure, NAME)
    page = Page(report.html().encode().decode())
    assert "b" not in page.tags and page.texts.count(SHOWN) == 9

    terminal = io.StringIO()
    report.show(Console(file=terminal, width=200))
    assert terminal.getvalue().count(SHOWN) == 4


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "–"),
        (math.nan, "–"),
        (True, "yes"),
        (12000, "12,000"),
        (1234.5, "1,234"),
        (1.234e-5, "1.23e-05"),
    ],
)
def test_cells(value, text):
    assert format_cell(value) == text


def test_results_are_strict_json():
    plain = to_plain({"a": np.array([1.5, np.inf]), 2: (np.float32(0.5), math.nan)})
    assert json.dumps(plain, allow_nan=False) == '{"a": [1.5, null], "2": [0.5, null]}'


def test_overwriting_removes_only_the_earlier_studys_own_models(tmp_path):
    (tmp_path / "mine.safetensors").write_text("mine")
    for name in ("first.safetensors", "second.safetensors"):
        folder = OutputFolder(tmp_path, {})
        folder.open(resume=False, overwrite=True)
        folder.draft(name).write_text(name)
        folder.publish({}, "page")
    assert sorted(file.stem for file in tmp_path.iterdir()) == ["mine", "report", "results", "second"]
