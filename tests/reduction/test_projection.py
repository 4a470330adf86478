"""`reduce` with a system."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import biortho
from biortho import InputError
from biortho.dynamics import GinzburgLandau, LinearSystem, System, ThreeStateToy, simulate
from biortho.models import LinearProjection
from biortho.reduction.equations.full_model import matched
from biortho.reduction.equations.starts import Starts
from biortho.reduction.task import checked_task
from biortho.rom import EncoderROM, SteppedROM, balanced_truncation, pod
from biortho.training import Execution

QUIET = Execution()


class OwnToy(System):
    """Other coefficients, no polynomial, and an equilibrium away from zero."""

    rest = torch.tensor([0.3, -0.2, 0.1], dtype=torch.float64)

    def f(self, x, u):
        a, b, c = (x - self.rest).unbind(-1)
        rate = torch.stack([-1.2 * a + 16 * a * c, -2.5 * b + 18 * b * c, -6 * c], -1)
        return rate if u is None else rate + u

    def g(self, x):
        return (x - self.rest).sum(-1, keepdim=True)


class Pendulum(System):
    def f(self, x, u):
        angle, speed, force = x.unbind(-1)
        return torch.stack([speed, u[..., 0] - force - 0.5 * speed, 5 * (angle.sin() - force)], -1)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr("biortho.reduction.equations.trainer._MOST_ITERATIONS", 12)
    monkeypatch.setattr("biortho.reduction.equations.route._ENOUGH", 12)


def impulses(sizes):
    return simulate(OwnToy(), OwnToy.rest + torch.tensor(sizes)[:, None], 0.5, 10, substeps=40)


def error(rom, truth):
    y, forecast = rom.system.g(truth.x), rom.forecast(truth.x[:, 0], truth.dt, truth.steps, truth.u)
    return float(((forecast.y - y).square().sum((1, 2)) / y.square().sum((1, 2))).mean())


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_a_users_own_system_from_coarse_samples(capsys, tmp_path):
    validation = impulses([0.3, 0.8])
    result = biortho.reduce(impulses([0.5, 1.0]), 2, system=OwnToy(), validation=validation)
    printed = capsys.readouterr()
    assert [c.name for c in result.candidates[:3]] == ["POD", "CoBRAS", "balanced"]
    assert all(c.name in printed.out for c in result.candidates) and "linear pair" in printed.err
    assert f"{result.chosen.name} won" in printed.out and "inexact" not in printed.out
    assert error(result.rom, validation) == pytest.approx(result.chosen.validation_error, rel=1e-6)
    assert result.chosen.validation_error < min(c.validation_error for c in result.candidates[:3])
    assert error(result.rom, impulses(np.linspace(0.02, 1, 9))) < 2e-3

    # The model has not fitted RK4's error, and its ROM takes inputs that the data lacked.
    biortho.save(result.model, tmp_path / "model.safetensors")
    plain = EncoderROM(biortho.load(tmp_path / "model.safetensors"), OwnToy())
    forced = result.rom.forecast(OwnToy.rest, dt=0.7, steps=3, u=lambda t: [0.2 * math.sin(t)])
    field, start = plain.ivp_function(lambda t: [0.2 * math.sin(t)]), forced.z[0, 0]
    exact = solve_ivp(field, (0, 2.1), start, t_eval=[0, 0.7, 1.4, 2.1], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(forced.z[0], exact.y.T, atol=1e-5)


def test_any_other_f_takes_torch_with_arrays_of_unequal_length(monkeypatch):
    monkeypatch.setattr("biortho.reduction.equations.trainer._MOST_ITERATIONS", 3)
    truth = simulate(Pendulum(), 2 * random(6, 3) - 1, 0.2, 8, u=random(6, 1, 1), substeps=4)
    x, u = ([part[: 9 - k % 2].numpy() for k, part in enumerate(whole)] for whole in (truth.x, truth.u))
    result = biortho.reduce(x, 2, system=Pendulum(), dt=0.2, u=u, validation=truth, execution=QUIET)
    assert result.chosen.iterations and result.model.constraint_error() < 1e-10
    assert error(result.rom, truth) < error(SteppedROM(pod(truth.x, 2), Pendulum(), 0.05), truth)


def test_ginzburg_landau_starts_from_balanced_truncation_and_beats_it():
    system = GinzburgLandau(64, growth=0.26)
    training, validation = (
        system.impulse_responses(a, 1.0, 60) for a in ([0.9, 0.9j, 0.2j, 0.2], [0.3 - 0.5j])
    )
    result = biortho.reduce(training, 4, system=system, validation=validation, execution=QUIET)
    rival = error(SteppedROM(balanced_truncation(system.linearization(), 4), system, 0.1), validation)
    assert result.candidates[2].validation_error == pytest.approx(rival, rel=0.2)
    assert error(result.rom, validation) < rival / 1.2


def test_refining_half_the_mesh_changes_no_weighted_error():
    a = torch.diag(torch.tensor([-1.0, -2, -3, -4])).double() + random(4, 4).triu(1)
    copies = torch.eye(4).double()[[0, 1, 2, 2, 3, 3]]
    found = []
    for lift, weights in ((torch.eye(4).double(), None), (copies, [1, 1, 0.5, 0.5, 0.5, 0.5])):
        merge = torch.linalg.pinv(lift)
        system = LinearSystem(lift @ a @ merge + lift @ merge - torch.eye(len(lift)))
        truth = simulate(system, random(5, 4) @ lift.T, 0.1, 10)
        result = biortho.reduce(truth, 2, system=system, weights=weights, execution=QUIET)
        found.append([result.candidates[k].validation_error for k in (0, 2)])
    assert found[1] == pytest.approx(found[0], rel=1e-3)


def test_a_start_that_blows_up_is_trained_on_growing_windows(monkeypatch):
    # The first two entries alone are unstable.
    monkeypatch.setattr(Starts, "pod", lambda self: self._space(np.eye(3), np.eye(3)))
    system = LinearSystem([[1.0, 0, -2], [0, -1, 0], [2, 0, -3]])
    truth = simulate(system, random(4, 3), 0.2, 100)
    result = biortho.reduce(truth, 2, system=system, simulations=0, execution=QUIET)
    errors = {candidate.name: candidate.validation_error for candidate in result.candidates}
    assert errors["POD"] == math.inf and errors["linear pair from POD"] < 10


def test_a_stiff_system_and_noisy_data():
    system = LinearSystem([[-0.3, 1, 1], [-1, -0.3, 0], [400, 0, -2000]])
    truth = simulate(system, random(4, 3), 0.1, 10, substeps=100)
    noisy = replace(truth, x=truth.x + 0.02 * (random(4, 11, 3) - 0.5))
    result = biortho.reduce(noisy, 2, system=system, execution=QUIET)
    assert "noisy" in result.notes[0] and result.rom.max_step > 0.01
    assert error(result.rom, truth) < 0.1


def test_noise_that_the_dynamics_amplifies_is_no_mismatch():
    truth = ThreeStateToy().impulse_responses([0.6, 0.8, 1.0])
    noisy = replace(truth, x=truth.x + 0.1 * (random(3, 11, 3) - 0.5))
    assert "noisy" in matched(ThreeStateToy(), checked_task(noisy, 2).trajectories, 0.5, None).notes[0]


def test_bad_input_is_named():
    system = ThreeStateToy()
    good = system.impulse_responses([0.3, 0.6, 1.0])
    x, gap = good.x.numpy(), good.x.clone()
    gap[1, 4, 2] = math.nan
    for data, options, words in [
        ([x[0], x[1, :, :2]], {"dt": 0.5}, "trajectory 1"),
        (good, {"validation": replace(good, x=good.x[..., :2])}, "sizes are unequal"),
        (good, {"validation": replace(good, t=2 * good.t)}, "steps are unequal"),
        (replace(good, t=good.t**1.1), {}, "uneven"),
        (replace(good, x=gap), {}, "trajectory 1 contains NaN"),
        (gap.numpy(), {"dt": 0.5}, "NaN"),
        (x, {}, "dt="),
        (x, {"dt": 0.5, "u": np.ones((3, 5, 1))}, "u of trajectory 0"),
        (x[:1], {"dt": 0.5}, "too few trajectories"),
        (x, {"dt": 0.25}, "does not match the data"),
        (good, {"system": ThreeStateToy(18.0)}, "does not match the data"),
        (good, {"system": GinzburgLandau(8)}, "does not match the data"),
        (good, {"latent": 4}, "3 entries"),
        (good, {"latent": 1.5}, "whole number"),
        (good, {"rows": 1}, "rows must be from 2"),
        (good, {"rows": 2.0}, "rows must be a whole number"),
        (good, {"rows": [0, 7]}, "rows"),
        (good, {"rows": 2, "system": None}, "rows= needs the equations"),
        (good, {"simulations": -1}, "simulations must be"),
        (good, {"dynamics": "network"}, "With system=, dynamics must be"),
    ]:
        with pytest.raises(InputError, match=words):
            biortho.reduce(data, **{"latent": 2, "system": system, "execution": QUIET} | options)


RANK = """
import sys, torch, biortho
from biortho.dynamics import ThreeStateToy
from biortho.reduction import ForecastError
from biortho.reduction.equations import route, trainer
from biortho.training import Execution

trainer._MOST_ITERATIONS, route._ENOUGH = 3, 0
torch.distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=int(sys.argv[1]), world_size=2)
system = ThreeStateToy()
data = system.impulse_responses([0.2, 0.5, 0.7, 1.0])
shared, alone = (biortho.reduce(data, 2, system=system, execution=e) for e in (None, Execution()))
assert abs(shared.chosen.validation_error / alone.chosen.validation_error - 1) < 1e-4
half, whole = (
    ForecastError(system, data, substeps=32, execution=Execution(distribute=d)) for d in ("data", None)
)
assert len(half.residuals(alone.model)) < 0.6 * len(whole.residuals(alone.model))
torch.testing.assert_close(half.normal_equations(alone.model), whole.normal_equations(alone.model))
torch.distributed.destroy_process_group()
"""


def test_two_ranks_share_the_trajectories(tmp_path):
    commands = ([sys.executable, "-c", RANK, str(rank), str(tmp_path / "group")] for rank in range(2))
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        printed = [rank.communicate(timeout=300)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert "won" in printed[0] and not printed[1]


def test_the_rom_shortens_its_step_for_a_stiffer_start():
    class Saturating(System):
        def f(self, x, u):
            return -(x**3)

    first = torch.eye(2, 1).double()
    rom = SteppedROM(LinearProjection.from_pair(first, first), Saturating(), max_step=0.25)
    assert rom.forecast([5.0, 0.0], 0.5, 4, substeps=2).blew_up.all()
    assert rom.forecast([5.0, 0.0], 0.5, 4).x[0, -1, 0] == pytest.approx((4 + 1 / 25) ** -0.5, rel=0.05)
