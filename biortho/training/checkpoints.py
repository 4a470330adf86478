"""One checkpoint file per run, named after everything that decides the run's result.

A study therefore resumes by running again: finished runs are read back, and unfinished ones go on.
"""

import hashlib
import time
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from biortho import container
from biortho.files import write_atomically
from biortho.models.projae import ProjAE
from biortho.models.standae import StandAE
from biortho.training import ranks
from biortho.training.recipe import Execution, Recipe

FORMAT = 2
# A field that format 1 lacks enters a name only when it has another value than this, so old names last.
_LATER_FIELDS = {"momentum": 0.98}


class _Verbatim(str):
    __repr__ = str.__str__


def fingerprint(tensors: Iterable[Tensor], *settings: object) -> str:
    """A name for these tensors and settings. Settings count by their `repr`."""
    texts = tuple(_recipe_text(item) if isinstance(item, Recipe) else item for item in settings)
    digest = hashlib.sha256(repr(texts).encode())
    for tensor in tensors:
        digest.update(repr(tuple(tensor.shape)).encode())
        digest.update(tensor.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:24]


def _recipe_text(recipe: Recipe) -> str:
    if recipe.optimizer != "adam":  # Only Adam has changed its default rule.
        recipe = recipe.as_first_released()
    values = {field.name: getattr(recipe, field.name) for field in fields(recipe)}
    named = [f"{k}={v!r}" for k, v in values.items() if k not in _LATER_FIELDS or v != _LATER_FIELDS[k]]
    return _Verbatim(f"{type(recipe).__qualname__}({', '.join(named)})")


def model_settings(model: nn.Module) -> str:
    """A name for all that sets a model apart from another with the same `state_dict`."""
    settings = dict(model.settings()) if isinstance(model, ProjAE) else {}
    if type(model) not in (ProjAE, StandAE):
        for path, module in model.named_modules():
            public = (item for item in vars(module).items() if item[0][0] != "_" and item[0] != "training")
            settings |= {f"{path}.{name}": value for name, value in public}
    frozen = [name for name, parameter in model.named_parameters() if not parameter.requires_grad]
    described = sorted((name, _described(value)) for name, value in settings.items() if value is not None)
    return fingerprint([], type(model).__qualname__, frozen, described)


def _described(value: Any) -> str:
    """Values by their content, and other objects by their kind, since their `repr` may hold an address."""
    if isinstance(value, list | tuple):
        return repr([_described(item) for item in value])
    if isinstance(value, dict):
        return _described(list(value.items()))
    if scipy.sparse.issparse(value):
        return _described([value.shape, *scipy.sparse.find(value)])
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        value = torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        return fingerprint([value.to_dense()])
    if isinstance(value, int | float | complex | str | np.generic | None):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)


class Checkpoint:
    """The file of one run. Ranks that share the run's batches use that of rank 0.

    Args:
        key: the run's name.
        source: another name under which the run was found. That file is read, and never written.
    """

    def __init__(self, execution: Execution, key: str, source: str | None = None) -> None:
        self._path, self._source = file_of(execution, key), file_of(execution, source or key)
        self._shared = execution.distribute == "data"
        self._keeper = not self._shared or ranks.rank_and_size()[0] == 0
        self._interval, self._saved_at = execution.checkpoint_seconds, time.monotonic()

    def load(self) -> dict[str, Any] | None:
        path = self._path if self._path.exists() else self._source
        state = read(path) if self._keeper and path.exists() else None
        return ranks.gather(state)[0] if self._shared else state

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._interval

    def save(self, state: dict[str, Any]) -> None:
        if self._keeper:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, container.pack(state, "checkpoint", FORMAT))
        self._saved_at = time.monotonic()


def file_of(execution: Execution, key: str) -> Path:
    assert execution.checkpoints is not None
    return Path(execution.checkpoints) / f"run-{key}.safetensors"


def has_runs(execution: Execution) -> bool:
    """Whether the folder of checkpoints holds any, on some rank."""
    found = execution.checkpoints is not None and any(Path(execution.checkpoints).glob("run-*.safetensors"))
    return any(ranks.gather(found)) if execution.distribute else found


def read(path: Path) -> dict[str, Any]:
    return container.read(path, "checkpoint", FORMAT)
