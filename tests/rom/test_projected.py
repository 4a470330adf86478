import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.autograd.functional import jacobian

from biortho.dynamics import LinearSystem, System, simulate
from biortho.errors import InputError
from biortho.models import GAPLoss, LinearProjection, ProjAE, RVPLoss, StandAE
from biortho.rom import DecoderROM, EncoderROM
from biortho.training import Recipe, train

DOUBLE = {"seed": 1, "dtype": torch.float64}
X0 = torch.tensor([[0.3, -0.2, 0.5], [-0.4, 0.1, 0.2]], dtype=torch.float64)
both_roms = pytest.mark.parametrize("kind", [EncoderROM, DecoderROM])


class Driven(System):
    def f(self, x, u):
        return x.roll(1, -1).sin() * (1 + u) - x

    def g(self, x):
        return x[..., :1] * x[..., 2:]


def signal(t):
    return math.cos(2 * t)


@pytest.mark.parametrize("model", [ProjAE([3, 3, 2], **DOUBLE), StandAE([3, 3, 2], **DOUBLE)])
def test_velocities_match_explicit_jacobians(model):
    z, u = X0[:, :2], X0[:, 2:]
    by_encoder, by_decoder = (kind(model, Driven()).rhs(z, u) for kind in (EncoderROM, DecoderROM))
    for k in range(len(z)):
        x = model.decode(z[k]).detach()
        f = Driven().f(x, u[k])
        torch.testing.assert_close(by_encoder[k], jacobian(model.encode, x) @ f)
        np.testing.assert_allclose(
            by_decoder[k].detach(), np.linalg.lstsq(jacobian(model.decode, z[k]), f)[0]
        )


@both_roms
def test_without_reduction_the_forecast_is_the_system(kind):
    true = simulate(Driven(), X0, 0.02, 50, u=signal)
    forecast = kind(ProjAE([3, 3, 3], **DOUBLE), Driven()).forecast(X0, 0.02, 50, u=signal)
    torch.testing.assert_close(forecast.x, true.x, atol=1e-6, rtol=0)
    torch.testing.assert_close(forecast.y, true.x[..., :1] * true.x[..., 2:], atol=1e-6, rtol=0)
    assert not forecast.blew_up.any()


@both_roms
def test_linear_models_give_petrov_galerkin_and_galerkin(kind):
    system = LinearSystem([[-1, 0, 3], [0, -2, 3], [0, 0, -5]], [1, 2, 3], [1, 1, 1])
    phi = torch.tensor([[1, 0], [0, 1], [0.5, 0.2]], dtype=torch.float64)
    psi = torch.eye(3, 2, dtype=torch.float64)
    test_basis = psi if kind is EncoderROM else torch.linalg.pinv(phi).T
    reduced = system.projected(phi, test_basis)
    expected = simulate(reduced, X0 @ psi, 0.1, 10, u=signal)
    forecast = kind(LinearProjection.from_pair(phi, psi), system).forecast(X0, 0.1, 10, u=signal)
    torch.testing.assert_close(forecast.z, expected.x)
    torch.testing.assert_close(forecast.y, reduced.g(expected.x))


@both_roms
def test_scipy_integrates_the_same_rom(kind):
    rom = kind(ProjAE([3, 3, 2], **DOUBLE), Driven())
    z = rom.forecast(X0[0], 0.02, 50, u=signal).z[0]
    solution = solve_ivp(rom.ivp_function(signal), (0, 1), z[0], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(solution.y[:, -1], z[-1], atol=1e-6)


@both_roms
def test_each_trajectory_uses_its_own_parameters(kind):
    model = ProjAE([3, 3, 2], parameter_size=1, **DOUBLE)
    for slope in model.bias_slopes:
        torch.nn.init.constant_(slope, 0.3)
    q = [[0.0], [1.0]]
    together = kind(model, Driven(), q).forecast(X0, 0.1, 4, u=[0.5]).x
    alone = [kind(model, Driven(), row).forecast(X0, 0.1, 4, u=[0.5]).x for row in q]
    torch.testing.assert_close(together, torch.stack([alone[0][0], alone[1][1]]))
    assert not torch.allclose(*alone)


@both_roms
def test_a_blow_up_stays_in_its_own_trajectory(kind):
    class Square(System):
        def f(self, x, u):
            return x**2

    one = torch.ones(1, 1, dtype=torch.float64)
    forecast = kind(LinearProjection.from_pair(one, one), Square()).forecast([[1], [-1]], 0.05, 40)
    assert forecast.blew_up.tolist() == [True, False]
    assert forecast.x[0, :20].isfinite().all()  # 1 / (1 - t) lasts until t = 1.
    assert forecast.x[0, 23:].isnan().all()
    torch.testing.assert_close(forecast.x[1, :, 0], -1 / (1 + forecast.t), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["rvp", "gap"])
def test_inputs_and_outputs_decide_what_a_loss_keeps(name):
    # The third state has nearly all the energy, and no effect on the output.
    system = LinearSystem([[-1, 2, 0], [0, -2, 0], [0, 0, -0.5]], [0, 1, 30], [1, 0, 0])
    starts = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1]], dtype=torch.float64)
    loss = RVPLoss(system) if name == "rvp" else GAPLoss(system, horizon=10, draws=20)
    samples = loss.samples(simulate(system, starts, 0.1, 30, u=signal))
    recipe = Recipe(optimizer="lbfgs", steps=100, warmup=0)
    model = train(LinearProjection(3, 2, **DOUBLE), loss, samples, samples, recipe).model
    true = system.g(simulate(system, X0, 0.1, 30, u=math.sin).x)
    forecast = EncoderROM(model, system).forecast(X0, 0.1, 30, u=math.sin)
    assert (forecast.y - true).norm() < 1e-3 * true.norm()


def test_bad_input_is_named():
    rom = EncoderROM(ProjAE([3, 2], **DOUBLE), Driven())
    with pytest.raises(InputError, match=r"shape \(..., 3\)"):
        rom.forecast([1, 2], 0.1, 5, u=[0])
    with pytest.raises(InputError, match="u = None"):
        rom.forecast(X0, 0.1, 5)
    with pytest.raises(InputError, match="bound must be positive"):
        rom.forecast(X0, 0.1, 5, u=[0], bound=0)
    rom = EncoderROM(ProjAE([3, 2], parameter_size=1, **DOUBLE), Driven(), q=[[0], [1], [2]])
    with pytest.raises(InputError, match="one row for each of the 2 starts"):
        rom.forecast(X0, 0.1, 5, u=[0])
