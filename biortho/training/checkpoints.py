"""One checkpoint file per run, named after everything that decides the run's result.

A study therefore resumes by running again: finished runs are read back, and unfinished ones go on.
"""

import hashlib
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from biortho import container
from biortho.files import write_atomically
from biortho.training import ranks
from biortho.training.recipe import Execution

FORMAT = 1


def fingerprint(tensors: Iterable[Tensor], *settings: object) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for tensor in tensors:
        digest.update(repr(tuple(tensor.shape)).encode())
        digest.update(tensor.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:24]


class Checkpoint:
    """The file of one run. Ranks that share the run's batches use that of rank 0."""

    def __init__(self, execution: Execution, key: str) -> None:
        assert execution.checkpoints is not None
        self._path = Path(execution.checkpoints) / f"run-{key}.safetensors"
        self._shared = execution.distribute == "data"
        self._keeper = not self._shared or ranks.rank_and_size()[0] == 0
        self._interval, self._saved_at = execution.checkpoint_seconds, time.monotonic()

    def load(self) -> dict[str, Any] | None:
        found = self._keeper and self._path.exists()
        state = container.read(self._path, "checkpoint", FORMAT) if found else None
        return ranks.gather(state)[0] if self._shared else state

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._interval

    def save(self, state: dict[str, Any]) -> None:
        if self._keeper:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, container.pack(state, "checkpoint", FORMAT))
        self._saved_at = time.monotonic()
