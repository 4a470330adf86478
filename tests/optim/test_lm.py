import copy

import geoopt
import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from biortho import InputError
from biortho.manifolds import Biorthogonal, Grassmann
from biortho.optim import NonFiniteGradientError, RiemannianLM

SOLVERS = ["direct", "cg"]
TIMES = torch.linspace(0, 800, 14, dtype=torch.float64)
NOISE = torch.randn(14, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
PROBLEMS = {
    "rosenbrock": (lambda p: torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]]), [-1.2, 1.0]),
    "badly scaled": (
        lambda p: p[0] * (1 - (-p[1] * TIMES).exp()) - 240 * (1 - (-5.5e-4 * TIMES).exp()) + 0.1 * NOISE,
        [500.0, 1e-4],
    ),
    "large residual": (lambda p: (p[0] * TIMES / 200 + p[1]).sin() * p[2] - NOISE, [1.0, 0.3, 0.5]),
}


def minimize(optimizer, closure, steps=200):
    for _ in range(steps):
        optimizer.step(closure)
        if optimizer.converged or optimizer.stalled:
            break


def free(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_finds_the_minimum_that_scipy_finds(name, solver):
    residuals, start = PROBLEMS[name]
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    expected = least_squares(lambda p: residuals(torch.tensor(p)).numpy(), start, method="lm", **tight)
    p = free(start)
    optimizer = RiemannianLM([p], solver=solver)
    minimize(optimizer, lambda: residuals(p))
    np.testing.assert_allclose(p.detach(), expected.x, rtol=1e-5)
    assert optimizer.loss == pytest.approx(2 * expected.cost, rel=1e-9, abs=1e-20)
    assert p.grad is None


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "manifold, shape",
    [
        (Biorthogonal(), (2, 5, 2)),
        (Grassmann(), (5, 2)),
        (geoopt.Sphere(), (3, 4)),
        (geoopt.Scaled(geoopt.Sphere(), 5.0), (4,)),
        (geoopt.CanonicalStiefel(), (4, 2)),
        (geoopt.PoincareBall(), (2, 3)),
        (geoopt.Lorentz(), (4,)),
        (geoopt.SymmetricPositiveDefinite(), (3, 3)),
        (geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.PoincareBall(), 2)), (5,)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_recovers_a_point_of_a_manifold_beside_a_complex_parameter(manifold, shape, solver):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        manifold = copy.deepcopy(manifold).double()
        start = manifold.projx(0.3 * torch.randn(shape, dtype=torch.float64))
        start = start + torch.eye(3) if shape == (3, 3) else start
        target = manifold.retr(start, 0.1 * manifold.proju(start, torch.randn_like(start)))
    x = geoopt.ManifoldParameter(start.clone(), manifold)
    c = torch.tensor([1 + 1j], dtype=torch.complex128, requires_grad=True)

    def view(point):
        return (point @ point.mT if isinstance(manifold, Grassmann) else point).flatten()

    optimizer = RiemannianLM([x, c], solver=solver)
    minimize(optimizer, lambda: torch.cat([view(x) - view(target), c * c - (3 + 4j)]), 30)
    torch.testing.assert_close(view(x), view(target), atol=1e-7, rtol=0)
    assert c.item() == pytest.approx(2 + 1j)
    assert manifold.check_point_on_manifold(x)


def test_own_normal_equations_give_the_same_steps():
    manifold, generator = Biorthogonal(), torch.Generator().manual_seed(0)
    start = manifold.random(2, 4, 2, generator=generator, dtype=torch.float64)
    matrix = torch.randn(30, 16, generator=generator, dtype=torch.float64)
    first, second = (geoopt.ManifoldParameter(start.clone(), manifold) for _ in range(2))
    RiemannianLM([first], max_iter=3).step(lambda: matrix @ first.flatten() - 1)
    RiemannianLM([second], max_iter=3).step(
        lambda: (matrix @ second.flatten() - 1).norm(),
        lambda: ((matrix.T @ matrix).numpy(), matrix.T @ (matrix @ second.flatten() - 1)),
    )
    torch.testing.assert_close(first, second)
    assert (first - start).norm() > 0.1


def test_many_parameters_need_no_jacobian():
    p = torch.ones(200_000, requires_grad=True)
    target = torch.linspace(1, 4, len(p))
    RiemannianLM([p], max_iter=6).step(lambda: p * p - target)
    torch.testing.assert_close(p.detach(), target.sqrt())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_with_nan_is_rejected(solver):
    p = free([10.0])  # Gauss-Newton would land at −13.
    minimize(RiemannianLM([p], solver=solver), p.log)
    assert p.item() == pytest.approx(1)

    p = free([10.0])
    optimizer = RiemannianLM([p], solver=solver)
    optimizer.step(lambda: p if p.item() == 10 else p * torch.nan)
    assert p.item() == 10 and optimizer.stalled and not optimizer.converged


def test_errors_leave_the_parameters_whole():
    p = free([2.0, 3.0])
    optimizer = RiemannianLM([p])

    def interrupted():
        if p[0] != 2:
            raise KeyboardInterrupt
        return p

    for closure, error in [
        (interrupted, KeyboardInterrupt),
        (lambda: p * torch.inf, NonFiniteGradientError),
        (lambda: (p - 2).sqrt(), NonFiniteGradientError),
        (lambda: [p], InputError),
        (p.detach, InputError),
        (None, InputError),
    ]:
        with pytest.raises(error):
            optimizer.step(closure)
        assert p.tolist() == [2, 3]


def test_an_operation_without_second_derivative_takes_rows():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, gradient):
            return 2 * context.saved_tensors[0] * gradient

    p = free([1.0])
    minimize(RiemannianLM([p]), lambda: torch.cat([Square.apply(p) - 9, p - 3]))
    assert p.item() == pytest.approx(3)
    with pytest.raises(InputError, match="second derivatives"):
        RiemannianLM([p], solver="cg").step(lambda: torch.cat([Square.apply(p), p]))


def test_resumes_exactly_and_skips_frozen_and_unused_parameters():
    residuals, start = PROBLEMS["rosenbrock"]
    p, frozen, unused = free(start), torch.ones(2), free([5.0])
    optimizer = RiemannianLM([{"params": [frozen, p]}, {"params": [unused]}])
    minimize(optimizer, lambda: residuals(p * frozen), 3)
    q = free(p.tolist())
    resumed = RiemannianLM([{"params": [frozen, q]}, {"params": [unused]}])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    minimize(optimizer, lambda: residuals(p), 3)
    minimize(resumed, lambda: residuals(q), 3)
    assert torch.equal(p, q) and frozen.tolist() == [1, 1] and unused.item() == 5
