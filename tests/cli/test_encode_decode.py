import errno
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.coordinates import normalized
from biortho.io.snapshots import read_snapshots
from biortho.models import ProjAE

X = np.random.default_rng(0).normal(size=(7, 12))


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = ProjAE([12, 5, 2], seed=0, dtype=torch.float64).requires_grad_(False)
    biortho.save(model, "m.safetensors")
    np.save("x.npy", X)
    np.save("z.npy", X[:, :2])
    return model


def run(command, *arguments):
    return main([command, "m.safetensors", *arguments])


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "csv", "tsv", "txt"])
def test_files_of_every_format_go_there_and_back(model, suffix):
    assert run("encode", "x.npy", "--out", f"codes.{suffix}") == 0
    assert run("decode", f"codes.{suffix}", "--out", f"states.{suffix}") == 0
    x = torch.tensor(X)
    np.testing.assert_array_equal(read_snapshots(f"codes.{suffix}", state_size=2).values, model.encode(x))
    np.testing.assert_array_equal(read_snapshots(f"states.{suffix}", state_size=12).values, model(x))


@pytest.mark.parametrize("suffix", ["npy", "mat", "csv"])
@pytest.mark.parametrize("shape", [(7, 1), (1, 2), (2, 2), (7, 2)])
def test_codes_that_look_like_times_or_a_vector_are_read_as_codes(model, suffix, shape):
    model = ProjAE([12, shape[1]], seed=0, dtype=torch.float64).requires_grad_(False)
    biortho.save(model, "m.safetensors")
    x = model.decode(torch.arange(np.prod(shape)).double().reshape(shape) / 4).numpy()
    np.save("x.npy", x)
    assert run("encode", "x.npy", "--out", f"codes.{suffix}") == 0
    assert run("decode", f"codes.{suffix}", "--out", "back.npy") == 0
    np.testing.assert_allclose(np.load("back.npy"), x, atol=1e-12)


def test_encode_in_blocks_from_columns_reports_the_error(model, monkeypatch, capsys):
    monkeypatch.setattr(normalized, "_BLOCK_ENTRIES", 36)
    np.save("columns.npy", X.T)
    assert run("encode", "columns.npy") == 0
    np.testing.assert_allclose(np.load("columns-encoded.npy"), model.encode(torch.tensor(X)), atol=1e-14)
    error = np.linalg.norm(X - model(torch.tensor(X)).numpy()) / np.linalg.norm(X)
    assert f"relative error of {error:.3g}" in capsys.readouterr().out


def test_decode_restores_a_complex_field(model, capsys):
    assert run("decode", "z.npy", "--complex", "--shape", "2,3", "--quiet") == 0
    rows = model.decode(torch.tensor(X[:, :2])).numpy()
    np.testing.assert_array_equal(np.load("z-decoded.npy"), (rows[:, :6] + 1j * rows[:, 6:]).reshape(7, 2, 3))
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("encode m.safetensors z.npy", "have 12 values, but those in z.npy have"),
        ("decode m.safetensors x.npy", "have 2 values, but those in x.npy have"),
        ("encode absent.safetensors x.npy", "cannot read the model"),
        ("encode x.npy m.safetensors", "not a biortho model"),
        ("encode . x.npy", "Name a model file: m.safetensors"),
        ("encode m.safetensors x.npy --out z.npy", "already exists"),
        ("encode m.safetensors x.npy --out x.npy --overwrite", "is the input file"),
        ("encode m.safetensors x.npy --out codes.xlsx", "must end in"),
        ("encode m.safetensors x.npy --out absent/codes.npy", "does not exist"),
        ("encode m.safetensors x.npy --out .", "is a folder"),
        ("decode m.safetensors z.npy --shape 5,2", "holds 10 values"),
        ("decode m.safetensors z.npy --complex --out x.csv", "only real rows"),
        ("decode m.safetensors huge.npy", "code 2 is too large"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(model, capsys, arguments, message):
    np.save("huge.npy", [[1, 2], [1e308, 1e308], [3, 1]])
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and before == {file: file.read_bytes() for file in Path().iterdir()}


def test_a_full_disk_keeps_the_earlier_file(model, monkeypatch):
    def sync(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    assert run("encode", "x.npy", "--out", "z.npy", "--overwrite") == 1
    np.testing.assert_array_equal(np.load("z.npy"), X[:, :2])
