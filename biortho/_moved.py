"""Import paths and names of earlier releases, which lead to where those things are now."""

import sys
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeVar, cast

_GUESSING = (
    "arrays axes cells coordinates entries names orientation request roles selection table tables timing"
)
_NOW_IN_COORDINATES = "normalized pod scaling variables"
# An old module, and the modules that hold its names now. A package's entry also covers its other modules.
MODULES = {
    "compiling": "kernels.jit",
    "models.container": "container",
    "models.storage": "io.model_files",
    "rom.latent_kernels": "kernels.latent",
    "training.backend": "training.engines.choice training.engines.support",
    "training.compiled": "training.engines.compiled_model",
    "training.distributed": "training.ranks training.engines.data_parallel",
    "training.engine": "training.engines.base",
    "training.kernel_engine": "training.engines.kernel_engine",
    "training.packed": "training.engines.packed",
    "training.torch_engine": "training.engines.torch_engine",
    "training.fitting": "fitting",
    "training.fitting.driver": "fitting.pipeline",
    "training.fitting.lineup": "fitting.members",
    **{f"training.fitting.{name}": f"coordinates.{name}" for name in _NOW_IN_COORDINATES.split()},
    "training.fitting.split": "coordinates.splits",
    "training.fitting.task": "fitting.task fitting.pipeline",
    "training.sparsifying": "sensing",
    "training.sparsifying.driver": "sensing.sparse_encoder",
    "training.sparsifying.frames": "sensing.reduced_space",
    "training.sparsifying.system": "sensing.reduced_system",
    "experiments.applying": "fitting.blockwise io.writing",
    "experiments.cli": "cli.main",
    "experiments.commands": "cli",
    "experiments.commands.common": "cli.study_options",
    "experiments.compare.contest": "experiments.compare.protocol",
    "experiments.reproduce.cells": "experiments.reproduce.evaluation",
    "experiments.snapshots": "io.snapshots",
    "experiments.snapshots.result": "data.snapshots",
    **{f"experiments.snapshots.{name}": f"data.{name}" for name in ("memory", "wording")},
    **{f"data.{name}": f"io.guessing.{name}" for name in _GUESSING.split() if name != "timing"},
    **{f"experiments.snapshots.{name}": f"io.guessing.{name}" for name in _GUESSING.split()},
    "experiments.sparse.contest": "experiments.sparse.comparison",
    "experiments.sparse.race": "experiments.sparse.timing",
}
# An old name in one of those modules, and its name now.
NAMES = {
    "Choice": "SelectedErrors",
    "Contest": "RowComparison",
    "Frame": "ReducedSpace",
    "Lap": "Timing",
    "Laps": "Timings",
    "Lineup": "EnsembleSettings",
    "Outcome": "CellResult",
    "Seed": "SeedErrors",
    "SystemInFrame": "ReducedSystem",
    "choose": "best_seed",
    "fits_a_frame": "fits_a_reduced_space",
    "frame_in_span": "space_in_span",
    "frame_of_entries": "space_of_entries",
    "hold_contest": "compare_rows",
    "run_contest": "run_comparison",
}
Function = TypeVar("Function", bound=Callable[..., Any])


def old_keywords(**renamed: str) -> Callable[[Function], Function]:
    """Let a function take each old keyword in place of the present one that it names."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def translated(*args: Any, **keywords: Any) -> Any:
            old = {renamed[name]: keywords.pop(name) for name in renamed if name in keywords}
            return function(*args, **keywords, **old)

        translated.old_keywords = renamed  # type: ignore[attr-defined]
        return cast(Function, translated)

    return decorate


def homes(module: str) -> list[str]:
    """The modules that an old one has become, by their full names. Empty if it has not moved."""
    name = module.removeprefix("biortho.")
    if name in MODULES:
        return [f"biortho.{home}" for home in MODULES[name].split()]
    package, _, last = name.rpartition(".")
    return [f"biortho.{MODULES[package]}.{last}"] if package in MODULES else []


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        modules = [import_module(home) for home in homes(self.__name__)]
        if name == "__all__":
            return [public for module in modules for public in _public_names(module)]
        for module in modules:
            for candidate in (name, NAMES.get(name, name)):
                if hasattr(module, candidate):
                    return getattr(module, candidate)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def _public_names(module: ModuleType) -> list[str]:
    names = getattr(module, "__all__", None) or [name for name in vars(module) if name[0] != "_"]
    return [*names, *(old for old, new in NAMES.items() if new in names)]


class _Importer:
    """An entry of `sys.meta_path` that answers only for this package's old paths."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        found = homes(name) if name.startswith("biortho.") else []
        if not found or (home := find_spec(found[0])) is None:
            return None
        return ModuleSpec(name, self, is_package=home.submodule_search_locations is not None)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Nothing to run: names are looked up when they are used."""


def install() -> None:
    # First, or the `__pycache__` that an upgrade leaves in an old folder would pass for a package.
    sys.meta_path.insert(0, _Importer())
