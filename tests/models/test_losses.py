import math

import pytest
import torch
from scipy.integrate import dblquad

from biortho.dynamics import System, simulate
from biortho.errors import InputError
from biortho.models import (
    GAPLoss,
    ProjAE,
    ReconstructionLoss,
    RVPLoss,
    Samples,
    frobenius_penalty,
    overparam_penalty,
)
from biortho.models.losses import rvp_weight


class Driven(System):
    def f(self, x, u):
        return torch.sin(x.roll(1, -1)) - x + u

    def g(self, x):
        return x[..., :2] ** 2 + x[..., 2:]


@pytest.fixture
def data():
    starts = torch.randn(4, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return simulate(Driven(), starts, 0.25, 8, u=lambda t: [math.cos(t)])


@pytest.fixture
def model():
    return ProjAE([3, 3, 2], "overparam", seed=0, dtype=torch.float64).requires_grad_(False)


@pytest.mark.parametrize("lipschitz", [0, 1e-9, 0.05, 1.5])
def test_the_velocity_weight_is_its_defining_integral(lipschitz):
    times = torch.tensor([0, 0.7, 2], dtype=torch.float64)
    expected = [
        dblquad(lambda s, t: math.exp(2 * lipschitz * s), start, 2, 0, lambda t: t)[0] for start in times
    ]
    assert rvp_weight(times, 2.0, lipschitz).tolist() == pytest.approx(expected, rel=1e-10)
    assert rvp_weight(times.float(), 2.0, lipschitz).tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("relative", [False, True])
def test_rvp_is_the_papers_time_integral(data, model, relative):
    system, x = Driven(), data.x

    def average(vectors, weight=1):
        return torch.trapezoid(weight * vectors.square().sum(-1), data.t) / 2

    velocity = system.f(x, data.u)
    projected, along = torch.func.jvp(model, (x,), (velocity,))
    reduced = torch.func.jvp(model, (projected,), (system.f(projected, data.u),))[1]
    outputs, slip = (
        average(system.g(x) - system.g(projected)),
        average(along - reduced, rvp_weight(data.t, 2, 0.5)),
    )
    if relative:
        outputs, slip = outputs / average(system.g(x)), slip / average(velocity)
    loss = RVPLoss(system, gamma=3, relative=relative)
    torch.testing.assert_close(
        loss(model, loss.samples(data)), (outputs + 3 * slip).mean(), rtol=1e-12, atol=0
    )


def test_reconstruction_and_gap_agree_for_gradients_along_the_axes(data, model):
    samples = ReconstructionLoss().samples(data)
    expected = float((data.x - model(data.x)).square().sum(-1).mean())
    assert ReconstructionLoss()(model, samples) == pytest.approx(expected)
    axes = math.sqrt(3) * torch.eye(3).double().repeat(len(samples), 1)
    assert GAPLoss()(model, Samples(samples.x.repeat_interleave(3, 0), gradient=axes)) == pytest.approx(
        expected
    )


def test_the_penalties_in_closed_form(model):
    assert frobenius_penalty(model) == pytest.approx(2 * 3 + 2 * 2)
    assert overparam_penalty(model) == pytest.approx(0, abs=1e-25)
    model.layers[1].weight[1] *= 2  # Now ΨᵀΦ = 2I, and Π halves Φ.
    assert overparam_penalty(model) == pytest.approx(2 * 2 / 4)
    assert frobenius_penalty(model) == pytest.approx(6 + 2 / 4 + 2 * 4)


def test_missing_ingredients_are_named(data, model):
    plain = Samples(data.x[0])
    with pytest.raises(InputError, match="velocities"):
        RVPLoss(Driven())(model, plain)
    with pytest.raises(InputError, match="gradients"):
        GAPLoss()(model, plain)
    with pytest.raises(InputError, match="system"):
        GAPLoss().samples(data)
    with pytest.raises(InputError, match="gamma"):
        RVPLoss(Driven(), gamma=-1)
    with pytest.raises(InputError, match="zero all along"):
        RVPLoss(Driven(), relative=True).samples(simulate(Driven(), [0.0, 0, 0], 0.1, 2, u=[0.0]))
