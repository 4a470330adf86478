"""Saving and loading learned ROMs, and their projections."""

import math
import os
from typing import Any

import numpy as np
import torch

from biortho import container
from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.files import write_atomically
from biortho.io.model_files import check_finite, reporting_damage
from biortho.rom.graph import GraphProjection
from biortho.rom.latent_field import LatentField
from biortho.rom.learned import LearnedROM
from biortho.rom.monomials import Monomials
from biortho.rom.region import Region

KIND, FORMAT = "learned model", 1


def save_learned(item: LearnedROM | GraphProjection, path: str | os.PathLike[str]) -> None:
    """Write a ROM, or its projection alone. A failed write leaves an old file whole."""
    model = item.model if isinstance(item, LearnedROM) else item
    content: dict[str, Any] = {
        "degree": model.monomials.degree,
        "weights": model.state_dict(),
        "layout": model.layout and model.layout.to_content(),
        "dynamics": None,
    }
    if isinstance(item, LearnedROM):
        field, region = item.field, item.region
        values = {"outer": field.outer, "inner": field.inner, "step": field.step, "dt": item.dt}
        values |= {"drive_center": item.drive_center, **vars(region)}
        arrays = {name: torch.from_numpy(np.array(value, np.float64)) for name, value in values.items()}
        check_finite(arrays, "the ROM cannot be saved")
        content["dynamics"] = {"degree": field.monomials.degree, "names": item.drive_names, "arrays": arrays}
    check_finite(content["weights"], "the model cannot be saved")
    write_atomically(path, container.pack(content, KIND, FORMAT))


def load_learned(path: str | os.PathLike[str]) -> LearnedROM | GraphProjection:
    """What `save_learned` wrote. No code from the file is run.

    Raises:
        InputError: if the file is missing, damaged, of another kind, or of a newer format.
    """
    content = container.read(path, KIND, FORMAT)
    with reporting_damage(path):
        weights, dynamics = content["weights"], content["dynamics"]
        check_finite(weights, "a weight is wrong")
        (_, n, r), (terms, modes) = weights["layer.weight"].shape, weights["coefficients"].shape
        monomials = _monomials(r, len(weights["q_center"]), content["degree"], terms)
        if weights["modes"].shape != (modes, n):
            raise InputError("its modes do not fit its decoder")
        model = GraphProjection(n, monomials, modes, weights["center"].dtype)
        model.load_state_dict(weights)
        model.layout = StateLayout.from_content(content["layout"], n)
        return model if dynamics is None else _rom(model, dynamics)


def _rom(model: GraphProjection, dynamics: dict[str, Any]) -> LearnedROM:
    check_finite(dynamics["arrays"], "its dynamics is wrong")
    arrays = {name: tensor.double().numpy() for name, tensor in dynamics["arrays"].items()}
    outer, inner, center, anchors = (arrays[name] for name in ("outer", "inner", "drive_center", "anchors"))
    r, drives, names = model.widths[1], len(center), tuple(map(str, dynamics["names"]))
    # The compiled rollout trusts these sizes.
    shapes = (
        len(outer),
        inner.shape[1:],
        anchors.shape[1:],
        center.shape,
        arrays["low"].shape,
        arrays["high"].shape,
    )
    if outer.ndim != 2 or shapes != (r, (r + drives + 1,), (r,), (drives,), (drives,), (drives,)):
        raise InputError("the shapes of its dynamics do not fit each other")
    if drives < model.parameter_size or len(names) not in (0, drives):
        raise InputError("its inputs and parameters do not add up")
    step, dt = float(arrays["step"]), float(arrays["dt"])
    if not 0 < dt / 1000 < step < math.inf:
        raise InputError("its time steps are not positive and alike")
    field = LatentField(
        _monomials(r, drives, dynamics["degree"], outer.shape[1] - len(inner)), outer, inner, step
    )
    region = Region(anchors, float(arrays["reach"]), arrays["low"], arrays["high"], float(arrays["miss"]))
    return LearnedROM(model, field, center, region, dt, names)


def _monomials(latent: int, drives: int, degree: int, count: int) -> Monomials:
    monomials = Monomials(latent, drives, degree)
    if not 1 <= degree < count or len(monomials) != count:
        raise InputError(f"{count} coefficients do not make a polynomial of degree {degree}")
    return monomials
