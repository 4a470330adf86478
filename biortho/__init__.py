"""Riemannian optimization on the biorthogonal manifold, and autoencoders that are true projections."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from biortho import _moved
from biortho.errors import InputError

if TYPE_CHECKING:
    from biortho.fitting import fit
    from biortho.io.export import export
    from biortho.io.snapshots import read_snapshots
    from biortho.io.stored import load, save
    from biortho.reduction import reduce
    from biortho.sensing import place_sensors, sparsify, track

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "export",
    "fit",
    "load",
    "place_sensors",
    "read_snapshots",
    "reduce",
    "save",
    "sparsify",
    "track",
]

# Loaded on first use, so that `biortho --help` does not wait for torch.
_HOMES = {
    "export": "biortho.io.export",
    "fit": "biortho.fitting",
    "load": "biortho.io.stored",
    "place_sensors": "biortho.sensing",
    "read_snapshots": "biortho.io.snapshots",
    "reduce": "biortho.reduction",
    "save": "biortho.io.stored",
    "sparsify": "biortho.sensing",
    "track": "biortho.sensing",
}
_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'biortho' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
