"""The choice between torch and the kernels. It loads Numba only if the kernels are chosen."""

from itertools import pairwise

import torch

from biortho.dynamics.polynomial import Polynomial
from biortho.errors import InputError
from biortho.models.autoencoder import Autoencoder
from biortho.models.losses import GAPLoss, ReconstructionLoss, RVPLoss
from biortho.models.projae import ProjAE
from biortho.models.standae import StandAE
from biortho.training.distributed import DataParallelEngine
from biortho.training.engine import Engine, Problem
from biortho.training.recipe import Execution, Recipe
from biortho.training.torch_engine import TorchEngine

# Beyond this cost of a step, as `_narrow` counts it, torch wins. benchmarks/kernel_step.py shows where.
_BREAK_EVEN = 4e6


def choose_engine(model: Autoencoder, problem: Problem, recipe: Recipe, execution: Execution) -> type[Engine]:
    reason = _obstacle(model, problem, recipe, execution)
    if reason and execution.backend == "kernel":
        raise InputError(f"the kernels cannot run this: {reason}. Use the backend 'auto' or 'torch'")
    # A user's loss may read more of the model than its maps, which are all that the kernels offer.
    worthwhile = type(problem.loss) in (ReconstructionLoss, GAPLoss, RVPLoss) and _narrow(
        model, problem, recipe
    )
    if reason or execution.backend == "torch" or (execution.backend == "auto" and not worthwhile):
        return DataParallelEngine if execution.distribute == "data" else TorchEngine

    from biortho.training.kernel_engine import HybridEngine, KernelEngine, LineSearchEngine

    if recipe.optimizer == "lbfgs":
        return LineSearchEngine
    return KernelEngine if _loss_in_kernel(problem) else HybridEngine


def unsupported_model(model: Autoencoder) -> str | None:
    """Why the kernels cannot run `model`, or None if they can."""
    if type(model) not in (ProjAE, StandAE):
        return f"they know ProjAE and StandAE, not {type(model).__name__}"
    if model.dtype not in (torch.float32, torch.float64) or model.center.device.type != "cpu":
        return "they need float32 or float64 on the CPU"
    if isinstance(model, ProjAE) and (
        model.equilibrium is not None or model.null_space is not None or model.parameter_size
    ):
        return "an equilibrium, a linear constraint and parameter-dependent biases need torch"
    return None


def polynomial_of(problem: Problem) -> Polynomial | None:
    """The coefficients of an RVP loss's system, if it has some and they do give its f."""
    if "polynomial" not in problem.prepared:
        problem.prepared["polynomial"] = _verified_polynomial(problem)
    return problem.prepared["polynomial"]


@torch.no_grad()
def _verified_polynomial(problem: Problem) -> Polynomial | None:
    if not isinstance(problem.loss, RVPLoss) or (polynomial := problem.loss.system.polynomial()) is None:
        return None
    samples = problem.training[:: max(1, len(problem.training) // 256)]
    inputs = polynomial.inputs if samples.u is None else samples.u.shape[1]
    if (polynomial.states, polynomial.inputs) != (samples.x.shape[1], inputs):
        return None
    # A subclass may override f and inherit coefficients that no longer describe it.
    samples = samples.to(torch.float64)
    try:
        exact = problem.loss.system.f(samples.x, samples.u)
    except RuntimeError:  # f holds constants of the model's dtype.
        return None
    agree = (polynomial(samples.x, samples.u) - exact).norm() <= 1e-9 * exact.norm()
    return polynomial if agree else None


def _loss_in_kernel(problem: Problem) -> bool:
    if type(problem.loss) is RVPLoss:
        return problem.loss.system.observes_state and polynomial_of(problem) is not None
    return type(problem.loss) in (ReconstructionLoss, GAPLoss)


def _obstacle(model: Autoencoder, problem: Problem, recipe: Recipe, execution: Execution) -> str | None:
    if execution.distribute == "data":
        return "data-parallel training needs torch"
    if problem.training.x.device.type != "cpu":
        return "they run on the CPU only"
    if not all(parameter.requires_grad for parameter in model.parameters()):
        return "frozen parameters need torch"
    if reason := unsupported_model(model):
        return reason
    if recipe.optimizer == "lbfgs" and not _loss_in_kernel(problem):
        return "L-BFGS with your own loss or system needs torch"
    return None


def _narrow(model: Autoencoder, problem: Problem, recipe: Recipe) -> bool:
    batch = min(recipe.batch_size, len(problem.training))
    # The passes over the batch, the projections, and the eigendecompositions.
    return sum(n * r * (batch / 8 + r) + 4 * r**3 for n, r in pairwise(model.widths)) <= _BREAK_EVEN
