"""In-place products on blocks of rows of tall matrices, through torch or straight through BLAS."""

from typing import Any

import numpy as np
import torch
from scipy.linalg import blas
from torch import Tensor

# Entries per block, so that a block of every operand fits in one core's cache.
_CACHED_ENTRIES = 2**15
# OpenBLAS multiplies without repacking, and on one thread, up to about this many multiply-adds.
_SMALL_PRODUCT = 900_000


class TorchBlocks:
    """For any device, and for products large enough to share among threads."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        n, r = like.shape[-2:]
        self.rows = max(1024, 8 * _CACHED_ENTRIES * torch.get_num_threads() // r) if like.is_cpu else n

    def view(self, tensor: Tensor) -> Any:
        return tensor.detach()

    def upload(self, array: np.ndarray) -> Any:
        return torch.from_numpy(array).to(self._like)

    def download(self, array: Any) -> np.ndarray:
        return array.cpu().numpy()

    def add_inner(self, total: Any, left: Any, right: Any) -> None:
        """total += leftᵀ right."""
        total.addmm_(left.T, right)

    def add_product(self, target: Any, keep: float, tall: Any, small: Any) -> None:
        """target = keep · target + tall small."""
        target.addmm_(tall, small, beta=keep)

    def add_scaled(self, target: Any, scale: float, source: Any) -> None:
        target.add_(source, alpha=scale)

    def scaled_sum(self, base: Any, scale: float, source: Any) -> Any:
        return torch.add(base, source, alpha=scale)


class BlasBlocks:
    """The same operations on NumPy views of CPU tensors, at a fraction of the cost per call.

    BLAS is column-major, so it is given the transposes, which share memory with the operands.
    """

    def __init__(self, like: Tensor) -> None:
        r = like.shape[-1]
        self.rows = min(_CACHED_ENTRIES // r, _SMALL_PRODUCT // r**2)
        single = like.dtype == torch.float32
        self._gemm, self._dtype = (blas.sgemm, np.float32) if single else (blas.dgemm, np.float64)

    def view(self, tensor: Tensor) -> Any:
        return tensor.detach().numpy()

    def upload(self, array: np.ndarray) -> Any:
        return np.ascontiguousarray(array, self._dtype)

    def download(self, array: Any) -> np.ndarray:
        return array

    def add_inner(self, total: Any, left: Any, right: Any) -> None:
        # alpha, a, b, beta, c, transpose a, transpose b, overwrite c. Keywords would double the call's cost.
        self._gemm(1.0, right.T, left.T, 1.0, total.T, False, True, True)

    def add_product(self, target: Any, keep: float, tall: Any, small: Any) -> None:
        self._gemm(1.0, small.T, tall.T, keep, target.T, False, False, True)

    def add_scaled(self, target: Any, scale: float, source: Any) -> None:
        target += scale * source

    def scaled_sum(self, base: Any, scale: float, source: Any) -> Any:
        result = scale * source
        result += base
        return result


def suits_numpy(tensor: Tensor) -> bool:
    """Whether torch's cost per call outweighs what its threads could gain on products with this pair."""
    if not tensor.is_cpu or tensor.dtype not in (torch.float32, torch.float64):
        return False
    return tensor.numel() * tensor.shape[-1] <= 2 * _SMALL_PRODUCT


def blocks_for(pair: Tensor) -> TorchBlocks | BlasBlocks:
    narrow_and_serial = pair.is_cpu and pair.shape[-1] <= 64 and torch.get_num_threads() == 1
    return BlasBlocks(pair) if narrow_and_serial or suits_numpy(pair) else TorchBlocks(pair)
