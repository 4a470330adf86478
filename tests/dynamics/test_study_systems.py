"""Ginzburg-Landau, the three-state toy, and steps finer than the samples."""

import math

import numpy as np
import pytest
import torch

from biortho.dynamics import GinzburgLandau, ThreeStateToy, sample_gradients, simulate
from biortho.rom import EncoderROM, TensorROM, pod


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("system, n, m", [(GinzburgLandau(9), 18, 2), (ThreeStateToy(), 3, 1)])
def test_the_polynomial_is_f(system, n, m):
    x, u = random(2, 3, n), random(2, 3, m)
    torch.testing.assert_close(system.polynomial()(x, u), system.f(x, u))


def test_ginzburg_landau_has_the_leading_eigenvalue_of_the_equation():
    system = GinzburgLandau()
    nu, gamma, linear = system.convection, system.diffusion, system.linearization()
    exact = system.growth - nu**2 / (4 * gamma) - (system.confinement * gamma) ** 0.5
    values = np.linalg.eigvals(torch.complex(linear.a[:256, :256], linear.a[256:, :256]))
    assert values[values.real.argmax()] == pytest.approx(exact, abs=1e-3)
    assert np.abs(values).max() * 0.5 / system.stable_substeps(0.5) < 2.6
    x, u = 1e-7 * random(2, 512), 1e-7 * random(2, 2)
    torch.testing.assert_close(
        (linear.f(x, u), linear.g(x)), (system.f(x, u), system.g(x)), atol=1e-18, rtol=1e-8
    )


def test_the_toy_follows_its_closed_form():
    truth = ThreeStateToy().impulse_responses([0.7])
    boost = 0.7 * torch.exp(4 * 0.7 * (1 - torch.exp(-5 * truth.t)))
    exact = torch.stack(
        [boost * torch.exp(-truth.t), boost * torch.exp(-2 * truth.t), 0.7 * torch.exp(-5 * truth.t)], 1
    )
    torch.testing.assert_close(truth.x[0], exact, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("sampled", [False, True])
def test_substeps_are_finer_steps(sampled):
    system, start = ThreeStateToy(2.0), 0.3 * random(2, 3)

    def u(steps):
        return torch.linspace(0, 1, steps + 1).double()[:, None] if sampled else lambda t: [math.sin(3 * t)]

    coarse, fine = (
        simulate(system, start, 0.3, 4, u(4), substeps=4),
        simulate(system, start, 0.075, 16, u(16)),
    )
    torch.testing.assert_close((coarse.x, coarse.u_midpoint), (fine.x[:, ::4], fine.u[:, 2::4]))
    model = pod(fine.x, 2)
    expected = EncoderROM(model, system).forecast(start, 0.075, 16, u(16)).x[:, ::4]
    for rom in (EncoderROM(model, system), TensorROM(model, system)):
        torch.testing.assert_close(rom.forecast(start, 0.3, 4, u(4), substeps=4).x, expected)


def test_adjoints_with_substeps_are_those_of_the_flow():
    system = ThreeStateToy()
    truth = system.impulse_responses([0.5], steps=1)
    samples = sample_gradients(system, truth, horizon=1, draws=8, substeps=100)
    nudged = simulate(system, truth.x[0, 0] + 1e-6 * torch.eye(3), 0.5, 1, substeps=100)
    slope = (system.g(nudged.x[:, 1]) - system.g(truth.x[0, 1]))[:, 0]
    assert torch.cosine_similarity(samples.gradient, slope[None]).abs().max() == pytest.approx(1, abs=1e-9)
