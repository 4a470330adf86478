"""Saving and loading models."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.sparse
import torch

from biortho import container
from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.io.saving import save_container
from biortho.models.autoencoder import Autoencoder, checked_widths
from biortho.models.layers import to_be_loaded
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.models.standae import StandAE

FORMAT = 2


def save(model: Autoencoder, path: str | os.PathLike[str]) -> None:
    """Write a model and its `layout` as a safetensors file. A failed write leaves an old file whole.

    Args:
        model: a ProjAE, StandAE or LinearProjection.
        path: the file to write or replace.

    Raises:
        InputError: if the model is of another class, or has a weight that is not finite.
        OSError: if the file cannot be written.
    """
    # A model that format 1 can hold stays open to the releases that know no other.
    version = 1 if getattr(model, "closure", None) is None else FORMAT
    save_container(path, content_of(model), "model", version)


def load(path: str | os.PathLike[str]) -> Any:
    """The model that `save` wrote to `path`, on the CPU and in its own dtype. No code from the file is run.

    Raises:
        InputError: if the file is missing, damaged, no model, or of a newer format.
    """
    content = container.read(path, "model", FORMAT)
    with reporting_damage(path):
        return model_from(content)


def content_of(model: Autoencoder) -> dict[str, Any]:
    """What a file holds of a model."""
    content = {"class": type(model).__name__, "settings": _settings(model), "weights": model.state_dict()}
    if model.layout is not None:
        content["layout"] = model.layout.to_content()
    check_finite(content["weights"], "the model cannot be saved")
    return content


def model_from(content: dict[str, Any]) -> Autoencoder:
    """The inverse of `content_of`."""
    check_finite(content["weights"], "a weight is wrong")
    with to_be_loaded():
        model = _build(content["class"], content["settings"], content["weights"])
    model.load_state_dict(content["weights"])
    model.layout = StateLayout.from_content(content.get("layout"), model.widths[0])
    return model


@contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the errors of building something from a file's content into one that names the file."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from None
    except (AttributeError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from None


def _settings(model: Any) -> dict[str, Any]:
    if type(model) is StandAE:
        return {"widths": model.widths}
    if type(model) is LinearProjection:
        return {"widths": model.widths, "method": model.method}
    if type(model) is not ProjAE:
        raise InputError(
            f"save takes a ProjAE, StandAE or LinearProjection, got {type(model).__name__}; "
            f"store the state_dict of any other model"
        )
    constraint = None
    if model.null_space is not None:
        entries = model.null_space.matrix.tocoo()
        constraint = {
            "shape": [int(size) for size in entries.shape],
            "rows": torch.tensor(entries.row, dtype=torch.int64),
            "columns": torch.tensor(entries.col, dtype=torch.int64),
            "values": torch.tensor(entries.data),
        }
    return model.settings() | {"constraint": constraint}


def _build(name: str, settings: dict[str, Any], weights: dict[str, torch.Tensor]) -> Autoencoder:
    widths = checked_widths(settings["widths"])
    # Before anything is allocated for them.
    if widths[0] * max(widths[1], settings.get("parameter_size", 0)) > sum(
        map(torch.numel, weights.values())
    ):
        raise InputError(f"its weights are too few for the widths {list(widths)}")
    common: dict[str, Any] = {"seed": 0, "dtype": weights["center"].dtype, "device": "cpu"}
    if name == "StandAE":
        return StandAE(widths, **common)
    if name == "LinearProjection":
        return LinearProjection(widths[0], widths[1], settings["method"], **common)
    if name != "ProjAE":
        raise InputError(f"it names the unknown model class {name!r}")
    if (entries := settings["constraint"]) is not None:
        places = (entries["rows"].numpy(), entries["columns"].numpy())
        matrix = scipy.sparse.coo_array((entries["values"].numpy(), places), shape=tuple(entries["shape"]))
        settings = settings | {"constraint": matrix}
    return ProjAE(**settings, **common)


def check_finite(weights: Any, context: str) -> None:
    for name, tensor in weights.items():
        if not all(part.isfinite().all() for part in tensor.reshape(-1).split(2**22)):  # Spares memory.
            raise InputError(f"{context}: {name} contains NaN or infinity")
