"""Runs the code that the README, the docs and the examples show, and checks their commands and links."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch

from biortho.cli import main as cli
from biortho.models import BiorthogonalLinear
from biortho.models.autoencoder import Autoencoder
from biortho.rom import Forecast
from biortho.training import Run

ROOT = Path(__file__).resolve().parents[1]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def links(page):
    """The file and the anchor of each link that stays in the repository."""
    found = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`\n]+`", "", prose(page)))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def commands(page):
    lines = "\n".join(blocks(page, "sh|bash|console")).replace("\\\n", " ").splitlines()
    found = (re.search(r"(?:^|&& |\$ |-m )biortho (\w[^&|#]*)", line) for line in lines)
    return [match[1] for match in found if match]


COMMANDS = sorted({command for page in PAGES for command in commands(page)})


def name(path):
    return path.name


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_blocks_leave_sound_models_and_print_no_nan(page, capsys):
    script = Path("page.py")
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    values = runpy.run_path(str(script), run_name="__main__").values()
    assert not re.search(r"\bnan\b", capsys.readouterr().out)

    for value in values:
        if isinstance(value, Forecast):
            assert not value.blew_up.any()
        if isinstance(value, Run):
            assert value.failure is None
        model = value if isinstance(value, torch.nn.Module) else getattr(value, "model", None)
        if isinstance(model, Autoencoder | BiorthogonalLinear):
            weights = list(model.parameters())
            assert all(weight.isfinite().all() for weight in weights)
            assert model.constraint_error() < 1000 * torch.finfo(weights[0].dtype).eps


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=name)
def test_examples_run_and_print_their_result(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_parse(command):
    arguments = shlex.split(command)
    if "--help" in arguments:
        arguments = [arguments[0], "--help"]
        with pytest.raises(SystemExit, match=r"^0$"):
            cli.main(arguments)
    else:
        assert cli._parser(cli._command_modules()).parse_args(arguments).command == arguments[0]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for file, anchor in links(page):
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(file), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert set(MANUAL) <= {file for file, _ in links(ROOT / "README.md")}
