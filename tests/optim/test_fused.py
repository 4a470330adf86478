"""The compiled step against plain torch."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from biortho.kernels.matrices import zeros
from biortho.kernels.program import Program
from biortho.kernels.sylvester import sylvester_solver
from biortho.manifolds import Biorthogonal
from biortho.optim import RiemannianAdam, RiemannianMuon
from biortho.optim.fused import prepare_fused

manifold = Biorthogonal()
TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12}
# They leave every kind of remainder: of a vector, a tile, a block of rows and a thread's task.
SIZES = [(1, 1), (3, 3), (9, 8), (66, 16), (131, 17), (70, 57), (130, 128), (9001, 33)]


def problem(n, r, dtype=torch.float64, condition=2.0):
    generator = torch.Generator().manual_seed(0)
    noise, gradient, momentum = torch.randn(3, 2, n, r, generator=generator, dtype=dtype)
    point = manifold.random(2, n, r, generator=generator, dtype=dtype) + 0.1 * noise / n**0.5
    point[1] *= torch.logspace(0, np.log10(condition), r)
    return geoopt.ManifoldParameter(manifold.projx(point), manifold), gradient, momentum


@torch.no_grad()
@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("size", SIZES)
def test_a_step_equals_the_manifolds_operations(size, dtype):
    pair, gradient, momentum = problem(*size, dtype)
    expected_momentum = manifold.proju(pair, 0.3 * gradient + 0.8 * momentum)
    expected_pair = manifold.retr(pair, -1e-3 * expected_momentum)
    step = prepare_fused(pair, gradient, momentum)
    mean_square = float(manifold.proju(pair, gradient).square().mean())
    assert step.mean_square() == pytest.approx(mean_square, rel=TOLERANCE[dtype])
    step.take(0.3, 0.8, -1e-3)
    assert_allclose(momentum, expected_momentum, atol=TOLERANCE[dtype])
    assert_allclose(pair, expected_pair, atol=TOLERANCE[dtype] / size[0] ** 0.5)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rule", ["entrywise", "oblique"])
def test_adam_equals_plain_torch(size, dtype, rule):
    def stepped(fused):
        pair, *gradients = problem(*size, dtype)
        # With a tiny eps, rounding would decide the sign of a step wherever the gradient is near zero.
        optimizer = RiemannianAdam([pair], eps=0.1, second_moment=rule, fused=fused)
        for pair.grad in gradients:
            optimizer.step()
        return pair.detach() * size[0] ** 0.5, optimizer.state[pair]

    assert_close(stepped(None), stepped(False), atol=TOLERANCE[dtype], rtol=TOLERANCE[dtype])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("size", SIZES)
def test_muon_equals_plain_torch(size, dtype):
    def stepped(fused):
        pair, *gradients = problem(*size, dtype)
        optimizer = RiemannianMuon([pair], nesterov=size[0] % 2, fused=fused)
        for pair.grad in gradients:
            optimizer.step()
        return pair.detach() * size[0] ** 0.5, optimizer.state[pair]

    assert_close(stepped(None), stepped(False), atol=2 * TOLERANCE[dtype], rtol=TOLERANCE[dtype])


@torch.no_grad()
def test_the_number_of_threads_changes_no_digit(monkeypatch):
    def stepped(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        pair, gradient, momentum = problem(20_000, 32, torch.float32)
        prepare_fused(pair, gradient, momentum).take(0.1, 0.9, -1e-3)
        return pair

    assert torch.equal(stepped(1), stepped(3))


@torch.no_grad()
def test_a_gradient_that_is_almost_normal_keeps_its_length():
    pair, gradient, momentum = problem(70, 5)
    tangent = manifold.proju(pair, gradient)
    step = prepare_fused(pair, gradient - (1 - 1e-8) * tangent, momentum)
    assert step.mean_square() / 1e-16 == pytest.approx(float(tangent.square().mean()), rel=1e-6)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("condition", [10, 100, 1e4])
def test_ill_conditioned_pairs_keep_their_accuracy(condition, dtype):
    def momentum(dtype, fused):
        pair, pair.grad, _ = (part.to(dtype) for part in problem(20, 4, torch.float32, condition))
        # Mixed columns, so that the Gram matrices are far from diagonal.
        rotation = torch.tensor(scipy.linalg.hadamard(4) / 2, dtype=torch.float32)
        mixed = geoopt.ManifoldParameter((pair.detach().float() @ rotation).to(dtype), manifold)
        mixed.grad = pair.grad
        optimizer = RiemannianAdam([mixed], betas=(0, 0.9), second_moment="scalar", fused=fused)
        optimizer.step()
        return optimizer.state[mixed]["exp_avg"]

    assert_allclose(momentum(dtype, None), momentum(torch.float64, False), atol=10 * TOLERANCE[dtype])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("r", [3, 7])
def test_sylvester_solvers_agree_with_scipy(r, scale):
    first, second, rhs = np.random.default_rng(0).standard_normal((3, r, r))
    p, q = scale * (first @ first.T + np.eye(r)), second @ second.T + np.eye(r)
    equation, out = sylvester_solver(r, p.dtype), zeros((r, r), float)
    equation.grams[:], out[:] = (p, q), rhs
    with Program() as program:
        equation.factorize()
        equation.solve([out])
    program.run()
    expected, sums = scipy.linalg.solve_sylvester(p, q, rhs), np.linalg.eigvalsh(p) + np.linalg.eigvalsh(q)
    assert_allclose(out, expected, atol=1e-13 * abs(expected).max())
    assert 0.25 < equation.condition[0] / (sums[-1] / sums[0]) < 5


def test_other_memory_layouts_take_the_same_step():
    def stepped(arrange_pair, arrange_gradient):
        start, gradient, _ = problem(6, 3)
        pair = geoopt.ManifoldParameter(arrange_pair(start.detach()), manifold)
        pair.grad = arrange_gradient(gradient)
        RiemannianAdam([pair], lr=0.1).step()
        return pair.detach()

    def by_columns(tensor):
        return tensor.mT.contiguous().mT

    assert_close(stepped(by_columns, by_columns), stepped(torch.clone, torch.clone))
    assert_close(stepped(torch.clone, by_columns), stepped(torch.clone, torch.clone))


def test_autograd_learns_that_the_pair_changed():
    pair, pair.grad, _ = problem(6, 3)
    stale = pair.square().sum()
    RiemannianAdam([pair]).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()
