import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

from biortho.dynamics import LinearSystem, VortexShedding
from biortho.errors import InputError
from biortho.models import GAPLoss, LinearProjection, ProjAE, Samples, initialize_from_data
from biortho.rom import balanced_truncation, cobras, h2_error, hankel_singular_values, pod

NONNORMAL = LinearSystem([[-1, 0, 100], [0, -2, 100], [0, 0, -5]], [1, 1, 1], [1, 1, 1])
RNG = np.random.default_rng(0)
RANDOM = LinearSystem(
    RNG.normal(size=(8, 8)) - 4 * np.eye(8), RNG.normal(size=(8, 2)), RNG.normal(size=(3, 8))
)
X, G = (torch.tensor(RNG.normal(size=(count, 8)) @ RNG.normal(size=(8, 8))) for count in (40, 30))


def projector(model):
    phi, psi = model.pair()
    return (phi @ psi.mH).detach()


def test_the_nonnormal_example_has_its_known_values():
    assert hankel_singular_values(NONNORMAL).tolist() == pytest.approx([17.529, 1.8574, 0.17822], rel=5e-5)
    assert h2_error(NONNORMAL, pod(NONNORMAL, 2)) == pytest.approx(1.289, abs=5e-4)
    assert h2_error(NONNORMAL, balanced_truncation(NONNORMAL, 2)) == pytest.approx(0.01329, abs=5e-6)


def test_hankel_singular_values_of_the_cd_player(shared_data):
    file = scipy.io.loadmat(shared_data / "CDplayer.mat")
    system = LinearSystem(file["A"], file["B"], file["C"])
    np.testing.assert_allclose(hankel_singular_values(system)[:20], file["hsv"].ravel()[:20], rtol=1e-8)
    assert balanced_truncation(system, 20).constraint_error() < 1e-10


def test_a_truncated_system_is_balanced_and_meets_the_error_bound():
    values = hankel_singular_values(RANDOM).numpy()
    reduced = RANDOM.projected(*balanced_truncation(RANDOM, 3).pair())
    for a, b in ((reduced.a, reduced.b), (reduced.a.T, reduced.c.T)):
        np.testing.assert_allclose(
            scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T), np.diag(values[:3]), atol=1e-12
        )
    omega = np.linspace(0, 30, 100)
    gains = torch.linalg.matrix_norm(RANDOM.frequency_response(omega) - reduced.frequency_response(omega), 2)
    assert values[3] <= gains.max() <= 2 * values[3:].sum()


def test_h2_error_is_the_integral_over_frequencies():
    model = pod(RANDOM, 3)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    omega = np.tan(np.pi * (nodes + 1) / 4)
    full, reduced = (s.frequency_response(omega).numpy() for s in (RANDOM, RANDOM.projected(*model.pair())))
    error, size = (weights * (1 + omega**2) @ (abs(g) ** 2).sum((1, 2)) for g in (full - reduced, full))
    assert h2_error(RANDOM, model) == pytest.approx(math.sqrt(error / size), rel=1e-8)


def test_an_unstable_reduced_system_has_infinite_error():
    direction = torch.tensor([[0.6], [0], [0.8]], dtype=torch.float64)
    assert h2_error(NONNORMAL, LinearProjection.from_pair(direction, direction)) == math.inf


@pytest.mark.parametrize("count", [5, 40])
def test_pod_leaves_the_discarded_singular_values(count):
    x = X[:count]
    residual = x - pod(x.numpy(), 3)(x).detach()
    assert residual.norm() == pytest.approx(np.linalg.norm(scipy.linalg.svdvals(x)[3:]))


def test_pod_of_a_system_is_that_of_its_impulse_response():
    sampled = pod(RANDOM.impulse_response(0.004, 1000).x, 3)
    assert (projector(sampled) - projector(pod(RANDOM, 3))).norm() < 0.02


def test_cobras_attains_the_least_gradient_weighted_error():
    weight = torch.linspace(0.1, 3, len(G), dtype=torch.float64)
    weighted = weight.sqrt()[:, None] * G
    residual = weighted @ (X - cobras(X, G, 3, weight)(X).detach()).T
    assert residual.norm() == pytest.approx(np.linalg.norm(scipy.linalg.svdvals(weighted @ X.T)[3:]))


def test_cobras_on_sampled_gradients_approaches_balanced_truncation():
    samples = GAPLoss(NONNORMAL, horizon=100, draws=1000).samples(NONNORMAL.impulse_response(0.04, 200))
    model = cobras(samples.x, samples.gradient, 2, samples.weight)
    assert h2_error(NONNORMAL, model) < 1.5 * 0.01329


def test_cobras_starts_the_outer_layer():
    x, gradient = X[:30] - X[:30].mean(0), G
    linear = cobras(x, gradient, 3)
    start = initialize_from_data(ProjAE([8, 3, 3], dtype=torch.float64), x, outer=linear.pair())
    torch.testing.assert_close(start(x), linear(x))
    from_svd = initialize_from_data(ProjAE([8, 3, 3], dtype=torch.float64), x)
    pairs = Samples(x.repeat(30, 1), gradient=gradient.repeat_interleave(30, dim=0))
    assert GAPLoss()(start, pairs) < GAPLoss()(from_svd, pairs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pod(X, 0), "from 1 to 8"),
        (lambda: pod(X[:2].repeat(4, 1), 3), "from 1 to 2"),
        (lambda: pod(X[0], 1), "shape"),
        (lambda: pod(X * math.nan, 1), "NaN"),
        (lambda: cobras(X, G[:, :5], 2), "8 entries, but the gradients 5"),
        (lambda: cobras(X, G, 2, -torch.ones(30)), "no negative entry"),
        (lambda: balanced_truncation(LinearSystem([[0.5]], [1]), 1), "real part 0.5"),
        (lambda: balanced_truncation(LinearSystem([[-1]]), 1), "no B"),
        (lambda: balanced_truncation(LinearSystem(-np.diag([1, 2]), [1, 0]), 2), "from 1 to 1"),
        (lambda: hankel_singular_values(VortexShedding()), "need a LinearSystem"),
        (lambda: h2_error(NONNORMAL, pod(X, 2)), r"need shape \(3, r\)"),
        (lambda: h2_error(NONNORMAL, ProjAE([3, 2], seed=0)), "needs a LinearProjection"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def complex_gaussian(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.complex128).numpy()


def test_complex_pod_has_the_error_of_the_svd():
    x = complex_gaussian(20, 6)
    error = (pod(x, 2)(x).detach() - torch.tensor(x)).norm().item()
    assert error == pytest.approx(np.linalg.norm(np.linalg.svd(x)[1][2:]))


@pytest.mark.parametrize("real_states", [False, True])
def test_complex_cobras_leaves_the_discarded_singular_values(real_states):
    x, gradient = complex_gaussian(2, 20, 6)
    x = x.real if real_states else x
    missed = gradient.conj() @ (x - x @ projector(cobras(x, gradient, 2)).numpy().T).T
    assert np.linalg.norm(missed) == pytest.approx(
        np.linalg.norm(np.linalg.svd(gradient.conj() @ x.T)[1][2:])
    )


def test_complex_balanced_truncation_balances_both_gramians():
    a, b, c = (
        complex_gaussian(5, 5) - 3 * np.eye(5),
        complex_gaussian(5, 2, seed=1),
        complex_gaussian(1, 5, seed=2),
    )
    system = LinearSystem(a, b, c)
    model, hankel = balanced_truncation(system, 2), np.diag(hankel_singular_values(system)[:2])
    phi, psi = (matrix.detach().numpy() for matrix in model.pair())
    for matrix, factor, basis in (a, b, psi), (a.conj().T, c.conj().T, phi):
        gramian = scipy.linalg.solve_continuous_lyapunov(matrix, -factor @ factor.conj().T)
        np.testing.assert_allclose(basis.conj().T @ gramian @ basis, hankel, atol=1e-12)
    # A complex system's response differs between ω and −ω. The substitution ω = tan θ covers both.
    omega = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 101)[:-1] + np.pi / 200)
    full, reduced = (s.frequency_response(omega).numpy() for s in (system, system.projected(phi, psi)))
    error, size = (np.linalg.norm(g * np.hypot(1, omega)[:, None, None]) for g in (full - reduced, full))
    assert h2_error(system, model) == pytest.approx(error / size, rel=1e-6)
    with pytest.raises(InputError, match="system is complex"):
        system.f(torch.ones(5))
