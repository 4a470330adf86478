"""Linearly implicit steps for E dx/dt = F(x, t), on NumPy arrays or tensors.

The scheme is ROS34PW2 (Rang and Angermann, BIT 45, 2005). It is L-stable, and of third order whatever matrix
W stands for F's Jacobian. So W need only hold the stiff part, and one factorization serves many steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

GAMMA = 0.435866521508459
_ALPHA = np.array(
    [[0, 0, 0, 0], [2 * GAMMA, 0, 0, 0], [0.84457060015369423, -0.11299064236484185, 0, 0], [0, 0, 1, 0]]
)
_GAMMAS = np.array(
    [
        [GAMMA, 0, 0, 0],
        [-2 * GAMMA, GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, GAMMA],
    ]
)
_WEIGHTS = _ALPHA[-1] + _GAMMAS[-1]
_SECOND_ORDER = np.array([0.37810903145369372, -0.096042292212423178, 0.5, GAMMA / 2])

# In these variables no product with W is needed (Hairer and Wanner, Solving ODEs II, section IV.7).
_INVERSE = np.linalg.inv(_GAMMAS)
_STAGES = [
    (float(_ALPHA[i].sum()), float(_GAMMAS[i].sum()), (_ALPHA @ _INVERSE)[i, :i], -_INVERSE[i, :i])
    for i in range(4)
]
_END, _ERROR = _WEIGHTS @ _INVERSE, (_WEIGHTS - _SECOND_ORDER) @ _INVERSE


def rosenbrock_step(
    force: Callable[[Any, float], Any], solve: Callable[[Any, Any], Any], x: Any, h: float, rise: Any = 0.0
) -> tuple[Any, Any]:
    """The state a time h later, and an estimate of its error.

    Args:
        force: F, from a state and the share of the step that has passed.
        solve: takes b and v to (E / (GAMMA·h) − W)⁻¹ (b + E v).
        rise: about how much F changes over the step at a fixed state, as its inputs change.
    """
    stages: list[Any] = []
    for share, slope, advance, memory in _STAGES:
        right = force(_combined(advance, stages, x), share) + slope * rise
        stages.append(solve(right, _combined(memory / h, stages, 0 * x)))
    return _combined(_END, stages, x), _combined(_ERROR, stages, 0.0)


def on_parabola(inputs: Any, share: Any) -> Any:
    """The input when `share` of a step has passed, from the `inputs` at its start, middle and end."""
    start, middle, end = inputs
    return start + share * (end - start) + 2 * share * (1 - share) * (2 * middle - start - end)


def _combined(factors: np.ndarray, stages: list[Any], total: Any) -> Any:
    for factor, stage in zip(factors.tolist(), stages, strict=True):
        total = total + factor * stage
    return total
