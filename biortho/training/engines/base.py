"""What the training loop asks of a backend."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import nn

from biortho.models.autoencoder import Autoencoder, biorthogonal_layers
from biortho.models.losses import Loss
from biortho.models.samples import Samples
from biortho.training.recipe import Recipe
from biortho.training.schedule import Plan


class Diverged(FloatingPointError):
    """The objective or its gradient is no longer finite."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A loss with its samples, in the dtype and on the device of the models that it trains."""

    loss: Loss
    training: Samples
    validation: Samples
    # What a backend derives from the samples once, for all members of an ensemble.
    prepared: dict[str, Any] = field(default_factory=dict)


def rate_factors(model: Autoencoder, recipe: Recipe) -> dict[nn.Parameter, float]:
    """The parameters that are not frozen, each with its factor on the learning rate."""
    outer = {parameter for layer in biorthogonal_layers(model)[:1] for parameter in layer.parameters()}
    return {p: recipe.outer_rate if p in outer else 1.0 for p in model.parameters() if p.requires_grad}


class Engine(Protocol):
    """Trains `model` in place. It may work on its own copy of the weights between `push` and `pull`."""

    name: str
    model: Autoencoder

    def __init__(self, model: Autoencoder, problem: Problem, recipe: Recipe) -> None: ...

    def advance(self, plan: Plan) -> None:
        """Take the planned steps, or raise `Diverged`."""

    def validation_loss(self) -> float:
        """The loss on the validation samples, in the data's units and without penalties."""

    def pull(self) -> None:
        """Bring `model` up to date."""

    def push(self) -> None:
        """Go on from weights that the caller has changed in `model`. The optimizer keeps its moments."""

    def state(self) -> dict[str, Any]:
        """Weights and optimizer state, from which `load_state` resumes bit for bit."""

    def load_state(self, state: dict[str, Any]) -> None: ...
