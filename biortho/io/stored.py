"""`save` and `load`, which pass each kind of object on to the module that knows its file."""

import os
from typing import Any

from biortho import container
from biortho.io import model_files, rom_files, sensor_files
from biortho.rom.graph import GraphProjection
from biortho.rom.learned import LearnedROM
from biortho.sensing.sensors import Sensors


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, with its `layout`, as a safetensors file. A failed write leaves an old file whole.

    Args:
        model: a ProjAE, StandAE or LinearProjection; `Sensors`; or a `LearnedROM` or its `model`.
        path: the file to write or replace.

    Raises:
        InputError: if the model is of another class, or has a weight that is not finite.
        OSError: if the file cannot be written.
    """
    if isinstance(model, Sensors):
        sensor_files.save_sensors(model, path)
    elif isinstance(model, LearnedROM | GraphProjection):
        rom_files.save_learned(model, path)
    else:
        model_files.save(model, path)


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote to `path`, on the CPU and in its own dtype. No code from the file is run.

    Raises:
        InputError: if the file is missing, damaged, not one that `save` wrote, or of a newer format.
    """
    loaders: dict[str | None, Any] = {
        sensor_files.KIND: sensor_files.load_sensors,
        rom_files.KIND: rom_files.load_learned,
    }
    return loaders.get(container.kind_of(path), model_files.load)(path)


def load_projection(path: str | os.PathLike[str]) -> Any:
    """The model in a model's file, or the projection in a learned ROM's."""
    if container.kind_of(path) != rom_files.KIND:
        return model_files.load(path)
    item = rom_files.load_learned(path)
    return item.model if isinstance(item, LearnedROM) else item
