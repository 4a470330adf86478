"""Training of single models and ensembles."""

from typing import Any

import biortho
from biortho.training.ensemble import Member, Run, train, train_ensemble
from biortho.training.recipe import Execution, Recipe

__all__ = ["Execution", "Member", "Recipe", "Run", "sparsify", "train", "train_ensemble"]


def __getattr__(name: str) -> Any:
    if name == "sparsify":  # Its home is biortho.sensing.
        return biortho.sparsify
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
