"""Runs the code that the README, the docs and the examples show, and checks their commands and links."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch

from biortho.cli import main as cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "\n".join(blocks(page, "sh|bash|console")).replace("\\\n", " ").splitlines()
    found = (re.search(r"(?:^|&& |\$ |-m )biortho (\w[^&|#]*)", line) for line in lines)
    return [match[1] for match in found if match]


def name(path):
    return path.name


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_blocks_run(page):
    script = Path("page.py")
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert runpy.run_path(str(script), run_name="__main__")["__name__"] == "__main__"


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=name)
def test_examples_run_and_print_their_result(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("command", sorted({command for page in PAGES for command in commands(page)}))
def test_commands_parse(command):
    arguments = shlex.split(command)
    if "--help" in arguments:
        arguments = [arguments[0], "--help"]
        with pytest.raises(SystemExit, match="0"):
            cli.main(arguments)
    else:
        assert cli._parser(cli._command_modules()).parse_args(arguments).command == arguments[0]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings]
