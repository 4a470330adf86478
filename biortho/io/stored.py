"""`save` and `load`, which pass each kind of object on to the module that knows its file."""

import os
from functools import partial
from typing import Any

from biortho import container
from biortho.dynamics.system import System
from biortho.fitting.predictor import Predictor
from biortho.io import model_files, predictor_files, rom_files, sensor_files
from biortho.rom.base import ROM
from biortho.rom.graph import GraphProjection
from biortho.sensing.sensors import Sensors


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, with its `layout`, as a safetensors file. A failed write leaves an old file whole.

    Args:
        model: a ProjAE, StandAE or LinearProjection; `Sensors`; a `Predictor`; or any `ROM` or its `model`.
        path: the file to write or replace.

    Raises:
        InputError: if the model is of another class, or has a weight that is not finite.
        OSError: if the file cannot be written.
    """
    if isinstance(model, Sensors):
        sensor_files.save_sensors(model, path)
    elif isinstance(model, Predictor):
        predictor_files.save_predictor(model, path)
    elif isinstance(model, ROM | GraphProjection):
        rom_files.save_learned(model, path)
    else:
        model_files.save(model, path)


def load(path: str | os.PathLike[str], system: System | None = None) -> Any:
    """What `save` wrote to `path`, on the CPU and in its own dtype. No code from the file is run.

    Args:
        path: the file.
        system: the equations, for a ROM that calls their f.

    Raises:
        InputError: if the file is missing, damaged, not one that `save` wrote, or of a newer format; or if
            its ROM needs the system.
    """
    loaders: dict[str | None, Any] = {
        sensor_files.KIND: sensor_files.load_sensors,
        predictor_files.KIND: predictor_files.load_predictor,
        rom_files.KIND: partial(rom_files.load_learned, system=system),
    }
    return loaders.get(container.kind_of(path), model_files.load)(path)


def load_projection(path: str | os.PathLike[str]) -> Any:
    """The model in a model's file, or the projection in a ROM's."""
    if container.kind_of(path) != rom_files.KIND:
        return model_files.load(path)
    return rom_files.load_projection(path)
