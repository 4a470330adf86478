"""The ProjAE as a candidate: its start from a linear pair, its training, and its lift to the whole state."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from biortho.models.autoencoder import biorthogonal_layers
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.reduction.equations.steps import halved, stable_substeps
from biortho.reduction.equations.trials import Found
from biortho.reduction.objective import ForecastError
from biortho.rom.stepped import SteppedROM
from biortho.search.candidates import Candidate
from biortho.search.search import Trial

_BENT_DIRECTIONS = 3
_GENTLENESS = 2.0  # Larger codes would be warped by the activations, and need shorter steps.
_MOST_PARAMETERS, _MOST_LAYERS = 500, 4
# Iterations of one refinement. In the kernels, the work counts the entries of dz/dweights over all steps.
_FEWEST_ITERATIONS, _WORK = 15, 4e8


def refined(name: str, start: Found) -> Trial[Found] | Candidate:
    """A ProjAE that begins as the linear pair of `start`, with the system's projected dynamics."""
    trainer, problem = start.trainer, start.trainer.problem
    task, full, space = problem.task, problem.full, trainer.space
    if full.held or start.scheme.implicit:
        return Candidate(name, note="left out: it takes neither held inputs nor implicit steps")
    if not trainer.form.is_exact and (not trainer.calls_f or task.execution.backend == "kernel"):
        return Candidate(name, note="left out: it would call f on the whole state")
    identity = np.eye(space.basis.shape[1])
    within = space.projection(identity, space.dual(identity, identity))
    training, validation = (
        ForecastError(
            problem.measure,
            [record.trajectory(full.dt) for record in part],
            within=within,
            execution=task.execution,
        )
        for part in (problem.records.fitted, problem.records.judged)
    )
    phi, psi = start.pair.arrays()
    linear = LinearProjection.from_pair(torch.from_numpy(phi), torch.from_numpy(space.cross.T @ psi))
    model = as_network(linear, torch.from_numpy(trainer.coordinates), space.pinned)

    def resolve(model: ProjAE) -> float:
        validation.substeps = _resolve(training, model)
        return training(model)

    resolve(model)
    entries = trainer.fitted.weights.size * task.latent * sum(p.numel() for p in model.parameters())
    affordable = int(_WORK / (entries * training.substeps)) if training.compiled else 0
    model, taken = trainer.train(
        name, model, training, validation, resolve, max(affordable, _FEWEST_ITERATIONS)
    )
    # Half the step that suffices for the data leaves a margin for other starts and inputs.
    step, compiled = full.dt / (2 * training.substeps), task.execution.backend != "torch"
    found = Found(
        partial(SteppedROM, lifted(model, within), full.system, step, compiled=compiled, inputs=full.inputs)
    )
    return problem.trial_of(name, found, taken)


def _resolve(error: ForecastError, model: ProjAE) -> int:
    """Give `error` the fewest substeps that resolve the model's forecasts, and return them."""

    def errors(substeps: int) -> tuple[float, float]:
        error.substeps = substeps
        return error(model), error.step_error(model)

    error.substeps = halved(stable_substeps(error.fastest_rate(model), error.dt), errors)[0]
    return error.substeps


@torch.no_grad()
def as_network(linear: LinearProjection, x: Tensor, pinned: bool) -> ProjAE:
    """The same projection as a ProjAE, which can bend towards what it misses most of the states x.

    With `pinned`, its manifold keeps passing through zero.
    """
    (phi, psi), (size, latent) = linear.pair(), linear.widths
    width = min(size, latent + _BENT_DIRECTIONS)
    dropped = torch.eye(size).to(phi) - phi @ psi.mT
    fibre = torch.linalg.svd(psi).U[:, latent:]
    missed = x @ dropped.mT @ fibre
    extra = fibre @ torch.linalg.eigh(missed.mT @ missed).eigenvectors.flip(1)[:, : width - latent]

    spare = (_MOST_PARAMETERS - 2 * width * (size + latent)) // (2 * width**2 + width)
    widths = size, *[width] * (1 + min(max(spare, 0), _MOST_LAYERS - 2)), latent
    zero = torch.zeros(size) if pinned else None
    model = ProjAE(widths, equilibrium=zero, seed=0, dtype=torch.float64, device="cpu")
    model.scale.fill_(_GENTLENESS)
    outer, *inner = biorthogonal_layers(model)
    outer.set_pair(torch.cat([phi, extra], 1), torch.cat([psi, dropped.mT @ extra], 1))
    for layer in inner:  # Each activation then meets its inverse.
        layer.set_pair(torch.eye(layer.n, layer.r), torch.eye(layer.n, layer.r))
    return model


@torch.no_grad()
def lifted(model: ProjAE, within: LinearProjection) -> ProjAE:
    """The model of the whole state that is `within`, and then `model`."""
    (basis, dual), (phi, psi) = within.pair(), model.outer.pair()
    center = within.decode(model.center)
    state = {"center": center, "layers.0.weight": torch.stack([basis @ phi, dual @ psi])}
    lift = model.copy_with(
        state if model.equilibrium is not None else state | {"layers.0.bias": basis @ model.outer.offset()},
        widths=(len(basis), *model.widths[1:]),
        equilibrium=None if model.equilibrium is None else within.decode(model.equilibrium),
    )
    lift.scale.copy_(within.scale * model.scale)
    return lift
