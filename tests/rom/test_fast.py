"""The three fast ROMs against the encoder ROM in torch."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from biortho.dynamics import Burgers, Polynomial, Stencil, System
from biortho.errors import InputError
from biortho.models import ProjAE, StandAE
from biortho.rom import EncoderROM, OutsideDomainError, SparseROM, SurrogateROM, TensorROM

N, ROWS = 20, [0, 3, 4, 9, 12, 15, 19]


class Cubic(System):
    """On a ring, with two inputs and two outputs. It does not give its coefficients."""

    def f(self, x, u):
        left, right = x.roll(1, -1), x.roll(-1, -1)
        return left - 2 * x + right - x**3 + left * x * u[..., :1] + u[..., 1:] ** 2 + 0.1

    def g(self, x):
        return torch.stack([x[..., 2], x.square().sum(-1)], -1)


class StatedCubic(Cubic):
    def polynomial(self):
        terms = []
        for i in range(N):
            left, right = (i - 1) % N, (i + 1) % N
            terms += [(i, 1, [left]), (i, -2, [i]), (i, 1, [right]), (i, -1, [i, i, i])]
            terms += [(i, 1, [left, i, N]), (i, 1, [N + 1, N + 1]), (i, 0.1, [])]
        return Polynomial.from_terms(N, 2, terms)


class CubicStencil(Stencil):
    def neighbours(self, rows):
        return (rows[:, None] + [-1, 0, 1]) % N

    def f(self, values, rows, u):
        left, x, right = values.T
        return left - 2 * x + right - x**3 + left * x * u[0] + u[1] ** 2 + 0.1


class Saturating(System):
    def f(self, x, u):
        return x.roll(1, -1).tanh() - 2 * x + (0 if u is None else u)

    def g(self, x):
        return x[..., :1].cos()


def curved_model(method="retraction", widths=(N, 5, 4, 2), rows=ROWS, **options):
    """Oblique, with biases, a centre and a scale, so that no term drops out."""
    generator = torch.Generator().manual_seed(0)
    model = ProjAE(widths, "overparam", rows=rows, seed=0, dtype=torch.float64, **options)
    with torch.no_grad():
        for tensor in (*model.parameters(), model.center, model.scale):
            tensor += 0.1 * torch.randn(tensor.shape, generator=generator, dtype=torch.float64)
    return model.converted(method).requires_grad_(False)


def noise(*shape, seed=1):
    return 0.3 * torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def wave(t):
    return [np.sin(t), 0.3]


EXACT = {
    "sparse, from a stencil": lambda model, **q: SparseROM(model, Cubic(), CubicStencil(), inputs=2, **q),
    "sparse, from coefficients": lambda model, **q: SparseROM(model, StatedCubic(), **q),
    "tensor, from values of f": lambda model, **q: TensorROM(model, Cubic(), inputs=2, **q),
    "tensor, from coefficients": lambda model, **q: TensorROM(model, StatedCubic(), **q),
}


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize("kind", EXACT)
def test_they_equal_the_encoder_rom(kind, method):
    model = curved_model(method)
    rom, reference = EXACT[kind](model), EncoderROM(model, Cubic())
    z, u, x = noise(6, 2), noise(6, 2, seed=2), noise(3, N)
    assert_allclose(rom.rhs(z, u), reference.rhs(z, u), rtol=0, atol=1e-10)
    assert_allclose(rom.output(z), Cubic().g(model.decode(z)), rtol=0, atol=1e-10)
    ours, theirs = (each.forecast(x, 0.02, 15, wave) for each in (rom, reference))
    assert not theirs.blew_up.any()
    for name in "tzxy":
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", EXACT)
def test_they_keep_the_models_options(kind):
    rest = torch.linspace(-0.3, 0.3, N, dtype=torch.float64)
    model = curved_model(equilibrium=rest, constraint=np.ones((1, N)), parameter_size=1)
    z, u = noise(4, 2), noise(4, 2, seed=2)
    expected = EncoderROM(model, Cubic(), q=[0.5]).rhs(z, u)
    assert_allclose(EXACT[kind](model, q=[0.5]).rhs(z, u), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rom", [SparseROM, TensorROM])
@pytest.mark.parametrize("options", [{"widths": (N, 2)}, {"rows": None}], ids=["one layer", "dense"])
def test_burgers(rom, options):
    model, system, z = curved_model(**options), Burgers(N), noise(4, 2)
    assert_allclose(rom(model, system).rhs(z), EncoderROM(model, system).rhs(z), rtol=0, atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"method": "BDF", "vectorized": True}])
@pytest.mark.parametrize("kind", EXACT)
def test_solve_ivp_takes_them(kind, options):
    model, x0 = curved_model(), noise(N)
    rom, expected = EXACT[kind](model), EncoderROM(model, Cubic()).forecast(x0, 0.01, 20, wave).z[0, -1]
    solution = solve_ivp(rom.ivp_function(wave), (0, 0.2), rom.encode(x0), rtol=1e-8, atol=1e-10, **options)
    assert_allclose(solution.y[:, -1], expected, atol=1e-6)


def test_the_sparse_rom_needs_only_the_neighbours(monkeypatch):
    rom = SparseROM(curved_model(), Cubic(), CubicStencil(), inputs=2)
    assert set(rom.neighbours) == {(row + side) % N for row in ROWS for side in (-1, 0, 1)}
    monkeypatch.setattr(Cubic, "f", None)
    assert np.isfinite(rom.rhs([0.1, 0.2], [0.0, 1.0])).all()


@pytest.mark.parametrize("rom", [SparseROM, TensorROM])
def test_a_blow_up_is_marked_and_spares_the_others(rom):
    class Square(System):
        def f(self, x, u):
            return x**2

        def polynomial(self):
            return Polynomial.from_terms(2, 0, [(i, 1, [i, i]) for i in range(2)])

    model = ProjAE([2, 2], seed=0, dtype=torch.float64)
    forecast = rom(model, Square()).forecast([[-0.5, -0.5], [2.0, 0.1]], 0.02, 50)
    assert forecast.blew_up.tolist() == [False, True]
    assert forecast.x[1, -1].isnan().all()
    assert_allclose(forecast.x[0, -1], -1 / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"f": lambda self, values, rows, u: values[:, 1]}, "does not match f: at row"),
        ({"f": lambda *given: (1 + 1e-5) * CubicStencil.f(*given)}, "does not match f"),
        ({"neighbours": lambda self, rows: np.clip(rows[:, None] + [-1, 0, 1], 0, N - 1)}, "at row 0"),
        ({"neighbours": lambda self, rows: rows[:, None] + [-1, 0, 1]}, "entry -1"),
        ({"neighbours": lambda self, rows: rows}, r"shape \(7, s\)"),
        ({"f": lambda self, values, rows, u: values}, "one real number per row"),
    ],
)
def test_a_wrong_stencil_is_named(changes, told):
    with pytest.raises(InputError, match=told):
        SparseROM(curved_model(), Cubic(), type("Wrong", (CubicStencil,), changes)(), inputs=2)


class Misstated(StatedCubic):
    def f(self, x, u):
        return super().f(x, u) + 1e-3 * x


@pytest.mark.parametrize(
    ("build", "told"),
    [
        (lambda model: SparseROM(model, Cubic(), inputs=2), "pass a Stencil"),
        (lambda model: SparseROM(model, Misstated()), "does not match f"),
        (lambda model: TensorROM(model, Misstated()), "does not match its f"),
        (lambda model: TensorROM(model, Saturating()), "not a polynomial"),
        (lambda model: TensorROM(model, Burgers(N + 1)), "21 states"),
        (lambda model: TensorROM(model, Burgers(N)).rhs([0.0, 0.0, 0.0]), r"\(\.\.\., 2\)"),
        (lambda model: TensorROM(StandAE([N, 2]), Burgers(N)), "needs a ProjAE"),
        (lambda _: TensorROM(ProjAE([600, 600]), Burgers(600)), "too large for memory"),
    ],
)
def test_bad_input_is_named(build, told):
    with pytest.raises(InputError, match=told):
        build(curved_model())


@pytest.fixture(scope="module")
def covered():
    model = curved_model(rows=None)
    return model, model.decode(torch.cat([noise(200, 2), torch.tensor([[-1.0, -1], [1, 1]])]))


@pytest.mark.parametrize("kind", ["spline", "rbf"])
def test_the_surrogate_is_refined_to_its_tolerance(kind, covered):
    model, states = covered
    z, u = noise(100, 2, seed=5), noise(100, 1, seed=6).clamp(-0.5, 0.5)
    velocity, output = EncoderROM(model, Saturating()).rhs(z, u), Saturating().g(model.decode(z))
    sizes = []
    for tolerance in (1e-2, 5e-4):
        rom = SurrogateROM(model, Saturating(), states, input_range=(-1, 1), tolerance=tolerance, kind=kind)
        assert (rom.rhs(z, u) - velocity).norm() < 1.5 * tolerance * velocity.norm()
        assert (rom.output(z) - output).norm() < 1.5 * tolerance * output.norm()
        sizes.append(rom.samples)
    assert sizes[0] < sizes[1]


def test_the_surrogate_forecasts_and_reports_leaving_its_domain(covered):
    model, states = covered
    rom = SurrogateROM(model, Saturating(), states, input_range=(-9, 9), tolerance=1e-4)
    inputs = torch.tensor([0.1, 9.0]).reshape(2, 1, 1)
    ours, theirs = (r.forecast(states[:2], 0.05, 20, inputs) for r in (rom, EncoderROM(model, Saturating())))
    assert ours.left_domain.tolist() == [False, True]
    assert not ours.blew_up.any()
    assert ours.y[1, -1].isnan().all()
    assert_allclose(ours.x[0], theirs.x[0], atol=1e-3)
    solution = solve_ivp(rom.ivp_function(lambda t: [0.1]), (0, 1), ours.z[0, 0], rtol=1e-6)
    assert_allclose(solution.y[:, -1], theirs.z[0, -1], atol=1e-3)
    with pytest.raises(OutsideDomainError, match=r"z\[1\] = 5 has left"):
        rom.rhs([0.0, 5.0], [0.0])
    with pytest.raises(OutsideDomainError, match=r"u\[0\]"):
        rom.rhs([0.0, 0.0], [10.0])


def test_a_tolerance_out_of_reach_is_named(covered):
    with pytest.raises(InputError, match="misses the tolerance"):
        SurrogateROM(covered[0], Saturating(), covered[1], tolerance=1e-12, max_samples=100)
