"""`export`: a ROM as one C99 or ONNX file."""

import copy
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.files import write_atomically
from biortho.io.export.c_source import c_file
from biortho.io.export.functions import Function
from biortho.rom.base import ROM
from biortho.rom.stepping import substeps_for
from biortho.rom.tracing import UntraceableError, trace
from biortho.sensing.tracking import entries_of

__all__ = ["export"]

FUNCTIONS = "encode", "step", "decode", "output"
_WAY_OUT = (
    "Export a ROM that has its own dynamics: a TensorROM if f is a polynomial, a SurrogateROM for any f, or "
    "one that biortho.reduce learns from the trajectories alone."
)


def export(
    rom: Any,
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    rows: Any = None,
    functions: Sequence[str] | None = None,
) -> None:
    """Write a ROM as C99 source that needs only libm and allocates nothing, or as an ONNX graph.

    Both compute in float64 what the ROM's methods of these names do. A failed write leaves an old file whole.

    Args:
        rom: a `ROM`, or the result of `reduce`.
        path: ends in .c or .onnx. The C functions begin with its stem, as `rom_step` does for rom.c.
        dt: the time that `step` advances, under held inputs. By default that of the training data.
        rows: the entries that `decode` gives, as indices, names or a mask. By default all.
        functions: some of "encode", "step", "decode" and "output". By default the first three, and the last
            if the ROM's outputs are not its states.

    Raises:
        InputError: if the ROM calls the system's f, or an argument does not suit it.
        OSError: if the file cannot be written.

    Example:
        >>> biortho.export(rom, "rom.c", rows=[3, 40])
    """
    rom, target = getattr(rom, "rom", rom), Path(path)
    if not isinstance(rom, ROM):
        raise InputError(
            f"export takes a ROM, got {type(rom).__name__}. For a model alone, see models.freeze."
        )
    if target.suffix.lower() not in (".c", ".onnx"):
        raise InputError(f"The file to export to must end in .c or .onnx, got {target}.")
    chosen = [functions] if isinstance(functions, str) else functions
    if chosen is not None and not (chosen and set(chosen) <= set(FUNCTIONS)):
        raise InputError(f"functions must be some of {', '.join(FUNCTIONS)}; got {functions!r}.")
    entries = None if rows is None else entries_of(rom, rows)
    traced = _functions(rom, rom._time_step(dt), entries, chosen)
    if target.suffix.lower() == ".c":
        content = c_file(traced, target.stem).encode("ascii")
    else:
        try:
            from biortho.io.export.onnx_graph import onnx_model
        except ImportError:
            raise InputError("Writing ONNX needs the package onnx: pip install onnx") from None
        content = onnx_model(traced)
    write_atomically(target, content)


def _functions(
    given: ROM, dt: float, rows: np.ndarray | None, chosen: Sequence[str] | None
) -> list[Function]:
    rom, (z, u, q) = copy.copy(given.fastest()), given.typical()
    dynamics = rom.dynamics
    if dynamics.system is not None:
        raise InputError(
            f"This ROM calls {type(dynamics.system).__name__}.f, which cannot leave Python. {_WAY_OUT}"
        )
    if rom.model.dtype != torch.float64:
        rom.model = copy.deepcopy(rom.model).double()
    substeps, x = substeps_for(dynamics, dt), rom.decode(z, q)

    def substep(z: Tensor, u: Tensor, q: Tensor) -> Tensor:
        return dynamics.plain_paths(z, dt / substeps, u.expand(1, 1, 3, -1), q)

    def decode(z: Tensor, q: Tensor) -> Tensor:
        return rom._maps(q).decode(z)[:, slice(None) if rows is None else rows]

    def traced(
        name: str, function: Callable[..., Tensor], note: str, repeats: int = 1, **examples: np.ndarray
    ) -> Function:
        try:
            arithmetic = trace(function, *examples.values())
        except UntraceableError as error:
            raise InputError(f"The ROM's {name} cannot be exported, because {error}.") from None
        return Function(name, {key: value.size for key, value in examples.items()}, arithmetic, repeats, note)

    drives = f"u, then q: {', '.join(given.drive_names)}. " * bool(given.drive_names)
    later = f"The code a time of {dt!r} later, under held inputs. {drives}"
    makers = {
        "encode": lambda: traced(
            "encode", lambda x, q: rom._maps(q).encode(x), "The code of a state.", x=x, q=q
        ),
        "step": lambda: traced("step", substep, later, substeps, z=z, u=u, q=q),
        "decode": lambda: traced("decode", decode, f"The state of a code{_labels(given, rows)}.", z=z, q=q),
        "output": lambda: traced("output", rom._outputs, "The outputs at a code.", z=z, u=u, q=q),
    }
    default = FUNCTIONS[:3] if rom.observes_state else FUNCTIONS
    return [makers[name]() for name in FUNCTIONS if name in (chosen or default)]


def _labels(rom: ROM, rows: np.ndarray | None) -> str:
    layout = getattr(rom.model, "layout", None)
    if rows is None and not (layout and layout.names):
        return ""
    entries = range(rom.state_size) if rows is None else rows
    return ", at the entries " + ", ".join(layout.label(row) if layout else str(row) for row in entries)
