"""`reduce` with a `SparseSystem`, free dynamics, surrogates and sparse encoders."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy.integrate import solve_ivp

import biortho
from biortho import InputError
from biortho.dynamics import GinzburgLandau, SparseSystem, Stencil, System, simulate
from biortho.reduction.equations import plan
from biortho.reduction.equations.curvature import Curvature
from biortho.reduction.equations.free import FreeError, Weights
from biortho.reduction.equations.neighbours import _mixtures
from biortho.reduction.equations.pairs import Pair
from biortho.reduction.equations.rows import PenalizedError
from biortho.reduction.equations.runs import Scheme
from biortho.reduction.equations.trainer import Trainer
from biortho.rom import EncoderROM
from biortho.rom.monomials import Monomials
from biortho.training import Execution

pytestmark = pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")

N, DT, STEPS = 80, 0.05, 24
GRID = np.linspace(0, 1, N)
A = sp.diags_array([260.0, -440, 180], offsets=[-1, 0, 1], shape=(N, N))
B = 6 * np.exp(-100 * (GRID - 0.2) ** 2)
MASS = sp.diags_array(1 + GRID)


def heat(x):
    return 2 * np.sin(3 * x)


class Pointwise(Stencil):
    def neighbours(self, rows):
        return rows[:, None]

    def f(self, values, rows, u):
        return heat(values[:, 0])


def reactor(**options):
    return SparseSystem(A, B, **{"E": MASS, "nonlinear": heat} | options)


def runs(count, seed, system=None):
    size, frequency = np.random.default_rng(seed).uniform(0.3, 1, (2, count, 1))
    return simulate(
        system or reactor(), np.zeros((count, N)), DT, STEPS, lambda t: size * np.sin(6 * frequency * t)
    )


def reduce(data, latent, system, **options):
    return biortho.reduce(
        data, latent, system=system, **{"execution": Execution(), "simulations": 0} | options
    )


def error(rom, truth, g=lambda x: x):
    y, forecast = g(truth.x), rom.forecast(truth.x[:, 0], truth.dt, truth.steps, truth.u)
    return float(((forecast.y - y).square().sum((1, 2)) / y.square().sum((1, 2))).mean())


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr("biortho.reduction.equations.trainer._MOST_ITERATIONS", 4)
    monkeypatch.setattr("biortho.reduction.equations.surrogate.SAMPLES", 600)


@pytest.fixture(scope="module")
def data():
    return runs(6, 0)


def test_a_black_box_gives_a_rom_that_beats_galerkin_and_never_calls_it(data, tmp_path):
    calls, test = [], runs(2, 1)
    system = reactor(nonlinear=lambda x: calls.append(1) or heat(x), stencil=Pointwise())
    result = reduce(data, 2, system, simulations=6)
    errors = {candidate.name: candidate.validation_error for candidate in result.candidates}
    assert errors["POD-DEIM"] == pytest.approx(errors["POD-Galerkin"], rel=0.1)
    assert result.chosen.name == "free dynamics" and error(result.rom, test) < errors["POD-Galerkin"] / 2

    calls.clear()
    biortho.save(result.rom, tmp_path / "rom.safetensors")
    assert error(biortho.load(tmp_path / "rom.safetensors"), test) == pytest.approx(error(result.rom, test))
    z = torch.tensor([[0.3, -0.2]], dtype=torch.float64)
    torch.testing.assert_close(result.rom.encode(result.rom.decode(z)), z)
    assert not calls and result.rom.forecast(np.zeros(N), DT, 3).x.abs().max() < 1e-10


def test_a_surrogate_has_the_projected_dynamics_and_the_outputs(data, tmp_path):
    system = reactor(C=sp.eye_array(N).tocsr()[[40, 60]])
    result = reduce(data, 3, system, dynamics="projected", effort="quick")
    z, u = result.rom.encode(data.x[:, 10]), data.u[:, 10]
    exact = EncoderROM(result.model, system).rhs(z, u)
    assert (result.rom.rhs(z, u) - exact).norm() < 0.01 * exact.norm()
    biortho.save(result.rom, tmp_path / "rom.safetensors")
    assert error(biortho.load(tmp_path / "rom.safetensors"), data, system.g) < 0.01
    assert reduce(data, 3, system, dynamics="projected", effort="quick").candidates == result.candidates


def test_a_large_torch_system_forecasts_without_its_f(data):
    class Dense(System):
        calls, matrix = 0, torch.tensor(A.toarray())

        def f(self, x, u):
            self.calls += 1
            return (x @ self.matrix.T + 2 * (3 * x).sin() + u * torch.tensor(B)) / torch.tensor(1 + GRID)

    system = Dense()
    rom = reduce(data, 3, system, effort="quick").rom
    system.calls = 0
    assert error(rom, data) < 0.02 and not system.calls


def test_the_normal_equations_agree_with_differences(data, monkeypatch):
    found = []
    monkeypatch.setattr(plan.Plan, "_pair", lambda self, *_: found.append(self._begun[0].model))
    reduce(data, 2, reactor(), effort="quick", dynamics="projected")
    trainer, random = found[0].trainer, np.random.default_rng(0)
    space, (phi, psi), pair = trainer.space, found[0].pair.arrays(), trainer.pair_error()
    free = FreeError(trainer.fitted, False, pair.model(found[0].pair), True)
    matrix = trainer.fitted.outputs.matrix
    free.curvature = Curvature(psi, space.test.T @ space.modes, matrix, True, Monomials(2, 0, 2))
    sparse = Trainer(trainer.problem, space.reading(np.arange(5, 80, 10), 1e-2), trainer.coordinates)
    penalized, rows = PenalizedError(sparse), sparse.space.cross @ phi
    penalized.factor, free.penalty = 0.1, 0.1
    pair.scheme = free.scheme = penalized.forecasts.scheme = Scheme(8)

    start, turn = (0.02 * random.normal(size=(2, *phi.shape)) for _ in range(2))
    weights, push = (1e-3 * random.normal(size=free.zero().values.shape) for _ in range(2))
    for objective, module in [
        (pair, lambda t: Pair(space, phi + start[0] + t * turn[0], psi + start[1] + t * turn[1])),
        (penalized, lambda t: Pair(sparse.space, phi + t * turn[0], rows + t * turn[1])),
        (free, lambda t: Weights(weights + t * push)),
    ]:
        before, after = (next(module(t).parameters()).detach().flatten() for t in (-1e-4, 1e-4))
        slope = objective(module(1e-4)) - objective(module(-1e-4))
        assert 2 * objective.normal_equations(module(0))[1] @ (after - before) == pytest.approx(
            slope, rel=3e-3
        )


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_rom_that_stays_stiff_steps_implicitly(backend, tmp_path):
    a = np.array([[-1.0, 1, 0], [0, -1e6, 1], [1, 0, -2e6]])
    system = SparseSystem(a, [0, 1e6, 0], nonlinear=lambda x: -(x**3))
    truth = simulate(
        system, np.outer([1, -0.5, 0.2], [1, 0, 0]), 0.1, 10, lambda t: [[math.sin(3 * t)], [t], [-t]]
    )
    rom = reduce(
        truth, 2, system, effort="quick", dynamics="projected", execution=Execution(backend=backend)
    ).rom
    biortho.save(rom, tmp_path / "rom.safetensors")
    ours = biortho.load(tmp_path / "rom.safetensors").forecast([0.7, 0, 0], 0.1, 10, lambda t: [t**2])
    exact = solve_ivp(
        lambda t, x: a @ x - x**3 + [0, 1e6 * t**2, 0], (0, 1), [0.7, 0, 0], "Radau", ours.t, rtol=1e-7
    )
    assert rom.max_step > 1e-3
    np.testing.assert_allclose(ours.x[0], exact.y.T, atol=2e-3)


def test_decoded_states_keep_a_constraint():
    constraint = np.random.default_rng(0).normal(size=(5, N))
    system = reactor(constraint=constraint)
    result = reduce(runs(4, 0, system), 2, system, effort="quick")
    x = result.rom.decode(np.random.default_rng(0).normal(size=(5, 2)))
    assert np.abs(x @ constraint.T).max() < 1e-7 * np.abs(x).max()


def test_a_first_order_solver_with_held_inputs_is_recognized():
    u = np.random.default_rng(0).normal(size=(4, STEPS + 1, 1))
    inverse, x = scipy.linalg.inv((MASS - DT * A).toarray()), [np.zeros((4, N))]
    for k in range(STEPS):
        x.append((x[-1] @ MASS + DT * (heat(x[-1]) + u[:, k] * B)) @ inverse.T)
    options = {"dt": DT, "u": u, "effort": "quick", "dynamics": "projected"}
    result = reduce(np.stack(x, 1), 4, reactor(), **options)
    assert result.rom.held and not any("inexact" in note for note in result.notes)
    with pytest.raises(InputError, match="does not match the data"):
        reduce(np.stack(x, 1), 4, SparseSystem(A, 2 * B, E=MASS, nonlinear=heat), **options)
    with pytest.raises(InputError, match="stencil does not match"):
        reduce(np.stack(x, 1), 4, reactor(nonlinear=np.sin, stencil=Pointwise()), **options)


def test_a_time_limit_leaves_the_first_model_and_no_simulations(data):
    result = reduce(data, 2, reactor(), time_limit=1e-3, simulations=20)
    assert [candidate.name for candidate in result.candidates] == ["POD-Galerkin"]
    assert "0 simulated" in result.notes[-2] and "time limit" in result.notes[-1]


def test_large_starts_are_simulated_in_the_directions_of_small_ones():
    given = np.array([1, 0.9j, -0.1, -0.2j, 0.3 + 0.3j])
    weights, factors = _mixtures(np.c_[given.real, given.imag], 40, 0.0, np.random.default_rng(0))
    starts = factors * (weights @ given)
    phases = np.sort(np.angle(starts[np.abs(starts) > 0.7]))
    assert np.diff(np.r_[phases, phases[0] + 2 * np.pi]).max() < 1 and np.abs(starts).max() < 1.5


def test_the_penaltys_rows_beat_those_of_pod_and_are_all_that_is_read(monkeypatch):
    monkeypatch.setattr("biortho.reduction.equations.trainer._MOST_ITERATIONS", 15)
    system = GinzburgLandau(64, growth=0.26)
    truth = system.impulse_responses([0.9, 0.9j, -0.5 - 0.5j, 0.2j, 0.3 - 0.5j], 1.0, 40)
    result = reduce(truth, 4, system, rows=8)
    errors = {name: error(rom, truth, system.g) for name, rom in result.choices.items()}
    assert errors["R₁,₂"] < errors["Q-DEIM on POD modes"] and len(result.rows) == 8
    changed = torch.ones_like(truth.x[:, 0]).index_copy(
        1, torch.tensor(result.rows), truth.x[:, 0, result.rows]
    )
    torch.testing.assert_close(result.rom.encode(changed), result.rom.encode(truth.x[:, 0]))
    given = reduce(truth, 4, system, rows=result.rows[::-1], effort="quick")
    assert given.rows.tolist() == result.rows.tolist()


@pytest.mark.parametrize("latent", [1, 3])
def test_a_term_that_refuses_far_states_and_a_state_with_no_room_to_bend(latent):
    def table(x):
        if np.abs(x).max() > 1.1:
            raise ValueError("beyond the table")
        return np.sin(x[::-1]) / 2

    system = SparseSystem(-np.diag([1.0, 2, 3]), nonlinear=table)
    truth = simulate(system, np.random.default_rng(0).uniform(-1, 1, (5, 3)), 0.1, 8)
    result = reduce(truth, latent, system, simulations=9)
    assert not any("dropped" in candidate.note for candidate in result.candidates)
    assert result.chosen.validation_error < (1e-6 if latent == 3 else 1)


def test_rows_at_which_nothing_moves_are_named():
    system = SparseSystem(-np.diag([1.0, 2, 3, 4]))
    truth = simulate(system, np.random.default_rng(0).normal(size=(4, 4)) * [1, 1, 1, 0], 0.1, 8)
    with pytest.raises(InputError, match="hardly varies at these rows"):
        reduce(truth, 2, system, rows=[0, 3], effort="quick")
