"""Forced plants for the benchmark of tracking, in NumPy."""

import numpy as np

POINTS = 32


def _runs(f, start, size, dt, substeps, count, steps, seed):
    """States (count, steps + 1, n) under inputs (count, steps + 1, 1) that are sums of random sines."""
    generator, t = np.random.default_rng(seed), np.arange(steps + 1)
    periods, phases = (
        generator.uniform(12, 120, (count, 1, 4)),
        generator.uniform(0, 2 * np.pi, (count, 1, 4)),
    )
    u = size * np.sin(2 * np.pi * t[:, None] / periods + phases).mean(2, keepdims=True)
    x, h = [start(generator, count)], dt / substeps
    for k in range(steps):
        state = x[-1]
        for share in (np.arange(substeps) + 0.5) / substeps:  # The midpoint rule, in very short steps.
            value = u[:, k] + share * (u[:, k + 1] - u[:, k])
            state = state + h * f(state + h / 2 * f(state, value), value)
        x.append(state)
    return np.stack(x, 1), u, dt


def _differences(w, left, right):
    """First and second derivatives on the unit interval, from the values just outside it."""
    padded = np.concatenate([left, w, right], -1)
    return (padded[..., 2:] - padded[..., :-2]) * POINTS / 2, np.diff(padded, 2) * POINTS**2


def reactor(count, steps, seed):
    """The tubular reactor of Heinemann and Poore (1981) at a Damköhler number of 0.167, where it oscillates.

    The state is the concentration and then the temperature. The input changes the coolant's temperature.
    """
    peclet, share = 5.0, 5.0 / POINTS / (1 + 2.5 / POINTS)

    def f(x, u):
        w = x.reshape(len(x), 2, POINTS)
        slope, bend = _differences(w, w[..., :1] + share * (1 - w[..., :1]), w[..., -1:])
        rate = 0.167 * w[:, 0] * np.exp(25 - 25 / w[:, 1])
        sources = np.hstack([-rate, 0.5 * rate - 2.5 * (w[:, 1] - 1 - u)])
        return (bend / peclet - slope).reshape(x.shape) + sources

    x, u, dt = _runs(
        f, lambda _, count: np.ones((count, 2 * POINTS)), 0.01, 0.05, 40, count, steps + 100, seed
    )
    return x[:, 100:], u[:, 100:], dt  # After ignition.


def burgers(count, steps, seed):
    """Burgers' equation with viscosity 0.02, whose inflow is the input, plus one half."""

    def f(x, u):
        slope, bend = _differences(x, 0.5 + u, x[:, -1:])
        return 0.02 * bend - x * slope

    return _runs(
        f,
        lambda g, count: g.uniform(0.4, 0.6, (count, 1)) * np.ones(POINTS),
        0.4,
        0.1,
        20,
        count,
        steps,
        seed,
    )


def bistable(count, steps, seed):
    """The Chafee-Infante equation, pushed between its two stable states by a source near one end."""
    s = (np.arange(POINTS) + 0.5) / POINTS

    def f(x, u):
        return 0.05 * _differences(x, -x[:, :1], -x[:, -1:])[1] + x - x**3 + u * np.exp(-50 * (s - 0.25) ** 2)

    return _runs(
        f, lambda g, count: g.uniform(-1, 1, (count, 1)) * np.sin(np.pi * s), 3.0, 0.1, 20, count, steps, seed
    )
