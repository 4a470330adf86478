import math

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import torch

from biortho.dynamics import LinearSystem, Polynomial, VortexShedding, sample_gradients, vortex_data
from biortho.errors import InputError

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(3, 3)) - 2 * np.eye(3), RNG.normal(size=(3, 2)), RNG.normal(size=(1, 3))
X, U = torch.tensor(RNG.normal(size=(5, 4, 3))), torch.tensor(RNG.normal(size=(5, 4, 2)))


def test_slow_manifold_has_the_known_heights():
    points = VortexShedding().slow_manifold(torch.tensor([[0.3, 0.4], [1, -1]], dtype=torch.float64))
    assert points[0, 2] == pytest.approx(0.24626966828, abs=1e-10)
    assert points[1, 2] == pytest.approx(2.04470368, abs=1e-8)


@pytest.mark.parametrize("order", range(5))
def test_slow_manifold_is_invariant_to_its_order(order):
    def defect(epsilon):
        system = VortexShedding(epsilon=epsilon)
        x12 = torch.tensor([0.9, 1.1], dtype=torch.float64)
        velocity = system.f(system.slow_manifold(x12, order))
        _, tangent = torch.func.jvp(lambda p: system.slow_manifold(p, order), (x12,), (velocity[:2],))
        return float((velocity - tangent).norm())

    assert math.log2(defect(0.1) / defect(0.05)) == pytest.approx(order, abs=0.1)


def test_the_data_sets_have_the_paper_s_sizes():
    coarse, fine = vortex_data("coarse"), vortex_data("fine")
    assert coarse.training.x.shape == coarse.validation.x.shape == (216, 201, 3)
    assert fine.training.x.shape == fine.validation.x.shape == fine.test.x.shape == (1000, 201, 3)
    assert torch.equal(coarse.test.x, fine.test.x)
    assert torch.cdist(fine.validation.x[:, 0], fine.test.x[:, 0]).min() > 1e-4
    # An adjoint passes 21 states, and on average 440/63 of 181 fall outside the usable times.
    expected = 216 * 10 * 21 * (1 - 440 / 63 / 181)
    assert len(sample_gradients(VortexShedding(), coarse.training).x) == pytest.approx(expected, rel=0.01)
    with pytest.raises(InputError, match="'coarse' or 'fine'"):
        vortex_data("medium")


@pytest.mark.parametrize(
    ("kind", "arguments"), [(VortexShedding, (0.3, 2.0, -0.7, 0.05)), (LinearSystem, (A, B))]
)
def test_coefficients_give_f_but_are_not_inherited(kind, arguments):
    system = kind(*arguments)
    torch.testing.assert_close(system.polynomial()(X, U), system.f(X, U))
    changed = type("Changed", (kind,), {"f": lambda self, x, u: x})
    assert changed(*arguments).polynomial() is None


def test_polynomial_terms():
    f = Polynomial.from_terms(3, 2, [(0, 2.0, []), (2, 5.0, [0, 0, 4]), (2, -1.0, [1])])
    expected = [2 + 0 * X[..., 0], 0 * X[..., 0], 5 * X[..., 0] ** 2 * U[..., 1] - X[..., 1]]
    torch.testing.assert_close(f(X, U), torch.stack(expected, dim=-1))


@pytest.mark.parametrize(
    ("term", "message"), [((3, 1.0, [0]), "row"), ((0, 1.0, [-1]), "factor"), ((0, 1.0, [0] * 4), "degree 4")]
)
def test_polynomial_refuses_what_the_kernels_cannot_index(term, message):
    with pytest.raises(InputError, match=message):
        Polynomial.from_terms(3, 0, [term])


def test_linear_responses_match_scipy():
    system = LinearSystem(scipy.sparse.csr_array(A), torch.tensor(B), C[0])
    y = system.g(system.impulse_response(0.01, 100).x)[:, -1]
    np.testing.assert_allclose(y.T, C @ scipy.linalg.expm(A) @ B, atol=1e-8)
    numerator, denominator = scipy.signal.ss2tf(A, B, C, np.zeros((1, 2)), input=1)
    _, expected = scipy.signal.freqs(numerator[0], denominator, [0.5, 3.0])
    np.testing.assert_allclose(system.frequency_response([0.5, 3.0])[:, 0, 1], expected)


def test_only_a_system_without_outputs_observes_its_state():
    assert VortexShedding().observes_state
    assert LinearSystem(A).observes_state
    assert not LinearSystem(A, B, C).observes_state
    assert not type("Squared", (LinearSystem,), {"g": lambda self, x: x**2})(A).observes_state


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ((B,), "square"),
        ((A, B.T), "B must have 3 rows"),
        ((A, B, B), "C must have 3 columns"),
        ((A * np.nan,), "NaN"),
    ],
)
def test_bad_matrices_are_named(matrices, message):
    with pytest.raises(InputError, match=message):
        LinearSystem(*matrices)
