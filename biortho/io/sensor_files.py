"""Saving and loading placed sensors, with all that their estimator needs."""

import os
from typing import Any

import numpy as np
import torch

from biortho import container
from biortho.data.layout import StateLayout
from biortho.errors import InputError
from biortho.io.saving import save_container
from biortho.sensing.basis import Basis
from biortho.sensing.calibration import Calibration
from biortho.sensing.prior import FAMILIES, Cells, Prior
from biortho.sensing.sensors import Sensors

KIND, FORMAT = "set of sensors", 1


def save_sensors(sensors: Sensors, path: str | os.PathLike[str]) -> None:
    """Write `sensors` as a safetensors file. A failed write leaves an old file whole."""
    probes, noise, errors, basis, prior, calibration, layout = sensors.parts()
    # Several families share their points.
    clouds = list({id(cells.points): cells.points for cells in prior.families}.values())
    places = {id(cloud): place for place, cloud in enumerate(clouds)}
    content = {
        "probes": [probe.tolist() for probe in probes],
        "noise": noise,
        "errors": errors,
        "basis": {name: getattr(basis, name) for name in ("center", "unit", "modes", "unresolved")},
        "points": clouds,
        "families": [vars(cells) | {"points": places[id(cells.points)]} for cells in prior.families],
        "calibration": vars(calibration),
        "layout": layout.to_content(),
    }
    save_container(path, _converted(content, np.ndarray, torch.tensor), KIND, FORMAT)


def load_sensors(path: str | os.PathLike[str]) -> Sensors:
    """The sensors that `save_sensors` wrote. No code from the file is run.

    Raises:
        InputError: if the file is missing, damaged, of another kind, or of a newer format.
    """
    content = container.read(path, KIND, FORMAT)
    try:
        stored = content.pop("layout")
        content = _converted(content, torch.Tensor, _finite_array)
        basis, points = Basis.of(**content["basis"]), content["points"]
        prior = Prior([Cells(**cells | {"points": points[cells["points"]]}) for cells in content["families"]])
        calibration, probes = Calibration(**content["calibration"]), list(map(np.array, content["probes"]))
        if not len(prior.families) == len(calibration.weights) == len(FAMILIES):
            raise ValueError("it has the wrong number of families")
        _check_ranges(content, probes, len(basis.center))
        layout = StateLayout.from_content(stored, len(basis.center))
        sensors = Sensors(probes, content["noise"], content["errors"], basis, prior, calibration, layout)
        sensors.estimate(basis.center[sensors.rows], return_flags=True)  # Do the shapes fit each other?
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    return sensors


def _check_ranges(content: dict[str, Any], probes: list[np.ndarray], size: int) -> None:
    """Numbers out of range would give wrong estimates without any error."""
    sizes = {name: content[name] for name in ("noise", "errors")} | content["calibration"]
    sizes["unresolved"] = content["basis"]["unresolved"]
    for name in ("members", "shares", "spread"):
        sizes[name] = np.concatenate([np.ravel(cells[name]) for cells in content["families"]])
    for name, values in sizes.items():
        if not np.all(np.asarray(values) >= 0):
            raise ValueError(f"a value of {name!r} is negative or NaN")
    if not 0 < content["calibration"]["widening"] < np.inf:
        raise ValueError("its 'widening' is not a positive number")
    rows = np.concatenate(probes)
    if not 0 <= rows.min() <= rows.max() < size:
        raise ValueError("a sensor lies outside the state")


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, dict):
        return {key: _converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value


def _finite_array(tensor: torch.Tensor) -> np.ndarray:
    if not tensor.isfinite().all():
        raise ValueError("it contains NaN or infinity")
    return tensor.numpy()
