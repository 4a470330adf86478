"""How much a search may spend, and how it tells of its progress."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

from biortho.errors import InputError
from biortho.training import ranks
from biortho.training.recipe import Execution

# The estimated seconds of all the candidates of a search. Estimates come from sizes and never from a clock,
# so a search without a time limit repeats bit for bit.
EFFORTS = {"quick": 5.0, "full": math.inf}


class Budget:
    """The effort and the time that one call may spend. Its clock starts when it is made.

    Args:
        effort: "quick" for the candidates that take a few seconds together, or "full" for all.
        time_limit: the seconds after which no more is tried.
        execution: whether progress is shown, and whether ranks must stop together.

    Attributes:
        interrupted: whether the user has pressed Ctrl-C.
    """

    def __init__(
        self, effort: str = "full", time_limit: float | None = None, execution: Execution | None = None
    ) -> None:
        if not isinstance(effort, str) or effort not in EFFORTS:
            raise InputError(f"effort must be {' or '.join(map(repr, EFFORTS))}, got {effort!r}.")
        is_number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
        if time_limit is not None and not (is_number and time_limit > 0):
            raise InputError(f"time_limit must be a positive number of seconds, got {time_limit!r}.")
        self.effort, self.time_limit, self.execution = effort, time_limit, execution or Execution()
        self.interrupted = False
        self._started, self._timed_out = time.monotonic(), False

    @property
    def quick(self) -> bool:
        return self.effort == "quick"

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @contextmanager
    def quickly(self) -> Iterator[None]:
        """Within this block the effort is quick, on the same clock."""
        effort, self.effort = self.effort, "quick"
        try:
            yield
        finally:
            self.effort = effort

    def expired(self) -> bool:
        """Whether to stop now. Long loops ask between steps; ranks ask together, and get one answer."""
        if self.time_limit is not None and not self._timed_out:
            late = self.seconds >= self.time_limit
            self._timed_out = any(ranks.gather(late)) if self.execution.distribute else late
        return self.interrupted or self._timed_out

    def announce(self, text: str) -> None:
        """Show one plain line of progress, which reads as well in a log file as on a terminal."""
        if shows_progress(self.execution):
            print(f"{self.seconds:6.1f} s  {text}", file=sys.stderr, flush=True)

    @property
    def notes(self) -> list[str]:
        """What the user must be told if work was cut short."""
        if self.interrupted:
            return ["The search was interrupted, so this is the best model so far."]
        if self._timed_out:
            return [f"The time limit of {self.time_limit:g} s was reached, so this is the best model so far."]
        return []


def shows_progress(execution: Execution) -> bool:
    return execution.progress and (execution.distribute is None or ranks.rank_and_size()[0] == 0)
