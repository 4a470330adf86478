"""The compiled step of the drop-in optimizers. Numba is imported by the first step that can use it."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from biortho.manifolds import Biorthogonal
from biortho.manifolds.drift import mark_on_manifold
from biortho.manifolds.sylvester import GRAM_CONDITION
from biortho.optim.moves import has_numpy_view

# Wider products are better left to BLAS.
_MAX_COLUMNS = 128


class _Workspace(dict[Any, Any]):
    """A pair's recorded programs and working memory. The pair holds it, and a copy or pickle has none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()


class FusedStep:
    """One step of one pair. Each `take` method changes the moments and the pair."""

    def __init__(self, pair: Any, gradient: Tensor, momentum: Tensor, programs: Any) -> None:
        self._pair, self._momentum, self._programs = pair, momentum, programs
        self._tensors = pair, gradient, momentum
        self._addresses = [tensor.data_ptr() for tensor in self._tensors]
        self._threads = torch.get_num_threads()

    def measure(self) -> bool:
        """Find the normal parts, which all but the oblique steps need, and say whether that was accurate."""
        self._squares, condition = self._programs.measure(self._addresses, self._threads)
        return math.isfinite(self._squares) and condition <= GRAM_CONDITION[self._pair.element_size()]

    def mean_square(self) -> float:
        """Of the projected gradient's entries."""
        return self._squares / self._pair.numel()

    def take(self, gain: float, keep: float, scale: float) -> None:
        """momentum = projection of (gain · gradient + keep · momentum); retract along scale · momentum."""
        self._finish(self._programs.momentum(self._addresses, self._threads, gain, keep, scale), scale)

    def take_entrywise(
        self, square: Tensor, peak: Tensor, betas: Sequence[float], scale: float, eps: float, oblique: bool
    ) -> None:
        """Update Adam's moments, and retract along the projection of scale · momentum / (√peak + eps).

        `peak` is the running maximum of `square` for AMSGrad, and otherwise `square` itself. If `oblique`,
        the moments are those of P*(gradient), and the projection is P.
        """
        squares = [square] if peak is square else [square, peak]
        if not all(_matches(tensor, self._pair) for tensor in squares):
            raise ValueError("the optimizer's second moments do not have the pair's shape and type")
        addresses = self._addresses + [tensor.data_ptr() for tensor in squares]
        self._finish(self._programs.entrywise(addresses, self._threads, oblique, *betas, scale, eps), 1.0)

    def take_muon(self, group: dict[str, Any], scale: float) -> None:
        """Update Muon's momentum, and retract along the projection of scale · its polar factors."""
        rule = bool(group["nesterov"]), tuple(group["ns_coefficients"]), int(group["ns_steps"])
        least = max(group["eps"] ** 2, torch.finfo(self._pair.dtype).tiny)
        self._finish(
            self._programs.muon(self._addresses, self._threads, rule, group["momentum"], least, scale), scale
        )

    def _finish(self, long_step: Any, scale: float) -> None:
        if long_step is not None:
            direction = self._momentum if long_step is ... else torch.from_numpy(long_step)
            self._pair.copy_(self._pair.manifold.retr(self._pair, scale * direction))
        # Autograd must learn of writes that went around torch.
        torch.autograd.graph.increment_version(self._pair)
        mark_on_manifold(self._pair)


def prepare_fused(pair: Any, gradient: Tensor, momentum: Tensor, oblique: bool = False) -> FusedStep | None:
    """None unless this is one unrestricted pair on the CPU, in float32 or float64.

    Unless the step is `oblique` it solves a Sylvester equation, so the pair must also be well-conditioned.
    """
    step = _fused_step(pair, gradient, momentum)
    return step if step and (oblique or step.measure()) else None


def prepare_fused_muon(
    pair: Any, gradient: Tensor, momentum: Tensor, group: dict[str, Any]
) -> FusedStep | None:
    """The same for Muon, whose compiled iteration runs on MᵀM and must not magnify the rounding of that."""
    growth = 2 * (group["ns_steps"] - 1) * math.log(max(abs(group["ns_coefficients"][0]), 1))
    stable = growth + math.log(torch.finfo(pair.dtype).eps) < math.log(0.005)
    return _fused_step(pair, gradient, momentum) if stable else None


def _fused_step(pair: Any, gradient: Tensor, momentum: Tensor) -> FusedStep | None:
    manifold, shape = pair.manifold, pair.shape
    if type(manifold) is not Biorthogonal or manifold.geometry.restricted or not has_numpy_view(pair):
        return None
    if len(shape) != 3 or shape[0] != 2 or not 1 <= shape[2] <= min(shape[1], _MAX_COLUMNS):
        return None
    gradient, record = gradient.contiguous(), _programs_class()
    if record is None or not (pair.is_contiguous() and _matches(gradient, pair) and _matches(momentum, pair)):
        return None
    kind = shape, pair.dtype
    if kind not in getattr(pair, "_workspace", ()):
        pair._workspace = _Workspace({kind: record(tuple(shape), pair.detach().numpy().dtype)})
    return FusedStep(pair, gradient, momentum, pair._workspace[kind])


def _matches(tensor: Tensor, pair: Tensor) -> bool:
    """The kernels take bare addresses, so this is all that guards the memory."""
    same = tensor.shape == pair.shape and tensor.dtype == pair.dtype
    return same and has_numpy_view(tensor) and tensor.is_contiguous() and not tensor.is_neg()


@cache
def _programs_class() -> Callable[..., Any] | None:
    from biortho.kernels.pair_programs import PairPrograms
    from biortho.kernels.simd import compiler_enabled

    return PairPrograms if compiler_enabled() else None
