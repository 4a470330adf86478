"""Training a closed model: its network is trained, and then closed again."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from biortho.errors import InputError
from biortho.models.closing import close
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples


def is_closed(model: Any) -> bool:
    return isinstance(model, ProjAE) and model.closure is not None


def opened(model: Any) -> Any:
    """The network of a closed model, and any other model itself."""
    return model.opened() if is_closed(model) else model


def closed_again(network: ProjAE, samples: Samples, loss: Callable[[ProjAE], float]) -> ProjAE:
    """`network` closed on the samples, whose groups count as runs. It stays open if that is better."""
    try:
        closed = close(network, samples.x, np.arange(len(samples)) // samples.group, q=samples.q)
    except InputError as error:
        reason = str(error)
    else:
        if loss(closed) <= loss(network):
            return closed
        reason = "the trained network has a lower validation loss without one"
    warnings.warn(f"the decoder's kernel term was dropped: {reason}", stacklevel=4)
    return network


def best_of(start: ProjAE, network: ProjAE, samples: Samples, loss: Callable[[ProjAE], float]) -> ProjAE:
    """The trained `network`, closed again, unless the closed `start` was better."""
    model = closed_again(network, samples, loss)
    if loss(model) <= loss(start):
        return model
    warnings.warn(
        "training did not improve on the closed model, which is returned as it was; "
        "pass model.opened() to train its network alone",
        stacklevel=4,
    )
    return copy.deepcopy(start)
