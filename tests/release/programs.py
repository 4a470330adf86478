"""Programs written against release 0.1.0. It ran them to write the fixtures, and the tests run them again.

They stand for users' code, so they keep that release's import paths and arguments.
"""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from biortho.experiments.cli import main

import biortho
from biortho.dynamics import VortexShedding
from biortho.models import GAPLoss, ReconstructionLoss, RVPLoss, Samples
from biortho.training import Execution, Recipe, sparsify, train

FIXTURES = Path(__file__).parent / "fixtures"


class Training(NamedTuple):
    start: str  # a file in fixtures/models
    backend: str
    recipe: dict
    loss: object = ReconstructionLoss()


def _own_loss(model, samples):
    return (samples.x - model.maps().project(samples.x)).pow(4).mean()


_ADAM = {"optimizer": "adam", "steps": 24, "batch_size": 16, "validate_every": 4}
_SGD = _ADAM | {"optimizer": "sgd", "schedule": "plateau", "patience": 2}
_LBFGS = {"optimizer": "lbfgs", "steps": 8, "validate_every": 2, "warmup": 0}
_ON_BOTH = {
    "retraction": ("retraction-float64", _ADAM),
    "overparam": ("overparam-float64", _ADAM),
    "float32": ("retraction-float32", _ADAM),
    "rows": ("retraction-rows", _ADAM),
    "standae": ("standae-float64", _ADAM),
    "scalar": ("retraction-alpha", _ADAM | {"second_moment": "scalar", "frobenius": 1e-4, "outer_rate": 0.5}),
    "sgd": ("retraction-float64", _SGD),
    "lbfgs": ("retraction-float64", _LBFGS),
    "rvp": ("three-states", _ADAM, RVPLoss(VortexShedding())),
    "gap": ("overparam-float64", _ADAM, GAPLoss()),
    "own-loss": ("retraction-float64", _ADAM, _own_loss),
}
TRAININGS = {
    f"{backend}-{name}": Training(start, backend, *rest)
    for backend in ("torch", "kernel")
    for name, (start, *rest) in _ON_BOTH.items()
} | {
    "torch-linear": Training("linear-retraction", "torch", _ADAM),
    "torch-options": Training("retraction-options", "torch", _ADAM),
    "torch-overparam-lbfgs": Training("overparam-float64", "torch", _LBFGS),
    "defaults": Training("retraction-float64", "auto", {"steps": 8}),
}
PATHS = {"path-torch": ("torch", "group-lasso"), "path-kernel": ("kernel", "r12")}
FIT = ["fit", "snapshots.npy", "--latent", "2", "--widths", "4,3", "--steps", "50", "--members", "2"]
FIT += ["--workers", "1", "--checkpoint-seconds", "1e-9", "--out", "folder", "--quiet"]


def inputs():
    """States x, directions v, codes z and parameters q, with 48 rows each."""
    with np.load(FIXTURES / "inputs.npz") as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


def load_model(name):
    return biortho.load(FIXTURES / "models" / f"{name}.safetensors")


@torch.no_grad()
def outputs(model):
    """Codes, states and their tangents, side by side."""
    x, v, z, q = (inputs()[name][:4].to(model.dtype) for name in "xvzq")
    x, v, q = x[:, : model.widths[0]], v[:, : model.widths[0]], q if model.parameter_size else None
    parts = [model(x, q), *model.encode_tangent(x, v, q), *model.decode_tangent(z, z.flip(0), q)]
    return torch.cat(parts, dim=1).double().numpy()


def _samples(model):
    x, v, q = (inputs()[name] for name in "xvq")
    x, v = x[:, : model.widths[0]], v[:, : model.widths[0]]
    samples = Samples(x, velocity=v, gradient=v, q=q if model.parameter_size else None)
    return samples[:36], samples[36:]


def run_training(name, folder):
    start, backend, recipe, loss = TRAININGS[name]
    model = load_model(start)
    execution = Execution(backend=backend, checkpoints=folder, checkpoint_seconds=0)
    return train(model, loss, *_samples(model), Recipe(**recipe), seed=3, execution=execution)


def run_path(name, folder):
    backend, penalty = PATHS[name]
    model = load_model("trained")
    return sparsify(
        model,
        ReconstructionLoss(),
        *_samples(model),
        rows=5,
        choice=penalty,
        exchange=False,
        recipe=Recipe(**_ADAM),
        path_recipe=Recipe(optimizer="adam", steps=60, batch_size=16),
        execution=Execution(backend=backend, checkpoints=folder, checkpoint_seconds=0),
    )


def run_fit(*flags):
    """`biortho fit` in the working directory, without --optimizer. Returns the exit code."""
    return main([*FIT, *flags])


def arithmetic():
    """A digest that differs between processors and libraries that round differently."""
    x = inputs()["x"]
    a = x.numpy()
    results = [a.T @ a, *np.linalg.svd(a), *scipy.linalg.qr(a), np.exp(a), a.sum(0)]
    results += [x.mT @ x, *torch.linalg.svd(x), *torch.linalg.qr(x), x.exp(), x.sum(0)]
    digest = hashlib.sha1(f"{torch.__version__} {torch.backends.cpu.get_cpu_capability()}".encode())
    for result in results:
        digest.update(np.asarray(result).tobytes())
    return digest.hexdigest()
