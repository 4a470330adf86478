"""From a model within a space to a ROM of the whole state."""

import numpy as np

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
    options = {"compiled": runs.compiled, "inputs": problem.full.inputs}
    return SteppedROM(
        rom.model, problem.full.system, rom.max_step, fast=rom if through_field else None, **options
    )


def _projection(space: Space, model: LatentModel) -> Autoencoder:
    if model.monomials.degree == 1:
        return space.projection(model.decoder[1:, : space.basis.shape[1]].T, model.psi)
    return GraphProjection.from_arrays(
        center=space.center,
        psi=space.test @ model.psi,
        modes=space.modes.T,
        coefficients=model.decoder,
        monomials=model.monomials,
        q_center=np.zeros(0),
        q_scale=np.ones(0),
    )
