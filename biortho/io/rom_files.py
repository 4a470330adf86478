"""Saving and loading ROMs, and the projections of learned ones."""

import math
import os
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho import container
from biortho.data.clock import Clock
from biortho.data.layout import StateLayout
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.io.model_files import check_finite, content_of, model_from, reporting_damage
from biortho.io.saving import save_container
from biortho.models.activations import Hyperbola
from biortho.models.autoencoder import Autoencoder
from biortho.models.radial import KernelSum
from biortho.rom.arithmetic import Arithmetic, Block
from biortho.rom.base import ROM
from biortho.rom.calibration import ErrorModel
from biortho.rom.chain import Chain
from biortho.rom.deim import DEIMDynamics
from biortho.rom.fast import PolynomialDynamics
from biortho.rom.graph import GraphProjection
from biortho.rom.history import History
from biortho.rom.interpolants import RadialBasis, Spline
from biortho.rom.latent_field import Expansion, LatentField
from biortho.rom.learned import LearnedDynamics, LearnedROM
from biortho.rom.monomials import Monomials
from biortho.rom.projected import ProjectedDynamics
from biortho.rom.region import Region
from biortho.rom.stiff import StiffDynamics
from biortho.rom.surrogate import InterpolatedDynamics
from biortho.rom.tracing import UntraceableError, trace

KIND, FORMAT = "learned model", 2

# The dataclasses that a file may hold. These names and those of their fields are part of the format.
PARTS: dict[str, type] = {
    "rom": ROM,
    "learned rom": LearnedROM,
    "learned dynamics": LearnedDynamics,
    "stiff dynamics": StiffDynamics,
    "deim dynamics": DEIMDynamics,
    "polynomial dynamics": PolynomialDynamics,
    "interpolated dynamics": InterpolatedDynamics,
    "projected dynamics": ProjectedDynamics,
    "latent field": LatentField,
    "expansion": Expansion,
    "history": History,
    "monomials": Monomials,
    "chain": Chain,
    "hyperbola": Hyperbola,
    "spline": Spline,
    "radial basis": RadialBasis,
    "arithmetic": Arithmetic,
    "block": Block,
    "region": Region,
    "errors": ErrorModel,
}
_NAMES = {kind: name for name, kind in PARTS.items()}
_MOST_MONOMIALS = 10**7  # A damaged degree must not take all the memory.


def save_learned(item: ROM | GraphProjection, path: str | os.PathLike[str]) -> None:
    """Write a ROM, or a learned one's projection alone. A failed write leaves an old file whole."""
    if isinstance(item, ROM):
        content = {"model": _model_content(item.fastest().model), "rom": _Writer(item).rom()}
        save_container(path, content, KIND, FORMAT)
    else:  # Where format 1 holds it, earlier releases can read it.
        version = 1 if item.kernel_sum is None else FORMAT
        save_container(path, _model_content(item) | {"dynamics": None}, KIND, version)


def load_learned(path: str | os.PathLike[str], system: System | None = None) -> Any:
    """What `save_learned` wrote. No code from the file is run.

    Raises:
        InputError: if the file is missing, damaged, of another kind, or of a newer format; or if its ROM
            calls a system that is not given.
    """
    if system is not None and not isinstance(system, System):
        raise InputError(f"system must be an instance of a subclass of System, got {system!r}.")
    content = container.read(path, KIND, FORMAT)
    try:
        with reporting_damage(path):
            model = _model(content.get("model", content))
            if "rom" in content:
                return _checked(_Reader(model, system).value(content["rom"]), system)
            return model if content["dynamics"] is None else _format_1(model, content["dynamics"])
    except _NeedsSystemError as need:
        raise InputError(
            f"The ROM in {path} calls {need}. Load it in Python by biortho.load(path, system)."
        ) from None


def load_projection(path: str | os.PathLike[str]) -> Autoencoder:
    """The projection alone, which needs no system."""
    content = container.read(path, KIND, FORMAT)
    with reporting_damage(path):
        return _model(content.get("model", content))


class _NeedsSystemError(Exception):
    pass


class _Writer:
    def __init__(self, rom: ROM) -> None:
        self._rom, self._fastest = rom, rom.fastest()

    def rom(self) -> dict[str, Any]:
        """A class that only constructs a ROM is stored as the ROM that it made."""
        if type(self._rom) in _NAMES:
            return self.value(self._rom, "the ROM")
        model = self._fastest.model
        settings = {part.name: getattr(self._rom, part.name) for part in fields(ROM)}
        settings |= {"model": model, "dynamics": self._fastest.dynamics.storable(model)}
        return self.value(ROM(**settings), "the ROM")

    def value(self, item: Any, name: str) -> Any:
        if item is self._fastest.model:
            return {"part": "model"}
        if isinstance(item, np.ndarray | Tensor):
            check_finite(
                {name: torch.tensor(item) if isinstance(item, np.ndarray) else item},
                "the ROM cannot be saved",
            )
            return (
                item
                if isinstance(item, Tensor)
                else {"part": "array", "values": torch.from_numpy(item.copy())}
            )
        if isinstance(item, list | tuple):
            return [self.value(entry, name) for entry in item]
        if isinstance(item, float) and not math.isfinite(item):
            return {"part": "number", "text": repr(float(item))}  # JSON has no infinity.
        if item is None or isinstance(item, int | float | str | np.generic):
            return item.item() if isinstance(item, np.generic) else item
        if isinstance(item, Clock):
            return {"part": "clock", **item.to_content()}
        if isinstance(item, StateLayout):
            return {"part": "layout", "size": item.size, **item.to_content()}
        if isinstance(item, System):
            return {"part": "system", "class": type(item).__name__}
        if isinstance(item, Autoencoder):
            return {"part": "another model", **_model_content(item)}
        if type(item) in _NAMES and is_dataclass(item):
            own = {
                part.name: self.value(getattr(item, part.name), part.name)
                for part in fields(item)
                if part.init
            }
            return {"part": _NAMES[type(item)], **own}
        if name == "readout":
            return self._readout(item)
        raise InputError(f"The ROM cannot be saved: a file cannot hold its {name}, a {type(item).__name__}.")

    def _readout(self, g: Callable[[Tensor], Tensor]) -> Any:
        """The outputs as arithmetic, or else as a note that they are the system's."""
        rom = self._rom
        state = rom.decode(*rom.typical()[::2])
        try:
            return self.value(trace(g, state), "outputs")
        except UntraceableError:
            return {"part": "outputs", "class": type(rom.system).__name__}


class _Reader:
    def __init__(self, model: Autoencoder, system: System | None) -> None:
        self._model, self._system = model, system

    def value(self, item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(self.value, item))
        if isinstance(item, Tensor):
            check_finite({"an array": item}, "its dynamics is wrong")
        if not isinstance(item, dict):
            return item
        own = dict(item)
        match part := own.pop("part"):
            case "model":
                return self._model
            case "another model":
                return _model(own)
            case "array":
                values = self.value(own["values"])
                return (values.double() if values.is_floating_point() else values).numpy()
            case "number":
                return float(own["text"])
            case "clock":
                return Clock.from_content(own)
            case "layout":
                return StateLayout.from_content(own, own["size"])
            case "system" | "outputs":
                if self._system is None:
                    raise _NeedsSystemError(f"{own['class']}.{'f' if part == 'system' else 'g'}")
                return self._system if part == "system" else self._system.g
        if part not in PARTS:
            raise InputError(f"it has a part {part!r}, which only a newer biortho can know")
        result = PARTS[part](**{name: self.value(entry) for name, entry in own.items()})
        if isinstance(result, Monomials) and not (
            0 <= result.degree < 1000 and len(result) < _MOST_MONOMIALS
        ):
            raise InputError(f"no polynomial here has degree {result.degree}")
        return result


def _checked(rom: ROM, system: System | None) -> ROM:
    """The ROM, if its parts fit each other."""
    r, dynamics = rom.latent_size, rom.dynamics
    rom.system = system or rom.system
    if not (dynamics.max_step > 0 and (rom.dt is None or 0 < rom.dt < math.inf)):
        raise InputError("its time steps are not positive")
    if (rom.region and rom.region.anchors.shape[1] != r) or (rom.errors and rom.errors.mean.shape != (r,)):
        raise InputError("its region or its errors do not fit its projection")
    if isinstance(dynamics, PolynomialDynamics) and dynamics.chain.widths[-1] != r:
        raise InputError("its dynamics does not fit its projection")
    return rom


def _model_content(model: Any) -> dict[str, Any]:
    if not isinstance(model, GraphProjection):
        return content_of(model)
    weights, layout = model.state_dict(), model.layout and model.layout.to_content()
    check_finite(weights, "the model cannot be saved")
    return {"degree": model.monomials.degree, "weights": weights, "layout": layout}


def _model(content: dict[str, Any]) -> Autoencoder:
    if "class" in content:
        return model_from(content)
    weights = content["weights"]
    check_finite(weights, "a weight is wrong")
    (_, n, r), (terms, modes) = weights["layer.weight"].shape, weights["coefficients"].shape
    monomials = _monomials(r, len(weights["q_center"]), content["degree"], terms)
    if weights["modes"].shape != (modes, n):
        raise InputError("its modes do not fit its decoder")
    model = GraphProjection(n, monomials, modes, weights["center"].dtype)
    if "kernel_sum.kernel" in weights:
        model.kernel_sum = own = KernelSum.from_state(weights, "kernel_sum.")
        if (len(own.homography) - 1, own.coefficients.shape[1]) != (r + monomials.drives, modes):
            raise InputError("its kernel term does not fit its decoder")
    model.load_state_dict(weights)
    model.layout = StateLayout.from_content(content["layout"], n)
    return model


def _format_1(model: Autoencoder, dynamics: dict[str, Any]) -> ROM:
    check_finite(dynamics["arrays"], "its dynamics is wrong")
    arrays = {name: tensor.double().numpy() for name, tensor in dynamics["arrays"].items()}
    outer, inner, center, anchors = (arrays[name] for name in ("outer", "inner", "drive_center", "anchors"))
    r, drives, names = model.widths[1], len(center), tuple(map(str, dynamics["names"]))
    if len(names) not in (0, drives) or arrays["low"].shape != (drives,):
        raise InputError("its inputs and parameters do not add up")
    step, dt = float(arrays["step"]), float(arrays["dt"])
    if not 0 < dt / 1000 < step < math.inf:
        raise InputError("its time steps are not positive and alike")
    field = LatentField(
        _monomials(r, drives, dynamics["degree"], outer.shape[1] - len(inner)), outer, inner, step
    )
    region = Region(anchors, float(arrays["reach"]), arrays["low"], arrays["high"], float(arrays["miss"]))
    return _checked(LearnedROM(model, field, center, region, dt, names), None)


def _monomials(latent: int, drives: int, degree: int, count: int) -> Monomials:
    monomials = Monomials(latent, drives, degree)
    if not 1 <= degree < count or len(monomials) != count:
        raise InputError(f"{count} coefficients do not make a polynomial of degree {degree}")
    return monomials
