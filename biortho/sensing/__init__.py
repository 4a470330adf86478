"""`sparsify`: from a trained model to one whose encoder reads a few state entries."""

from biortho.sensing.sparse_encoder import SparseResult, sparsify

__all__ = ["SparseResult", "sparsify"]
