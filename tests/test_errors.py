import re
from pathlib import Path

import numpy as np
import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.errors import for_caller


def test_python_callers_get_keywords_and_commands_flags(tmp_path, capsys):
    np.savez(tmp_path / "two.npz", u=np.eye(9, 4), v=np.eye(9, 4))
    with pytest.raises(
        biortho.InputError, match=r"with variable='u', or .* variable='u,v'\. .* variable='\*'"
    ):
        biortho.read_snapshots(tmp_path / "two.npz")
    assert main(["fit", str(tmp_path / "two.npz"), "--latent", "1", "--out", str(tmp_path / "out")]) == 2
    assert "--variable u,v" in capsys.readouterr().err


def test_commands_name_flags_where_the_library_names_keywords(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "x.npy", np.eye(9, 4))
    monkeypatch.setattr("biortho.experiments.processes.checked_device", lambda name: torch.device(name))
    command = [
        "reduce",
        str(tmp_path / "x.npy"),
        "--latent",
        "1",
        "--dt",
        "1",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main([*command, "--device", "cuda:1"]) == 2
    assert "does not take --device cuda:1." in capsys.readouterr().err


def test_values_are_told_from_prose():
    text = "Use --header no (see --times), or --skip-rows 3; --variable chooses '--times'."
    assert for_caller(text) == "Use header=False (see times=), or skip_rows=3; variable= chooses '--times'."


def test_every_flag_that_a_reader_names_has_a_keyword():
    package = Path(biortho.__file__).parent
    for room in ("data", "io/guessing", "io/snapshots"):
        for file in (package / room).glob("*.py"):
            for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", file.read_text()):
                assert "--" not in for_caller(f"use {flag}"), file
