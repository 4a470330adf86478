"""Training of single models and ensembles."""

from biortho.training.ensemble import Member, Run, train, train_ensemble
from biortho.training.recipe import Execution, Recipe

__all__ = ["Execution", "Member", "Recipe", "Run", "train", "train_ensemble"]
