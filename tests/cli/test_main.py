import subprocess
import sys

import pytest

import biortho
from biortho.cli.main import main


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "biortho", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"torch", "numpy", "numba", "matplotlib", "rich"}
    listed = {line.split()[0] for line in process.stdout.splitlines() if line.startswith("    ")}
    assert {"fit", "encode", "decode"} <= listed


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert biortho.__version__ in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "COMMAND"),
        ("train", "invalid choice"),
        ("fit x.npy", "--latent"),
        ("fit x.npy --latent 0", "at least 1"),
        ("fit x.npy --latent 2 --widths 8,a", "got 'a'"),
        ("fit x.npy --latent 2 --scaling each", "expected auto"),
        ("fit x.npy --latent 2 --rate nan", "positive number"),
        ("fit x.npy --latent 2 --seed -1", "from 0 to"),
        ("fit x.npy --latent 2 --resume --overwrite", "not allowed"),
    ],
)
def test_bad_options_get_one_line(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
