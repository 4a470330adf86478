"""geoopt manifolds, the subspaces that restrict them, and the sparsity penalty.

The class for pymanopt is in `biortho.manifolds.pymanopt`.
"""

from biortho.manifolds.biorthogonal import Biorthogonal
from biortho.manifolds.errors import OffManifoldWarning, ShapeError, SingularError
from biortho.manifolds.grassmann import Grassmann
from biortho.manifolds.sparsity import sparsity_penalty
from biortho.manifolds.subspaces import NullSpace, RowSupport

__all__ = [
    "Biorthogonal",
    "Grassmann",
    "NullSpace",
    "OffManifoldWarning",
    "RowSupport",
    "ShapeError",
    "SingularError",
    "sparsity_penalty",
]
