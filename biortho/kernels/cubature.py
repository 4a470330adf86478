"""The algebra of the cubature Kalman filter (Arasaratnam and Haykin, 2009).

A Gaussian in r dimensions is a (r + 1, r) array: its mean, and then its covariance. Its 2r points have equal
weights, and lie √r columns of the Cholesky factor to either side of the mean.
"""

import math

import numpy as np

from biortho.kernels.jit import compiled, kernel


@kernel
def draw(gaussian: np.ndarray, points: np.ndarray) -> bool:
    """Write the points, and say whether they are finite. The covariance may be singular."""
    r, total = gaussian.shape[1], 0.0
    for j in range(r):
        for i in range(r):
            rest = gaussian[1 + i, j] if i >= j else 0.0
            for k in range(j if i >= j else 0):
                rest -= points[k, i] * points[k, j]
            total += rest
            if i == j:
                points[j, j] = math.sqrt(rest) if rest > 1e-14 * gaussian[1 + j, j] else 0.0
            else:
                points[j, i] = rest / points[j, j] if i > j and points[j, j] > 0 else 0.0
    for j in range(r):
        for i in range(r):
            offset = math.sqrt(r) * points[j, i]
            points[j, i], points[r + j, i] = gaussian[0, i] + offset, gaussian[0, i] - offset
            total += points[j, i]
    return math.isfinite(total)


@kernel
def predict(moved: np.ndarray, noise: np.ndarray, gaussian: np.ndarray, points: np.ndarray) -> bool:
    """Write the Gaussian of the `moved` points with the process `noise` (r, r), and `draw` from it."""
    count, r = moved.shape
    for i in range(r):
        gaussian[0, i] = 0.0
        for k in range(count):
            gaussian[0, i] += moved[k, i] / count
        for j in range(i + 1):
            total = 0.0
            for k in range(count):
                total += (moved[k, i] - gaussian[0, i]) * (moved[k, j] - gaussian[0, j])
            gaussian[1 + i, j] = gaussian[1 + j, i] = total / count + noise[i, j]
    return draw(gaussian, points)


@compiled
def update(
    seen: np.ndarray, reading: np.ndarray, variance: np.ndarray, gaussian: np.ndarray, points: np.ndarray
) -> float:
    """Condition the Gaussian and its points on a reading (p,), of which the points gave `seen` (2r, p).

    The sensors come one at a time, as Potter's square-root updates of the points' weights. So a NaN is just
    passed over, and a variance may be zero. Returns the squared size of the whitened innovation.
    """
    count, r = points.shape
    root, shift, row = np.zeros((count, count)), np.zeros(count), np.empty(count)
    for k in range(count):
        root[k, k] = 1 / math.sqrt(count)
    surprise = 0.0
    for sensor in range(len(reading)):
        mean, total = 0.0, variance[sensor]
        for k in range(count):
            mean += seen[k, sensor] / count
        miss = reading[sensor] - mean
        for j in range(count):
            miss -= (seen[j, sensor] - mean) * shift[j]
            row[j] = 0.0
            for k in range(count):
                row[j] += (seen[k, sensor] - mean) * root[k, j]
            total += row[j] * row[j]
        if math.isnan(reading[sensor]) or total == 0:
            continue
        surprise += miss * miss / total
        shrink = 1 / (1 + math.sqrt(variance[sensor] / total))
        for k in range(count):
            gain = 0.0
            for j in range(count):
                gain += root[k, j] * row[j] / total
            shift[k] += gain * miss
            for j in range(count):
                root[k, j] -= shrink * gain * row[j]
    factor = np.zeros((r, count))
    for i in range(r):
        mean = gaussian[0, i]
        for k in range(count):
            gaussian[0, i] += (points[k, i] - mean) * shift[k]
            for j in range(count):
                factor[i, j] += (points[k, i] - mean) * root[k, j]
        for j in range(i + 1):
            total = 0.0
            for k in range(count):
                total += factor[i, k] * factor[j, k]
            gaussian[1 + i, j] = gaussian[1 + j, i] = total
    return surprise if draw(gaussian, points) else math.nan
