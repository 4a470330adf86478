"""The sweeps of Adam with one second moment per entry, whose step must be projected once more."""

import numpy as np

from biortho.kernels.jit import compiled
from biortho.optim.compiled.algebra import combine, multiply
from biortho.optim.compiled.sweeps import ROWS, removal

# β₁, β₂, the step's scale, eps, and whether to keep AMSGrad's maximum.
Rule = tuple[float, float, float, float, bool]


@compiled
def update_moments(
    start: int,
    stop: int,
    x: np.ndarray,
    g: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray, np.ndarray],
    moved: np.ndarray,
    multipliers: np.ndarray,
    rule: Rule,
) -> tuple[np.ndarray]:
    """Update Adam's moments, and set `moved` to x + (X, Y), its unprojected step. Returns ΨᵀX + YᵀΦ."""
    r, (m, v, peak), beta1 = x.shape[2], moments, rule[0]
    for_g, for_m = removal(multipliers, 1.0, 0.0), removal(multipliers, 0.0, beta1)
    residual, work = np.zeros((r, r), x.dtype), np.zeros((2, min(ROWS, stop - start), r), x.dtype)
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        for h in range(2):
            step, other = work[h, : b - a], x[1 - h, a:b]
            multiply(step, 0.0, other, for_g[h], (v if h else g)[:, b : b + ROWS])
            multiply(m[h, a:b], beta1, other, for_m[h], (x if h else m)[:, b : b + ROWS])
            _adam(step, g[h, a:b], m[h, a:b], v[h, a:b], peak[h, a:b], rule)
            combine(moved[h, a:b], 1.0, x[h, a:b], 1.0, step)
        multiply(residual, 1.0, x[1, a:b].T, work[0, : b - a], moved[:1, b : b + ROWS])
        multiply(residual, 1.0, work[1, : b - a].T, x[0, a:b], moved[1:, b : b + ROWS])
    return (residual,)


@compiled
def _adam(
    step: np.ndarray, g: np.ndarray, m: np.ndarray, v: np.ndarray, peak: np.ndarray, rule: Rule
) -> None:
    """On entry g + `step` is the projected gradient, and m has been projected and decayed."""
    step, g, m, v, peak, real = step.ravel(), g.ravel(), m.ravel(), v.ravel(), peak.ravel(), g.dtype.type
    beta1, beta2, scale, eps, amsgrad = rule
    for k in range(len(step)):
        gradient = g[k] + step[k]
        m[k] += real(1 - beta1) * gradient
        v[k] = real(beta2) * v[k] + real(1 - beta2) * gradient * gradient
    if amsgrad:
        for k in range(len(step)):
            peak[k] = max(peak[k], v[k])
    # With eps = 0, entries whose gradient has always been zero would get 0 / 0.
    floor = real(max(eps, np.finfo(g.dtype).tiny))
    for k in range(len(step)):
        step[k] = real(scale) * m[k] / (np.sqrt(peak[k]) + floor)


@compiled
def remove_normal(
    start: int, stop: int, x: np.ndarray, moved: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray]:
    """Make `moved` − x tangent, given the `removal` of its normal part. Returns ΨᵀΦ at `moved`."""
    overlap = np.zeros((x.shape[2], x.shape[2]), x.dtype)
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        for half in range(2):
            multiply(moved[half, a:b], 1.0, x[1 - half, a:b], factors[half], x[half : half + 1, b : b + ROWS])
        multiply(overlap, 1.0, moved[1, a:b].T, moved[0, a:b], moved[:, b : b + ROWS])
    return (overlap,)


@compiled
def normalize(start: int, stop: int, x: np.ndarray, moved: np.ndarray, inverse: np.ndarray) -> tuple[()]:
    """x = Π(`moved`), given the inverse of ΨᵀΦ there."""
    for a in range(start, stop, ROWS):
        b = min(a + ROWS, stop)
        multiply(x[0, a:b], 0.0, moved[0, a:b], inverse, moved[:, b : b + ROWS])
        combine(x[1, a:b], 1.0, moved[1, a:b], 0.0, moved[1, a:b])
    return ()
