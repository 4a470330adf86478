"""The ROM that `reduce` returns: it knows its stable step, and the fastest way to take it."""

import math
from contextlib import suppress
from typing import Any

from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom.base import ROM
from biortho.rom.projected import EncoderROM
from biortho.rom.tensor import TensorROM

_RETRIES = 4, 16


class SteppedROM(EncoderROM):
    """The encoder ROM, for forecasts at any `dt`: it divides each step into as many as it needs.

    Larger states can be stiffer. So after a blow-up it tries steps 4 and 16 times shorter.

    Args:
        model: a ProjAE or a linear projection.
        system: the full equations.
        max_step: the longest RK4 step.
        compiled: forecast by a `TensorROM` where f is a polynomial of degree at most 3. That copies the
            model's weights at the first forecast, and works in float64.
        inputs: the length of u. `save` and `export` need it, unless a call has shown it.
        fast: a ROM of the same model that stands in for this one, in calls with that many inputs.
        settings: other attributes of `ROM`.

    Raises:
        InputError: if `max_step` is not positive.
    """

    def __init__(
        self,
        model: ProjAE | LinearProjection,
        system: System,
        max_step: float,
        *,
        compiled: bool = True,
        inputs: int | None = None,
        fast: ROM | None = None,
        **settings: Any,
    ) -> None:
        if not 0 < max_step < math.inf:
            raise InputError(f"max_step must be positive and finite, got {max_step}.")
        super().__init__(model, system, **settings)
        self.dynamics.max_step, self.dynamics.retries = max_step, _RETRIES
        self._compiled = compiled and not model.parameter_size and getattr(model, "closure", None) is None
        self._inputs_seen = inputs or None
        self._by_inputs: dict[int | None, ROM] = {} if fast is None else {self._inputs_seen: fast}

    @property
    def input_size(self) -> Any:
        """The length of u, as far as it is known."""
        return self._inputs_seen or self.fastest().dynamics.inputs

    def fastest(self, inputs: int | None = None) -> ROM:
        """The `TensorROM`, if there is one. By default it is for as many inputs as were last given."""
        self._inputs_seen = inputs or self._inputs_seen
        key = self._inputs_seen if inputs is None else inputs or None
        if self._compiled and key not in self._by_inputs:
            self._by_inputs[key] = self
            with suppress(InputError):  # f is no polynomial; or it fails, which the plain path will report.
                self._by_inputs[key] = TensorROM(self.model, self.system, inputs=key)
        rom = self._by_inputs.get(key, self)
        rom.dynamics.max_step, rom.dynamics.retries = self.max_step, _RETRIES
        return rom
