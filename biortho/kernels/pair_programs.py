"""The steps of one pair that lives in a caller's memory, each recorded when it is first taken."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from biortho.kernels.pair_steps import PairStep
from biortho.kernels.program import Cell, Program
from biortho.kernels.rules import Adam, Muon


class PairPrograms:
    """Methods take the addresses of the contiguous pair, gradient and moments, and a number of threads.

    A step returns None. One so long that it may need shortening leaves the pair alone, and returns its
    direction, or `...` if that is the momentum.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        # Nothing touches these stand-ins, so they take no memory.
        self._arrays = [np.empty(shape, dtype) for _ in range(5)]
        self._step, self._cells = PairStep(*self._arrays[:3]), [Cell() for _ in range(4)]  # type: ignore[arg-type]
        self._recorded: dict[Any, tuple[Program, Program, Any]] = {}
        self._measurement: Program | None = None

    def measure(self, addresses: Sequence[int], threads: int) -> tuple[float, float]:
        """The squared length of the gradient's tangent part, and the Sylvester equation's condition."""
        if self._measurement is None:
            with Program(self._arrays) as program:
                self._step.measure(with_length=True)
            self._measurement = program
        self._measurement.run(addresses, threads)
        return self._step.squares[0], self._step.sylvester.condition[0]

    def momentum(self, addresses: Sequence[int], threads: int, gain: float, keep: float, scale: float) -> Any:
        def record() -> None:
            self._step.momentum(*self._cells[:3])

        return self._take("momentum", record, addresses, threads, gain, keep, scale)

    def entrywise(self, addresses: Sequence[int], threads: int, oblique: bool, *rule: float) -> Any:
        """`rule` holds the fields of `Adam`. A fifth address is that of AMSGrad's maximum."""

        def record() -> None:
            peak = self._arrays[4] if len(addresses) == 5 else None
            step = self._step.oblique_adam if oblique else self._step.entrywise_adam
            step(self._arrays[3], peak, Adam(*self._cells))

        return self._take((oblique, len(addresses)), record, addresses, threads, *rule)

    def muon(
        self, addresses: Sequence[int], threads: int, fixed: Any, momentum: float, least: float, scale: float
    ) -> Any:
        """`fixed` holds the other fields of `Muon`."""

        def record() -> None:
            self._step.muon(Muon(self._cells[0], self._cells[1], *fixed, *self._cells[2:]))

        return self._take(fixed, record, addresses, threads, momentum, 1 - momentum, least, scale)

    def _take(
        self, key: Any, record: Callable[[], None], addresses: Sequence[int], threads: int, *numbers: float
    ) -> Any:
        retraction = self._step.retraction
        if key not in self._recorded:
            with Program(self._arrays) as beginning:
                record()
            with Program(self._arrays) as ending:
                retraction.finish()
            direction = ... if retraction.direction is self._arrays[2] else retraction.direction
            self._recorded[key] = beginning, ending, direction
        beginning, ending, direction = self._recorded[key]
        for cell, number in zip(self._cells, numbers, strict=False):
            cell[0] = number
        beginning.run(addresses, threads)
        if retraction.far[0]:
            return direction
        ending.run(addresses, threads)
        return None
