"""How Levenberg-Marquardt changes its damping from one trial step to the next, and when it has converged."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class DampingRule:
    """The gain ratio is the fall of ‖r‖² that a step gave, over the fall that the linear model promised.

    Attributes:
        good_ratio: damping falls above this gain ratio, and rises below it (Moré, 1978).
        fall: its divisor after a good step (Nielsen, 1999).
        exact_fall: its divisor after a step that the model foresaw (Marquardt, 1963).
        exact_margin: how near to 1 the ratio of such a step is. Our choice.
        rise: its factor after a poor step, and squared after a rejected one (Nielsen, 1999).
        curvature_share: a rise ends at no less than this share of the curvature along the step. Our choice:
            far less would not shorten the step, and would waste trials.
        overshoot: within these ratios, the least of a parabola through the two losses is tried too
            (Fletcher, 1971). The bounds are ours: it then lies between 1/3 and 5/8 of the step.
        least: keeps the damping from underflow.
        most_trials: ends a search whose steps are all rejected.
    """

    good_ratio: float = 0.25
    fall: float = 3.0
    exact_fall: float = 10.0
    exact_margin: float = 0.03
    rise: float = 2.0
    curvature_share: float = 0.03
    overshoot: tuple[float, float] = (-1.0, 0.4)
    least: float = 1e-150
    most_trials: int = 30

    def overshot(self, ratio: float) -> bool:
        return self.overshoot[0] < ratio < self.overshoot[1]

    def updated(self, damping: float, ratio: float, accepted: bool, curvature: float) -> float:
        """The next damping. `curvature` is that along the step, in the damping's units."""
        if ratio > self.good_ratio:
            exact = abs(ratio - 1) < self.exact_margin
            return max(damping / (self.exact_fall if exact else self.fall), self.least)
        rise = self.rise if accepted else self.rise**2
        return max(rise * damping, self.curvature_share * curvature)


@dataclass(frozen=True)
class StoppingRule:
    """Tells a minimum from a dead end, where no step lowers ‖r‖. Neither test depends on any unit.

    They follow the gradient and step tests of Moré (1978), with tolerances set by the precision ε.

    Attributes:
        cosine_power: r is normal to the model once the squared cosine between them is ε to this power. In
            float64 that is 1.5e-8 of the loss, the default `ftol` of MINPACK.
        roundings: the error of r is taken as that of so many roundings of every parameter. Our choice.
    """

    cosine_power: float = 0.5
    roundings: float = 4.0

    def is_minimum(self, loss: float, promised: float, size: float, epsilon: float) -> bool:
        """Whether the fall that is `promised` along the gradient is within rounding. `size` is ‖Dx‖."""
        error = self.roundings * epsilon * size
        return promised <= epsilon**self.cosine_power * loss + error * (2 * math.sqrt(loss) + error)
