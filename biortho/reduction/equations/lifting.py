"""From a model within a space to a ROM of the whole state."""

from typing import Any

import torch

from biortho.coordinates.pod import principal_axes
from biortho.models.autoencoder import Autoencoder
from biortho.reduction.equations.runs import LatentModel, Runs, Scheme
from biortho.reduction.equations.space import Space
from biortho.reduction.equations.trials import Problem
from biortho.rom.base import ROM
from biortho.rom.graph import GraphProjection
from biortho.rom.stepped import SteppedROM

RETRIES = 4, 16


def rom_of(problem: Problem, space: Space, runs: Runs, model: LatentModel, scheme: Scheme) -> ROM:
    """The ROM whose dynamics is the model's field."""
    system, projection = problem.full.system, _projection(space, model)
    dynamics = runs.dynamics(model, scheme, readout=None if system.observes_state else system.g)
    dynamics.retries = RETRIES
    rom = ROM(projection, dynamics)
    rom.system = system
    return rom


def stepped_rom(
    problem: Problem, space: Space, runs: Runs, model: LatentModel, scheme: Scheme, through_field: bool
) -> ROM:
    """The encoder ROM of a linear pair and a torch system. It also takes inputs that the data lacked.

    With `through_field`, forecasts with the data's inputs take the model's field in place of f.
    """
    # Half the step that suffices for the data leaves a margin for other starts and inputs.
    rom = rom_of(problem, space, runs, model, scheme._replace(substeps=2 * scheme.substeps))
    options: dict[str, Any] = {"compiled": runs.compiled, "inputs": problem.full.inputs}
    return SteppedROM(
        rom.model, problem.full.system, rom.max_step, fast=rom if through_field else None, **options
    )


@torch.no_grad()
def _projection(space: Space, model: LatentModel) -> Autoencoder:
    linear = slice(1, model.psi.shape[1] + 1)
    pair, bends = space.projection(model.decoder[linear].T, model.psi), model.decoder.copy()
    bends[linear] = 0
    if not bends.any():
        return pair
    values, axes = principal_axes(bends)
    axes = axes[:, values > 1e-10 * values[0]]
    graph = GraphProjection(len(space.center), model.monomials, axes.shape[1])
    graph.layer.set_pair(*pair.pair())
    graph.center.copy_(pair.center)
    graph.scale.copy_(pair.scale)
    graph.modes.copy_(torch.from_numpy(space.modes @ axes).mT / pair.scale)
    graph.coefficients.copy_(torch.from_numpy(bends @ axes))
    return graph
