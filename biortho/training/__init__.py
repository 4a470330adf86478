"""Training of single models and ensembles."""

from biortho.training.ensemble import Member, Run, train, train_ensemble
from biortho.training.recipe import Execution, Recipe
from biortho.training.sparsifying import sparsify

__all__ = ["Execution", "Member", "Recipe", "Run", "sparsify", "train", "train_ensemble"]
