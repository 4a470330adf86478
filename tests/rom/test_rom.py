"""What every kind of ROM does alike."""

import _thread
import copy
import json
import pickle
import threading
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import biortho
from biortho import InputError, container
from biortho.data.clock import Clock
from biortho.data.objects import as_snapshots
from biortho.dynamics import Burgers, LinearSystem, simulate
from biortho.models import LinearProjection, ProjAE, close
from biortho.rom import ROM, EncoderROM, ExtrapolationWarning, SteppedROM, SurrogateROM, TensorROM
from biortho.rom.dynamics import Dynamics

pytestmark = pytest.mark.filterwarnings("error::biortho.rom.ExtrapolationWarning")
A, B = np.array([[-0.3, 1.0], [-1.0, -0.3]]), np.array([[0.0], [1.0]])
EYE = torch.eye(2, dtype=torch.float64)
FIXTURES = Path(__file__).parents[1] / "fixtures" / "rom-format-2"


def linear_rom():
    return SteppedROM(LinearProjection.from_pair(EYE, EYE), LinearSystem(A, B[:, 0], [1, 0]), 0.01)


def test_step_forecast_and_scipy_agree(case):
    rom, z, drives = case
    forecast = rom.forecast(z0=z, dt=0.01, steps=5, **drives)
    from_state = rom.forecast(rom.decode(z, drives.get("q")), 0.01, 5, **drives)
    assert_allclose(from_state.z, forecast.z, atol=1e-12)
    assert_allclose(rom.step(z, 0.01, **drives), forecast.z[0, 1], atol=1e-14)
    assert_allclose(rom.output(z, **drives), forecast.y[0, 0], atol=1e-12)
    solution = solve_ivp(rom.ivp_function(lambda t: drives["u"], drives.get("q")), (0, 0.05), z, rtol=1e-9)
    assert_allclose(solution.y[:, -1], forecast.z[0, -1], atol=1e-5)


def test_gradients_match_differences_of_the_compiled_path(case):
    rom, z, drives = case
    given = {"z": z, **drives}
    calls = (
        rom.rhs,
        lambda z, **drives: rom.step(z, 0.02, **drives),
        lambda z, **drives: rom.forecast(z0=z, dt=0.02, steps=2, **drives).y,
    )
    for call in calls:
        for name, value in given.items():
            leaf, change = torch.tensor(value, requires_grad=True), 1e-5 * np.linspace(1, 2, len(value))
            result = call(**given | {name: leaf})
            assert_allclose(result.detach(), call(**given), atol=1e-10)
            ahead, behind = (float(call(**given | {name: value + side * change}).sum()) for side in (1, -1))
            slope = torch.autograd.grad(result.sum(), leaf)[0].numpy() @ change
            assert slope == pytest.approx((ahead - behind) / 2, rel=1e-4, abs=1e-11)


def test_torch_func_and_input_functions_carry_gradients(learned):
    z, gain = torch.tensor([0.2, -0.1], dtype=float), torch.tensor(0.5, dtype=float, requires_grad=True)

    def step(z):
        return learned.step(z, 0.1, [10.0], [2.0])

    torch.testing.assert_close(torch.func.jacfwd(step)(z), torch.autograd.functional.jacobian(step, z))

    def end(gain):
        return learned.forecast(z0=z, steps=2, u=lambda t: [10 + gain * t], q=2.0).x[0, -1]

    assert torch.autograd.gradcheck(end, gain)


def test_it_is_saved_whole(case, tmp_path):
    (rom, z, drives), path = case, tmp_path / "rom"
    rom = copy.copy(rom)
    rom.held, rom.clock = True, Clock.parse("days since 2000-01-01")
    biortho.save(rom, path)
    if type(rom) is EncoderROM:
        with pytest.raises(InputError, match=r"calls Ring\.f"):
            biortho.load(path)
    loaded = biortho.load(path, rom.system if type(rom) is EncoderROM else None)
    assert (loaded.held, loaded.clock, loaded.max_step) == (True, rom.clock, rom.max_step)
    before, after = (each.forecast(z0=z, dt=0.02, steps=3, **drives) for each in (rom, loaded))
    assert_allclose(after.x, before.x, atol=1e-13)
    assert_allclose(after.y, before.y, atol=1e-13)
    biortho.save(loaded, path)


def test_outputs_that_leave_torch_need_the_system(tmp_path):
    class Outside(Burgers):
        def g(self, x):
            return torch.from_numpy(np.sort(x.numpy()))

    rom = TensorROM(ProjAE([8, 2], seed=0), Outside(8))
    biortho.save(rom, tmp_path / "rom")
    with pytest.raises(InputError, match=r"calls Outside\.g"):
        biortho.load(tmp_path / "rom")
    assert_allclose(biortho.load(tmp_path / "rom", Outside(8)).output([0.3, 0.1]), rom.output([0.3, 0.1]))


def test_a_used_rom_can_be_copied(learned):
    after = learned.step([0.1, 0.2], u=10, q=2)
    for other in (pickle.loads(pickle.dumps(learned)), replace(learned, drive_names=())):
        assert_allclose(other.step([0.1, 0.2], u=10, q=2), after)


def test_held_inputs_give_the_exact_sampled_system():
    rom, u = linear_rom(), np.random.default_rng(0).standard_normal((6, 1))
    transition, expected = expm(0.5 * np.block([[A, B], [np.zeros(3)]]))[:2], [np.zeros(2)]
    for value in u:
        expected.append(transition @ np.r_[expected[-1], value])
    assert_allclose(rom.forecast([0, 0], 0.5, 6, u, held=True).x[0], expected, atol=1e-9)
    joined = simulate(rom.system, [0, 0], 0.5, 5, u, substeps=50).x
    assert_allclose(rom.forecast([0, 0], 0.5, 5, u).x, joined, atol=1e-12)
    rom.held = True
    assert_allclose(rom.forecast([0, 0], 0.5, 6, u).x[0], expected, atol=1e-9)


def test_an_input_function_is_read_between_the_samples(learned, monkeypatch):
    monkeypatch.setattr("biortho.rom.stepping._PIECE_STEPS", 7)
    pulses = lambda t: [10 + np.sin(2 * np.pi * t) ** 2]  # noqa: E731
    exact = solve_ivp(
        learned.ivp_function(pulses, [2]), (0, 2), [0, 0], t_eval=[0, 1, 2], rtol=1e-10, atol=1e-12
    )
    assert_allclose(learned.forecast(z0=[0, 0], dt=1, steps=2, u=pulses, q=[2]).z[0], exact.y.T, atol=1e-4)
    assert_allclose(learned.step([0, 0], 1, pulses, [2]), exact.y[:, 1], atol=1e-4)


def test_labels_are_matched_by_name(learned):
    x, names = learned.decode([[0.1, 0.2], [0.3, 0.0], [0, 0]], [2]), list("abcdefgh")
    frame, u = pd.DataFrame(x, columns=names), pd.DataFrame({"other": 0, "heat": [10, 10.5, 11]})
    learned.model.layout, learned.clock = as_snapshots(frame).layout, Clock("minutes")
    expected = learned.forecast(x[1], 0.5, 2, u[["heat"]].to_numpy(), q=[2]).x
    mixed = frame[names[::-1]]
    for start in (mixed.iloc[1], mixed.iloc[[1]], xr.DataArray(mixed.iloc[1]), mixed.iloc[1].to_dict()):
        assert_allclose(learned.forecast(start, timedelta(seconds=30), 2, u, q={"rate": 2}).x, expected)
    with pytest.raises(InputError, match="u lacks 'heat'"):
        learned.forecast(x[1], 0.5, 2, u[["other"]], q=[2])

    field = xr.DataArray(x.reshape(3, 2, 4), {"time": [0.0, 1, 2], "y": [0.0, 1], "x": np.arange(4.0)})
    learned.model.layout = as_snapshots(field).layout
    assert_allclose(learned.encode(field[1].T[::-1], [2]), [0.3, 0], atol=1e-12)
    assert_allclose(learned.encode(field.transpose("x", "time", "y"), [2]), learned.encode(x, [2]))


def test_a_rom_with_equations_warns_once_it_knows_its_data():
    rom = linear_rom()
    rom.calibrate(simulate(rom.system, [[1, 0], [0, 1]], 0.1, 100, u=np.sin))
    assert not rom.forecast([1, 0], steps=20, u=np.sin).left_region.any()
    with pytest.warns(ExtrapolationWarning, match="far from all"):
        rom.forecast([9, 0], steps=5, u=[0])


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"dt": 1e12}, "would not end soon"),
        ({"steps": 10**13}, "of memory"),
        ({"dt": np.nan}, "dt must be positive"),
        ({"x0": np.zeros(8)}, "one of the two"),
        ({"u": lambda t: [10] * (1 + (t > 0))}, "must always have shape"),
        ({"u": [np.nan]}, "NaN"),
    ],
)
def test_an_impossible_forecast_is_refused(learned, options, told):
    with pytest.raises(InputError, match=told):
        learned.forecast(**{"z0": [0, 0], "u": [10], "q": [2]} | options)


def test_ctrl_c_ends_a_long_forecast(learned, ctrl_c):
    learned.step([0, 0], u=10, q=2)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
        learned.forecast(z0=[0, 0], dt=4e7, steps=1, u=[10], q=[2])


@dataclass(eq=False)
class Sampled(Dynamics):
    inputs, period = 1, 0.5

    def field(self, q):
        return lambda z, u: z @ torch.tensor(A).T / 2 + u


def test_a_map_moves_in_whole_periods():
    rom = ROM(LinearProjection.from_pair(EYE, EYE), Sampled())
    assert_allclose(rom.step([1.0, 0], 1.0, [0]), np.linalg.matrix_power(A / 2, 2)[:, 0])
    assert_allclose(rom.forecast([0, 0], steps=1, u=[[3], [7]]).x[0, 1], 3)
    with pytest.raises(InputError, match=r"in steps of 0\.5"):
        rom.step([1.0, 0], 0.7, [0])


def test_a_kernel_term_is_kept_or_its_loss_is_told():
    t = np.linspace(0, 1, 40)[:, None]
    x = np.sin((1 + t) * np.linspace(0, 3, 8))
    model, system = close(ProjAE([8, 1], seed=0, dtype=torch.float64), x), Burgers(8)
    z = model.encode(x[5:8]).detach()
    exact = EncoderROM(model, system).step(z, 1e-4)
    assert_allclose(SteppedROM(model, system, 1.0).step(z, 1e-4), exact)
    assert_allclose(SurrogateROM(model, system, x, tolerance=1e-2).step(z, 1e-4), exact, atol=1e-4)
    with pytest.warns(UserWarning, match="kernel term"):
        TensorROM(model, system)


@pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")
@pytest.mark.parametrize("kind", ["learned", "stepped", "spline", "encoder"])
def test_format_2_still_forecasts(kind, ring):
    rom = biortho.load(FIXTURES / f"{kind}.safetensors", ring if kind == "encoder" else None)
    drives = {"u": [10.0], "q": [2.0]} if kind == "learned" else {"u": [0.2]}
    expected = json.loads((FIXTURES / "outputs.json").read_text())[kind]
    assert_allclose(rom.forecast(z0=[0.2, -0.1], dt=0.1, steps=3, **drives).y[0, -1], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("inputs", 0),
        ("rows", {"part": "array", "values": torch.tensor([-1])}),
        ("max_step", 0.0),
        ("chain", {"part": "unheard of"}),
    ],
)
def test_a_damaged_file_of_format_2_is_refused(key, value, tmp_path):
    content = container.read(FIXTURES / "stepped.safetensors", "learned model", 2)
    content["rom"]["dynamics"][key] = value
    (tmp_path / "rom").write_bytes(container.pack(content, "learned model", 2))
    with pytest.raises(InputError, match="is damaged"):
        biortho.load(tmp_path / "rom")
