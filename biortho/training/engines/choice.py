"""The choice between torch and the kernels. It loads Numba only if the kernels are chosen."""

from itertools import pairwise

from biortho.errors import InputError
from biortho.models.autoencoder import Autoencoder
from biortho.models.losses import GAPLoss, ReconstructionLoss, RVPLoss
from biortho.training.engines.base import Engine, Problem
from biortho.training.engines.data_parallel import DataParallelEngine
from biortho.training.engines.support import polynomial_of, unsupported_model
from biortho.training.engines.torch_engine import TorchEngine
from biortho.training.recipe import Execution, Recipe

# Beyond this cost of a step, as `_narrow` counts it, torch's threads gain more than its calls lose.
_BREAK_EVEN = 4e7


def choose_engine(model: Autoencoder, problem: Problem, recipe: Recipe, execution: Execution) -> type[Engine]:
    reason = _obstacle(model, problem, recipe, execution)
    # A user's loss may read more of the model than its maps, which are all that the kernels offer.
    worthwhile = type(problem.loss) in (ReconstructionLoss, GAPLoss, RVPLoss) and _narrow(
        model, problem, recipe
    )
    is_wanted = execution.backend == "kernel" or (execution.backend == "auto" and worthwhile)
    if is_wanted and not reason:
        from biortho.kernels.simd import compiler_enabled

        reason = None if compiler_enabled() else "NUMBA_DISABLE_JIT is set"
    if reason and execution.backend == "kernel":
        raise InputError(f"the kernels cannot run this: {reason}. Use the backend 'auto' or 'torch'")
    if reason or not is_wanted:
        return DataParallelEngine if execution.distribute == "data" else TorchEngine

    from biortho.training.engines.kernel_engine import HybridEngine, KernelEngine, LineSearchEngine

    if recipe.optimizer == "lbfgs":
        return LineSearchEngine
    return KernelEngine if _loss_in_kernel(problem) else HybridEngine


def _loss_in_kernel(problem: Problem) -> bool:
    if type(problem.loss) is RVPLoss:
        return problem.loss.system.observes_state and polynomial_of(problem) is not None
    return type(problem.loss) in (ReconstructionLoss, GAPLoss)


def _obstacle(model: Autoencoder, problem: Problem, recipe: Recipe, execution: Execution) -> str | None:
    if execution.distribute == "data":
        return "data-parallel training needs torch"
    if problem.training.x.device.type != "cpu":
        return "they run on the CPU only"
    if reason := unsupported_model(model):
        return reason
    if recipe.optimizer == "lbfgs" and not _loss_in_kernel(problem):
        return "L-BFGS with your own loss or system needs torch"
    return None


def _narrow(model: Autoencoder, problem: Problem, recipe: Recipe) -> bool:
    batch = min(recipe.batch_size, len(problem.training))
    # The passes over the batch, the projections, and the algebra of r × r matrices.
    return sum(n * r * (batch / 8 + r) + 4 * r**3 for n, r in pairwise(model.widths)) <= _BREAK_EVEN
