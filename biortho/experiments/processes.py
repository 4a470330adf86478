"""The device a command runs on, and the group of processes that torchrun starts."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from biortho.errors import InputError
from biortho.experiments.output import AlreadyFinished
from biortho.training.recipe import Execution

T = TypeVar("T")

# A rank may wait for the whole of another's work, which torch's default of 30 minutes would cut short.
# A rank that dies needs no timeout: torchrun then ends the others.
_LONGEST_WAIT = timedelta(days=365)


def checked_device(name: str) -> torch.device:
    """The named device, once it has held a number. Under torchrun, `cuda` is this process's own GPU."""
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"--device {name} is not a device's name. Use cpu, cuda or cuda:N.") from None
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"--device {name} is not available: {cause}.") from None
    return device


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other processes, if torchrun started any."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ or dist.is_initialized():
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_LONGEST_WAIT)
    try:
        yield
    finally:
        dist.destroy_process_group()


def process_count() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def is_first_process() -> bool:
    return not dist.is_initialized() or dist.get_rank() == 0


def cores_per_process() -> int:
    """This process's share of the machine."""
    return Execution(distribute="runs").thread_count()


def decide_on_first_process(decide: Callable[[], T]) -> T:
    """Call `decide` on rank 0 only, and give every rank its answer or its refusal."""
    if process_count() == 1:
        return decide()
    outcome: list[Any] = [None]
    if is_first_process():
        try:
            outcome = [decide()]
        except (InputError, AlreadyFinished, OSError) as refusal:
            outcome = [refusal]
    dist.broadcast_object_list(outcome)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
