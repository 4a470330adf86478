"""`reduce` without equations, on systems whose answers are known in closed form."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import biortho
from biortho import InputError, container
from biortho.dynamics import Trajectories
from biortho.io import rom_files
from biortho.reduction.learned.standings import UNSTABLE
from biortho.rom import ExtrapolationWarning
from biortho.training import Execution

DT, GROWTH, FREQUENCY, SHEAR = 0.4, 0.1, 1.0, 0.2
MIXING = np.random.default_rng(0).standard_normal((5, 12))
FIXTURE = Path(__file__).parents[1] / "fixtures" / "learned-format-1.safetensors"
pytestmark = pytest.mark.filterwarnings("error::biortho.rom.ExtrapolationWarning", "error::RuntimeWarning")


def spiral(start, length, dt=DT):
    """The Stuart-Landau oscillator, with a shift mode larger than itself, a harmonic, and an offset."""
    t = dt * np.arange(length)
    scale = 1 + abs(start) ** 2 * np.expm1(2 * GROWTH * t)
    a = start * np.exp((GROWTH + 1j * FREQUENCY) * t) * scale ** (-0.5 + 0.5j * SHEAR / GROWTH)
    return 5 + np.c_[a.real, a.imag, 2 * abs(a) ** 2, 0.3 * (a * a).real, 0.3 * (a * a).imag] @ MIXING


def reduce(data, latent=2, dt=DT, **options):
    return biortho.reduce(data, latent, dt=dt, execution=Execution(), **options)


def error(rom, truth, dt=DT, **drives):
    states = rom.forecast(truth[0], dt, len(truth) - 1, **drives).x[0].numpy()
    return np.linalg.norm(states - truth) / np.linalg.norm(truth - truth.mean(0))


@pytest.fixture(scope="module")
def single():
    return reduce(spiral(1e-3, 300))


@pytest.fixture(scope="module")
def driven():
    """Relaxation at a rate that depends on a parameter, under an input far from zero."""
    t = 0.1 * np.arange(60)

    def run(rate, start, pace):
        z = solve_ivp(lambda t, z: np.sin(pace * t) - rate * z, t[[0, -1]], [start], t_eval=t, rtol=1e-9).y[0]
        return np.c_[z, z * z, rate * z], 100 + np.sin(pace * t)[:, None], [rate]

    cases = np.random.default_rng(0).uniform([1, -1, 1], [2, 1, 2], (8, 3))
    x, u, q = zip(*(run(*case) for case in cases), strict=True)
    return reduce(list(x), 1, 0.1, u=list(u), q=np.array(q), dynamics="polynomial"), run(1.5, 0.3, 1.4)


def test_one_spiral_forecasts_another_over_dozens_of_periods(single):
    assert error(single.rom, spiral(2e-3j, 700)) < 0.01
    assert error(single.rom, spiral(2e-3j, 100, 1.7), dt=1.7) < 0.01


def test_the_growth_rate_and_frequency_at_the_equilibrium_are_right(single):
    rest, step = single.model.encode(spiral(0, 1)).detach(), 1e-6 * torch.eye(2, dtype=float)
    jacobian = (single.rom.rhs(rest + step) - single.rom.rhs(rest - step)) / 2e-6
    assert max(np.linalg.eigvals(jacobian), key=np.imag) == pytest.approx(GROWTH + 1j * FREQUENCY, abs=3e-4)


def test_the_model_is_a_projection_with_the_right_tangents(single):
    model, generator = single.model, torch.Generator().manual_seed(0)
    z, w = 0.5 * torch.randn(2, 7, 2, dtype=float, generator=generator)
    torch.testing.assert_close(model.encode(model.decode(z)), z, atol=1e-10, rtol=0)
    assert model.constraint_error() < 1e-12
    torch.testing.assert_close(model.decode_tangent(z, w), torch.autograd.functional.jvp(model.decode, z, w))


def test_the_table_has_each_kind_and_the_end_is_held_out(single):
    names = " ".join(candidate.name for candidate in single.candidates)
    assert all(kind in names for kind in ("operator inference of degree 3", "normal form"))
    (training,), (held,) = single.training, single.held_out
    assert torch.equal(torch.cat([training.x, held.x], dim=1)[0], torch.tensor(spiral(1e-3, 300)))
    assert "trained on all the data" in str(single)


def test_a_limit_cycle_that_only_the_end_shows_is_learned():
    assert error(reduce(spiral(1e-3, 215), dynamics="polynomial").rom, spiral(-2e-3, 500)) < 0.03


def test_four_samples_a_period_are_enough():
    assert error(reduce(spiral(1e-3, 100, 1.5), dt=1.5).rom, spiral(-2e-3, 130, 1.5), dt=1.5) < 0.01


def test_noise_that_hides_the_starts_does_not_bias_the_model():
    generator = np.random.default_rng(0)
    runs = [spiral(start, length) for start, length in ((3e-3, 260), (-2e-3j, 300), (0.01, 190))]
    result = reduce([x + 0.01 * generator.standard_normal(x.shape) for x in runs], dynamics="polynomial")
    assert error(result.rom, spiral(0.1j, 400)) < 0.05
    assert [len(item.t) for item in result.held_out] in ([260], [300], [190])


def test_pure_noise_is_not_called_a_success():
    result = reduce(np.random.default_rng(0).standard_normal((60, 4)))
    assert result.chosen.validation_error > 0.5
    assert "forecasts are poor" in str(result)


def test_inputs_and_parameters(driven):
    result, (x, u, q) = driven
    assert error(result.rom, x, 0.1, u=u, q=q) < 0.01
    for drives, message in (({"u": u}, "1 parameters"), ({"q": q}, "1 inputs")):
        with pytest.raises(InputError, match=message):
            result.rom.forecast(x[0], 0.1, len(x) - 1, **drives)
    with pytest.warns(ExtrapolationWarning, match="out of the trained range"):
        result.rom.forecast(x[0], 0.1, 1, u=[100.0], q=[2.5])


def test_the_printed_equations_are_the_dynamics(driven):
    rom = driven[0].rom
    name, text = rom.equations(15).split(" = ")
    python = re.sub(r"(?<=[\d)]) (?=[z(])", "*", text).replace("^", "**")
    assert name == "dz1/dt"
    assert eval(python, {"z1": 0.3, "u1": 100.4, "q1": 1.2}) == pytest.approx(
        rom.rhs([0.3], [100.4], [1.2]).item()
    )


def test_a_forecast_says_when_it_leaves_the_data(single):
    inside, far = spiral(0.5, 1)[0], spiral(1.3, 1)[0]
    with pytest.warns(ExtrapolationWarning, match="Forecast 1 .* far from all"):
        assert single.rom.forecast([inside, far], DT, 5).left_region.tolist() == [False, True]
    unseen = np.linalg.svd(MIXING)[2][-1]
    with pytest.warns(ExtrapolationWarning, match="unlike any training snapshot"):
        single.rom.forecast(inside + 5 * unseen, DT, 5)


def test_candidates_that_blow_up_are_rejected_and_a_stable_one_remains():
    t = np.linspace(0, 6, 40)[:, None]
    result = reduce([start * np.exp(t) for start in (1.0, -0.7, 0.5)], 1, dynamics="polynomial")
    assert result.candidates[0].note == UNSTABLE
    assert result.candidates[0].validation_error < 1e-6
    assert result.chosen.note == ""
    assert "still growing" in str(result)


@pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")
def test_weights_make_the_result_independent_of_the_mesh_and_validation_is_not_trained_on():
    t = 0.3 * np.arange(40)
    waves = [np.exp((1j - 0.1) * t + phase * 1j) for phase in (0, 1, 2)]
    runs = [np.c_[a.real, a.imag, 0.2 * np.cos(3.3 * t), 0.2 * np.exp(-t), 0 * t] @ MIXING for a in waves]
    columns, volumes = np.r_[0:12, 0:6], np.r_[[0.5] * 6, [1.0] * 6, [0.5] * 6]
    fine = [x[:, columns] for x in runs]
    first = reduce(runs[:2], validation=runs[2:], dynamics="network")
    second = reduce(fine[:2], validation=fine[2:], weights=volumes, dynamics="network")
    assert first.rom is first.validated
    assert "polynomial" not in first.chosen.name
    assert second.candidates[0].validation_error == pytest.approx(
        first.candidates[0].validation_error, rel=1e-3
    )
    states = [r.rom.forecast(x[2][0], DT, 39).x[0] for r, x in ((first, runs), (second, fine))]
    np.testing.assert_allclose(states[1][:, :12], states[0], atol=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((30, 3)), {}, "all the same"),
        (np.outer(np.arange(30.0), [1, 2, 3]), {}, "dimension 1"),
        (spiral(0.1, 10), {}, "at least 20 snapshots"),
        (spiral(0.1, 30), {"dynamics": "quartic"}, "dynamics must be"),
        (
            Trajectories(torch.arange(30.0) ** 1.1, torch.tensor(spiral(0.1, 30))[None]),
            {"dt": None},
            "uneven",
        ),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        reduce(data, **options)


def test_a_saved_rom_and_its_projection_load_whole(driven, tmp_path):
    (result, (x, u, q)), path = driven, tmp_path / "rom.safetensors"
    biortho.save(result.rom, path)
    before, after = (rom.forecast(x[0], 0.1, 59, u, q=q) for rom in (result.rom, biortho.load(path)))
    assert torch.equal(before.x, after.x)
    biortho.save(result.model, path)
    assert torch.equal(biortho.load(path)(x, q), result.model(x, q))


def test_format_1_still_forecasts():
    assert error(biortho.load(FIXTURE), spiral(0.1, 200)) < 0.02


@pytest.mark.parametrize("name", ["outer", "inner", "drive_center", "anchors", "step", "degree"])
def test_a_damaged_file_is_refused(name, tmp_path):
    content = container.read(FIXTURE, rom_files.KIND, 1)
    if name == "degree":
        content["dynamics"]["degree"] = 10**9
    else:
        content["dynamics"]["arrays"][name] = torch.zeros(1, 1)
    (tmp_path / "rom").write_bytes(container.pack(content, rom_files.KIND, 1))
    with pytest.raises(InputError, match="is damaged"):
        biortho.load(tmp_path / "rom")
