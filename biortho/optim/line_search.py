"""A search for a step length that meets the strong Wolfe conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_DECREASE = 1e-4
_CURVATURE = 0.9
MAX_TRIALS = 25


@dataclass(frozen=True)
class Trial:
    """The loss and its slope at one length along the curve. `payload` is the caller's."""

    length: float
    loss: float
    slope: float
    payload: Any = None

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.slope)


def strong_wolfe(
    evaluate: Callable[[float], Trial], start: Trial, length: float, rounding: float, trials: int = MAX_TRIALS
) -> Trial:
    """An acceptable trial among at most `trials`, or else the lowest one, which is `start` if none is lower.

    A trial that is not finite counts as too long. Losses within `rounding` of each other cannot be
    ranked, so there the slope decides: this gains half the digits of the minimizer.
    """
    low, high = start, None
    for _ in range(trials):
        trial = evaluate(length)
        ceiling = min(low.loss, start.loss + _DECREASE * length * start.slope) + rounding
        if not trial.finite or trial.loss > ceiling:
            high = trial
        elif abs(trial.slope) <= -_CURVATURE * start.slope:
            return trial
        else:
            if trial.slope * (trial.length - low.length) > 0:
                high = low
            low = trial
        if high is not None and abs((high.length - low.length) * start.slope) < 0.01 * rounding:
            break
        length = 4 * length if high is None else _between(low, high)
    return low if low.loss < start.loss else start


def _between(low: Trial, high: Trial) -> float:
    """The minimum of the cubic through both trials, kept off the ends of the interval."""
    width = high.length - low.length
    fraction = 0.1
    if high.finite:
        # The cubic is low.loss + a·s + b·s² + c·s³ for s from 0 to 1.
        a, rise = low.slope * width, high.loss - low.loss
        c = a + high.slope * width - 2 * rise
        b = rise - a - c
        discriminant = b * b - 3 * a * c
        denominator = b + math.sqrt(discriminant) if discriminant >= 0 else 0
        fraction = -a / denominator if denominator > 0 else 0.5
    return low.length + width * min(0.9, max(0.1, fraction))
