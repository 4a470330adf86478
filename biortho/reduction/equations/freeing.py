"""Free dynamics as a candidate. For outputs that are the state, the decoder bends and the encoder turns."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from biortho.reduction.equations.curvature import Curvature
from biortho.reduction.equations.free import FreeError, Weights
from biortho.reduction.equations.lifting import rom_of
from biortho.reduction.equations.measure import StateOutputs
from biortho.reduction.equations.steps import resolving_scheme
from biortho.reduction.equations.trainer import Trainer
from biortho.reduction.equations.trials import Found
from biortho.search.search import Trial

_ROUNDS = 2  # Of choosing the encoder and the decoder, and then training the dynamics.
_PENALTY = 0.01  # On free terms, as a share of the present error. Without it they blow up beyond the data.


def freed(name: str, start: Found, seconds: float) -> Trial[Found]:
    """From the linear pair of `start`, for about so many `seconds`."""
    trainer, outputs = start.trainer, start.trainer.fitted.outputs
    model, curvature = trainer.pair_error().model(start.pair), None
    if isinstance(outputs, StateOutputs):
        if trainer.space.rows is None:
            trainer = _reading_all_modes(trainer, outputs)
            model = replace(model, psi=np.pad(model.psi, ((0, len(outputs.matrix)), (0, 0))))
        space = trainer.space
        curvature = Curvature(
            model.psi, space.test.T @ space.modes, outputs.matrix, space.pinned, model.monomials
        )
    error = FreeError(trainer.fitted, trainer.shared, model, trainer.space.pinned)
    error.curvature = curvature
    weights, iterations = trainer.survivor([error.zero()], error), 0
    for _ in range(_ROUNDS):
        error = _best_curved(trainer, error, weights)
        error.penalty = _PENALTY * min(error(weights), 1.0)
        weights, more = trainer.refined(name, weights, error, seconds / _ROUNDS)
        iterations += more
    model = error.forecast(weights)[0]
    scheme = resolving_scheme(trainer.fitted, model)
    if error.curvature is not None:
        model = error.curvature.trimmed(model, trainer.fitted, trainer.fitted.codes(model, scheme))
    found = Found(partial(rom_of, trainer.problem, trainer.space, trainer.fitted, model, scheme))
    return trainer.measured(name, found, model, scheme, iterations)


def _reading_all_modes(trainer: Trainer, outputs: StateOutputs) -> Trainer:
    """With more readings, for an encoder that no longer projects the equations."""
    other, unit = copy.copy(trainer), outputs.matrix[0, 0]
    other.space = replace(trainer.space, test=np.c_[trainer.space.test, outputs.duals / unit])
    other.fitted, other.judged = (
        replace(runs, readings=np.dstack([runs.readings, runs.targets / unit]))
        for runs in (trainer.fitted, trainer.judged)
    )
    return other


def _best_curved(trainer: Trainer, error: FreeError, weights: Weights) -> FreeError:
    """The objective with the decoder, and then the encoder, that is judged best for these weights."""
    if error.curvature is None or trainer.problem.task.budget.expired():
        return error
    score = partial(trainer.score, module=weights)
    error = min(map(error.curved, error.curvature.with_other_decoders()), key=score)
    assert error.curvature is not None
    z = trainer.fitted.codes(error.model(weights), error.scheme)
    return min(map(error.curved, error.curvature.with_other_encoders(trainer.fitted, z)), key=score)
