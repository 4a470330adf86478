"""Saving and loading the map from parameters to fields."""

import os

import torch

from biortho import container
from biortho.errors import InputError
from biortho.fitting.predictor import Predictor
from biortho.io.model_files import check_finite, content_of, model_from, reporting_damage
from biortho.io.saving import save_container
from biortho.models.projae import ProjAE
from biortho.models.radial import KernelSum

KIND, FORMAT = "predictor", 1
_ARRAYS = ("low", "high", "bends", "times")


def save_predictor(predictor: Predictor, path: str | os.PathLike[str]) -> None:
    arrays = {name: getattr(predictor, name) for name in _ARRAYS}
    content = {
        "model": content_of(predictor.model),
        "names": list(predictor.names),
        "arrays": {name: torch.tensor(array) for name, array in arrays.items() if array is not None},
        "regression": predictor.regression.state_dict(),
        "ridge": predictor.ridge,
        "error_scales": list(predictor.error_scales),
    }
    save_container(path, content, KIND, FORMAT)


def load_predictor(path: str | os.PathLike[str]) -> Predictor:
    content = container.read(path, KIND, FORMAT)
    with reporting_damage(path):
        model, (floor, factor) = model_from(content["model"]), map(float, content["error_scales"])
        if not isinstance(model, ProjAE):
            raise InputError(f"its model is a {type(model).__name__}")
        check_finite(content["arrays"] | content["regression"], "its predictor cannot be used")
        arrays = {name: tensor.numpy() for name, tensor in content["arrays"].items()}
        return Predictor(
            model=model,
            names=tuple(map(str, content["names"])),
            regression=KernelSum(**content["regression"]),
            ridge=float(content["ridge"]),
            error_scales=(floor, factor),
            times=arrays.pop("times", None),
            **arrays,
        )
