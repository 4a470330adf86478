"""`sparsify`: from a trained model to one whose encoder reads a few state entries."""

from biortho.training.sparsifying.driver import SparseResult, sparsify

__all__ = ["SparseResult", "sparsify"]
