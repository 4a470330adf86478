"""The ranks of a torch.distributed group."""

from typing import Any

import torch.distributed as dist

from biortho.errors import InputError


def rank_and_size() -> tuple[int, int]:
    if not (dist.is_available() and dist.is_initialized()):
        raise InputError("distributed training needs a process group: start the program with torchrun")
    return dist.get_rank(), dist.get_world_size()


def gather(item: Any) -> list[Any]:
    """Every rank's item, on every rank."""
    items: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(items, item)
    return items
