import numpy as np
import pytest
import scipy.linalg
import torch

from biortho.dynamics import LinearSystem, System, Trajectories, sample_gradients, simulate
from biortho.errors import InputError

A = np.array([[-1.0, 0, 4], [0, -2, 3], [0.5, 0, -3]])
C = np.array([[1.0, 1, 0], [0, -1, 2]])


class Modulated(System):
    """The input multiplies the state, so an adjoint with the wrong input is wrong."""

    def f(self, x, u):
        return torch.stack([x[..., 1] * (1 + u[..., 0]), -x[..., 0].sin()], dim=-1)

    def g(self, x):
        return (x[..., :1] + x[..., 1:] ** 2).tanh()


def signal(t):
    return np.sin(5 * t)


def output_jacobian(x, first, horizon):
    """dF by central differences: row k is the gradient of the output k steps after step `first`."""
    shifts = 1e-6 * torch.eye(2, dtype=torch.float64)
    starts = torch.cat([x + shifts, x - shifts])
    paths = simulate(Modulated(), starts, 0.1, horizon, u=lambda t: signal(t + 0.1 * first))
    y = Modulated().g(paths.x)[..., 0]
    return (y[:2] - y[2:]).T / 2e-6


def test_adjoints_match_finite_differences_with_inputs_and_outputs():
    paths = simulate(Modulated(), [0.7, -0.4], 0.1, 12, u=signal)
    samples = sample_gradients(Modulated(), paths, horizon=5, draws=30)
    jacobians = [output_jacobian(paths.x[0, step], step, 5) for step in range(8)]
    lags = set()
    for x, gradient in zip(samples.x, samples.gradient, strict=True):
        rows = jacobians[int((paths.x[0] - x).norm(dim=1).argmin())]
        sines = (rows[:, 0] * gradient[1] - rows[:, 1] * gradient[0]) / rows.norm(dim=1) / gradient.norm()
        assert sines.abs().min() < 1e-8
        lags.add(int(sines.abs().argmin()))
    assert lags == set(range(6))


def covariance(samples):
    return ((samples.weight * samples.gradient.T) @ samples.gradient / samples.weight.sum()).numpy()


@pytest.mark.parametrize("steps", [8, 12, 30])
def test_covariance_converges_to_that_of_a_linear_system(steps):
    system, dt, horizon = LinearSystem(A, c=C), 0.05, 8
    rows = np.vstack([C @ scipy.linalg.expm(A * dt * k) for k in range(horizon + 1)])
    exact, paths = rows.T @ rows, simulate(system, [1, 1, 1], dt, steps)

    def error(draws, seeds):
        estimates = [covariance(sample_gradients(system, paths, horizon, draws, seed)) for seed in seeds]
        return np.sqrt(np.mean(np.sum((estimates - exact) ** 2, axis=(1, 2)))) / np.linalg.norm(exact)

    few, many = error(400, range(12)), error(40_000, range(12, 15))
    assert many < 0.02
    assert 4 < few / many < 25  # The Monte Carlo rate gives 10.


def test_covariance_converges_on_a_driven_nonlinear_system():
    paths = simulate(Modulated(), [0.7, -0.4], 0.1, 12, u=signal)
    jacobians = [output_jacobian(paths.x[0, step], step, 5) for step in range(8)]
    exact = sum(rows.T @ rows for rows in jacobians).numpy() / 8
    estimate = covariance(sample_gradients(Modulated(), paths, horizon=5, draws=50_000))
    assert np.linalg.norm(estimate - exact) < 0.02 * np.linalg.norm(exact)


def test_samples_are_seeded_and_keep_their_trajectory_s_parameters():
    system = LinearSystem([[0.0]])
    paths = simulate(system, [[1], [2]], 0.1, 6, q=[[10], [20]])
    state = torch.get_rng_state()
    with torch.no_grad():
        first, again, other = (sample_gradients(system, paths, 2, 5, seed) for seed in (0, 0, 1))
    assert torch.equal(first.gradient, again.gradient)
    assert not torch.equal(first.gradient, other.gradient)
    assert torch.equal(first.q, 10 * first.x)
    assert torch.equal(state, torch.get_rng_state())


def test_bad_input_is_named():
    class ThroughNumpy(System):
        def f(self, x, u):
            return torch.from_numpy(np.sin(x.numpy()))

    class Cusp(LinearSystem):
        def g(self, x):
            return x.abs().sqrt()

    system = LinearSystem(A)
    paths = simulate(system, [0, 0, 0], 0.1, 4)
    with pytest.raises(InputError, match="horizon must lie between 0 and the trajectories' 4"):
        sample_gradients(system, paths, horizon=5)
    with pytest.raises(InputError, match="draws"):
        sample_gradients(system, paths, horizon=2, draws=0)
    with pytest.raises(InputError, match="evenly spaced"):
        sample_gradients(system, Trajectories(paths.t**2, paths.x), horizon=2)
    with pytest.raises(InputError, match="without numpy"):
        sample_gradients(ThroughNumpy(), paths, horizon=2)
    with pytest.raises(InputError, match="not differentiable"):
        sample_gradients(Cusp(A), paths, horizon=2)
