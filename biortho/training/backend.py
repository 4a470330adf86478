"""The choice between torch and the kernels."""

from biortho.models.autoencoder import Autoencoder
from biortho.training.distributed import DataParallelEngine
from biortho.training.engine import Engine, Problem
from biortho.training.recipe import Execution, Recipe
from biortho.training.torch_engine import TorchEngine


def choose_engine(model: Autoencoder, problem: Problem, recipe: Recipe, execution: Execution) -> type[Engine]:
    return DataParallelEngine if execution.distribute == "data" else TorchEngine
