"""The choice of the compiled step, which spares Numba's import until a step can use it."""

from functools import cache
from typing import TYPE_CHECKING, Any

from torch import Tensor

from biortho.manifolds import Biorthogonal
from biortho.optim.moves import has_numpy_view

if TYPE_CHECKING:
    from biortho.optim.compiled.step import FusedStep

# Wider products are better left to BLAS.
_MAX_COLUMNS = 128


def prepare_fused(pair: Any, gradient: Tensor, momentum: Tensor) -> "FusedStep | None":
    """None unless this is one unrestricted, well-conditioned pair on the CPU, in float32 or float64."""
    manifold, dtype, shape = pair.manifold, pair.dtype, pair.shape
    if type(manifold) is not Biorthogonal or manifold.geometry.restricted or not has_numpy_view(pair):
        return None
    if len(shape) != 3 or shape[0] != 2 or not 1 <= shape[2] <= min(shape[1], _MAX_COLUMNS):
        return None
    if not gradient.dtype == momentum.dtype == dtype:
        return None
    if not (gradient.shape == momentum.shape == shape and pair.is_contiguous() and momentum.is_contiguous()):
        return None
    step_class = _step_class()
    step = step_class and step_class(pair, gradient.contiguous(), momentum)
    return step if step and step.ready else None


@cache
def _step_class() -> Any:
    from numba.core import config

    from biortho.optim.compiled.step import FusedStep

    return None if config.DISABLE_JIT else FusedStep
