"""The ROM that `reduce` returns: it knows its stable step, and the fastest way to take it."""

import math
from contextlib import suppress

from numpy.typing import ArrayLike
from torch import Tensor

from biortho.dynamics.integrate import Signal, as_batch, sample_inputs, time_grid
from biortho.dynamics.system import System
from biortho.errors import InputError
from biortho.models.linear import LinearProjection
from biortho.models.projae import ProjAE
from biortho.rom.projected import EncoderROM, Forecast
from biortho.rom.tensor import TensorROM

_REFINEMENTS = 1, 4, 16


class SteppedROM(EncoderROM):
    """The encoder ROM, for forecasts at any `dt`: it divides each step into as many as it needs.

    Args:
        model: a ProjAE or a linear projection.
        system: the full equations.
        max_step: the longest RK4 step.
        compiled: forecast by a `TensorROM` where f is a polynomial of degree at most 3. That copies the
            model's weights at the first forecast, and works in float64.

    Raises:
        InputError: if `max_step` is not positive.
    """

    def __init__(
        self, model: ProjAE | LinearProjection, system: System, max_step: float, *, compiled: bool = True
    ) -> None:
        if not 0 < max_step < math.inf:
            raise InputError(f"max_step must be positive and finite, got {max_step}.")
        super().__init__(model, system)
        self.max_step, self._compiled, self._source = max_step, compiled, model
        self._by_inputs: dict[int | None, TensorROM | None] = {}

    def forecast(
        self,
        x0: Tensor | ArrayLike,
        dt: float,
        steps: int,
        u: Signal = None,
        *,
        bound: float | None = None,
        substeps: int | None = None,
    ) -> Forecast:
        """As `EncoderROM.forecast`. By default `substeps` is the least that keeps within `max_step`.

        Larger states can be stiffer. So after a blow-up it tries steps 4 and 16 times shorter.
        """
        start = as_batch(x0, "x0")
        time_grid(dt, steps, start)
        first = sample_inputs(u, dt, 1 if callable(u) else steps, start)
        fast = self._fast(None if first is None else first.shape[-1])
        forecast = super().forecast if fast is None else fast.forecast
        if substeps is not None:
            return forecast(start, dt, steps, u, bound=bound, substeps=substeps)
        least = math.ceil(dt / self.max_step * (1 - 1e-6))
        for factor in _REFINEMENTS:
            result = forecast(start, dt, steps, u, bound=bound, substeps=factor * least)
            if not result.blew_up.any():
                break
        return result

    def _fast(self, inputs: int | None) -> TensorROM | None:
        if self._compiled and inputs not in self._by_inputs:
            self._by_inputs[inputs] = None
            with suppress(InputError):  # f is no polynomial; or it fails, which the plain path will report.
                self._by_inputs[inputs] = TensorROM(self._source, self.system, inputs=inputs)
        return self._by_inputs.get(inputs)
