"""Two processes on loopback, against one."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.experiments.report import Report

COMMON = ["fit", "data.npy", "--latent", "2", "--widths", "5,4", "--quiet"]
STUDIES = {
    "runs": ["--members", "3", "--steps", "400"],
    # Neither the batch nor the validation snapshots divide evenly between two ranks.
    "data": ["--data-parallel", "--no-compress", "--steps", "60", "--batch-size", "15"],
}

# One launch for all studies, since starting processes takes longer than they do.
SCRIPT = """
import json, sys, torch
from biortho.experiments import processes
from biortho.cli.main import main
from biortho.experiments.report import Report
from biortho.training.engines.data_parallel import DataParallelEngine

Report.figure = lambda *_: None
advance = DataParallelEngine.advance

def advance_and_save(self, plan):
    advance(self, plan)
    torch.save([p.detach() for p in self.model.parameters()], f"rank{torch.distributed.get_rank()}.pt")

DataParallelEngine.advance = advance_and_save
with processes.process_group(torch.device("cpu")):
    codes = [main(arguments) for arguments in json.loads(sys.argv[1])]
sys.exit(codes != [0, 0, 2])
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("torchrun")
    np.save(folder / "data.npy", np.cos(np.outer(np.linspace(0, 3, 50), np.linspace(0, 2, 12))))
    (folder / "script.py").write_text(SCRIPT)
    studies = [[*COMMON, *options, "--out", f"two-{name}"] for name, options in STUDIES.items()]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    # The third study repeats the first, and both ranks must refuse to overwrite it.
    process = subprocess.run(
        [
            sys.executable,
            "-m",
            "torch.distributed.run",
            *launch,
            "script.py",
            json.dumps([*studies, studies[0]]),
        ],
        cwd=folder,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("Held-out relative error") == 2, "only rank 0 prints"
    return folder


@pytest.mark.parametrize("name", STUDIES)
def test_two_processes_give_the_result_of_one(folder, monkeypatch, name):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(Report, "figure", lambda *_: None)
    assert main([*COMMON, *STUDIES[name], "--out", f"one-{name}"]) == 0
    outs = [folder / f"{count}-{name}" for count in ("one", "two")]
    one, two = (json.loads((out / "results.json").read_text()) for out in outs)
    assert (one["processes"], two["processes"]) == (1, 2) and two["chosen"] is not None
    # Ranks sum a batch in another order, and training amplifies that rounding.
    for first, second in zip(one["runs"], two["runs"], strict=True):
        np.testing.assert_allclose(second["history"]["losses"], first["history"]["losses"], rtol=1e-6)
    weights = [biortho.load(out / "model.safetensors").state_dict() for out in outs]
    torch.testing.assert_close(*weights, atol=1e-7, rtol=0)


def test_data_parallel_ranks_hold_equal_weights_on_the_manifold(folder):
    first, second = (torch.load(folder / f"rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    pairs = [weight for weight in first if weight.ndim == 3]
    assert len(pairs) == 3
    for phi, psi in pairs:
        torch.testing.assert_close(psi.T @ phi, torch.eye(phi.shape[1]).double(), atol=1e-12, rtol=0)
