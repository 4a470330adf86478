"""Writing a model's container, which for a million entries is as large as memory allows."""

import os
from typing import Any

import safetensors.torch
from safetensors import SafetensorError

from biortho.container import flattened
from biortho.files import replacing, write_atomically

_LARGE_BYTES = 2**25


def save_container(path: str | os.PathLike[str], content: dict[str, Any], kind: str, version: int) -> None:
    """Write what `container.pack` makes, without a copy. A failed write leaves an old file whole."""
    tensors, metadata = flattened(content, kind, version)
    if sum(tensor.nbytes for tensor in tensors.values()) < _LARGE_BYTES:
        write_atomically(path, safetensors.torch.save(tensors, metadata))
        return
    with replacing(path) as draft:
        draft.touch()
        mode = draft.stat().st_mode
        try:
            safetensors.torch.save_file(tensors, draft, metadata)
        except SafetensorError as error:  # As for a full disk.
            raise OSError(str(error)) from error
        draft.chmod(mode)  # safetensors leaves a file that only its owner can read.
