"""Riemannian optimization on the biorthogonal manifold, and autoencoders that are true projections."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from biortho.experiments.snapshots import read_snapshots
    from biortho.models.storage import load, save
    from biortho.training.fitting import fit

__version__ = "0.1.0"
__all__ = ["fit", "load", "read_snapshots", "save"]

# Loaded on first use, so that `biortho --help` does not wait for torch.
_HOMES = {
    "fit": "biortho.training.fitting",
    "load": "biortho.models.storage",
    "read_snapshots": "biortho.experiments.snapshots",
    "save": "biortho.models.storage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'biortho' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
