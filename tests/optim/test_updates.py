"""The numbers that Adam and SGD produce."""

from functools import partial

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, Grassmann
from biortho.optim import RiemannianAdam, RiemannianLBFGS, RiemannianSGD


def gaussian(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (RiemannianAdam, torch.optim.Adam, {}),
        (RiemannianAdam, torch.optim.Adam, {"amsgrad": True, "weight_decay": 0.1, "betas": (0.5, 0.6)}),
        (RiemannianAdam, torch.optim.Adam, {"maximize": True, "fused": True}),
        (partial(RiemannianAdam, decoupled_weight_decay=True), torch.optim.AdamW, {"weight_decay": 0.1}),
        (RiemannianSGD, torch.optim.SGD, {}),
        (RiemannianSGD, torch.optim.SGD, {"momentum": 0.9, "dampening": 0.2, "foreach": True}),
        (RiemannianSGD, torch.optim.SGD, {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1}),
    ],
)
def test_plain_parameters_equal_torchs(ours, theirs, options):
    def run(optimizer_class):
        first, second = torch.nn.Parameter(gaussian(4, 3)), torch.nn.Parameter(gaussian(5))
        groups = [{"params": [first]}, {"params": [second], "lr": 0.3, "weight_decay": 0.5}]
        optimizer = optimizer_class(groups, lr=0.1, **options)
        for step in range(8):
            first.grad, second.grad = gaussian(4, 3, seed=step), gaussian(5, seed=step) if step % 3 else None
            optimizer.step()
        return first, second

    assert_close(run(ours), run(theirs), rtol=1e-14, atol=0)


def project(point, vector):
    (phi, psi), (x, y) = point, vector
    a = scipy.linalg.solve_sylvester(psi.T @ psi, phi.T @ phi, y.T @ phi + psi.T @ x)
    return np.stack([x - psi @ a, y - phi @ a.T])


def retract(point, step):
    lowest = scipy.linalg.eigvalsh(step[1].T @ step[0] + step[0].T @ step[1])[0] / 2
    phi, psi = point + step * np.sqrt(0.75 / max(0.75, -lowest))
    return np.stack([phi @ scipy.linalg.inv(psi.T @ phi), psi])


def adam_by_scipy(
    x, gradients, lr, betas=(0.9, 0.999), weight_decay=0, amsgrad=False, second_moment="scalar"
):
    m, v, highest = np.zeros_like(x), 0, 0
    for count, gradient in enumerate(gradients, 1):
        g = project(x, gradient + weight_decay * x)
        m = betas[0] * project(x, m) + (1 - betas[0]) * g
        v = betas[1] * v + (1 - betas[1]) * (np.mean(g**2) if second_moment == "scalar" else g**2)
        highest = np.maximum(highest, v) if amsgrad else v
        direction = m / (1 - betas[0] ** count) / (np.sqrt(highest / (1 - betas[1] ** count)) + 1e-8)
        x = retract(x, -lr * project(x, direction))
    return x


def oblique_adam_by_scipy(x, gradients, lr, betas=(0.9, 0.999), weight_decay=0, amsgrad=False):
    """P is built as a matrix, so that P* is its transpose."""

    def oblique(vector):
        c = vector[1].T @ x[0] + x[1].T @ vector[0]
        return vector - np.stack([x[0] @ c, x[1] @ c.T]) / 2

    m, v, highest = 0, 0, 0
    for count, gradient in enumerate(gradients, 1):
        p = np.stack([oblique(unit.reshape(x.shape)).ravel() for unit in np.eye(x.size)], axis=1)
        g = p.T @ (gradient + weight_decay * x).ravel()
        m, v = betas[0] * m + (1 - betas[0]) * g, betas[1] * v + (1 - betas[1]) * g**2
        highest = np.maximum(highest, v) if amsgrad else v
        direction = m / (1 - betas[0] ** count) / (np.sqrt(highest / (1 - betas[1] ** count)) + 1e-8)
        x = retract(x, -lr * (p @ direction).reshape(x.shape))
    return x


def sgd_by_scipy(x, gradients, lr, momentum=0, dampening=0, weight_decay=0, nesterov=False, maximize=False):
    m = None
    for gradient in gradients:
        g = project(x, (-gradient if maximize else gradient) + weight_decay * x)
        m = g if m is None else momentum * project(x, m) + (1 - dampening) * g
        x = retract(x, -lr * (g + momentum * m if nesterov else m))
    return x


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("lr", [0.02, 1.0], ids=["short steps", "shortened steps"])
@pytest.mark.parametrize(
    ("optimizer_class", "reference", "options"),
    [
        (RiemannianAdam, oblique_adam_by_scipy, {}),
        (RiemannianAdam, oblique_adam_by_scipy, {"amsgrad": True, "betas": (0.5, 0.1), "weight_decay": 0.3}),
        (RiemannianAdam, adam_by_scipy, {"second_moment": "scalar"}),
        (
            RiemannianAdam,
            adam_by_scipy,
            {"second_moment": "scalar", "amsgrad": True, "betas": (0.5, 0.1), "weight_decay": 0.3},
        ),
        (RiemannianAdam, adam_by_scipy, {"second_moment": "entrywise", "weight_decay": 0.3}),
        (RiemannianAdam, adam_by_scipy, {"second_moment": "entrywise", "amsgrad": True, "betas": (0.5, 0.1)}),
        (RiemannianSGD, sgd_by_scipy, {"maximize": True, "weight_decay": 0.3}),
        (RiemannianSGD, sgd_by_scipy, {"momentum": 0.9, "dampening": 0.2}),
        (RiemannianSGD, sgd_by_scipy, {"momentum": 0.9, "nesterov": True}),
    ],
)
def test_a_pair_follows_the_formulas(optimizer_class, reference, options, lr, fused):
    start, gradients = Biorthogonal().projx(gaussian(2, 7, 3)), gaussian(6, 2, 7, 3, seed=1)
    pair = geoopt.ManifoldParameter(start.clone(), Biorthogonal())
    optimizer = optimizer_class([pair], lr=lr, fused=fused, **options)
    for gradient in gradients:
        pair.grad = gradient
        optimizer.step()
    assert_allclose(pair.detach(), reference(start.numpy(), gradients.numpy(), lr, **options), atol=1e-9)


def test_each_pair_of_a_batch_has_its_own_second_moment():
    starts, gradients = Biorthogonal().projx(gaussian(2, 2, 7, 3)), gaussian(4, 2, 2, 7, 3, seed=1)
    gradients[:, 1] *= 100
    pairs = geoopt.ManifoldParameter(starts.clone(), Biorthogonal())
    optimizer = RiemannianAdam([pairs], lr=0.02, second_moment="scalar")
    for gradient in gradients:
        pairs.grad = gradient
        optimizer.step()
    for index in 0, 1:
        expected = adam_by_scipy(starts[index].numpy(), gradients[:, index].numpy(), 0.02)
        assert_allclose(pairs[index].detach(), expected, atol=1e-10)


def test_decoupled_decay_balances_the_pair():
    pair = geoopt.ManifoldParameter(torch.tensor([3, 1 / 3]).reshape(2, 1, 1), Biorthogonal())
    optimizer = RiemannianAdam([pair], lr=0.1, weight_decay=2, decoupled_weight_decay=True)
    pair.grad = torch.zeros_like(pair)
    for _ in range(60):
        optimizer.step()
    assert_close(pair.detach(), torch.ones(2, 1, 1))


OTHER_MANIFOLDS = [
    (geoopt.Sphere(), (3, 4)),
    (geoopt.Stiefel(), (4, 2)),
    (geoopt.PoincareBall(), (2, 3)),
    (geoopt.SymmetricPositiveDefinite(), (2, 2)),
    (geoopt.Scaled(geoopt.Sphere(), 2.0), (3,)),
    (geoopt.Euclidean(1), (3,)),
    (Grassmann(), (4, 2)),
    (geoopt.ProductManifold((Biorthogonal(), (2, 3, 2)), (geoopt.Sphere(), 3)), (15,)),
]


@pytest.mark.parametrize(
    "make",
    [
        lambda p: RiemannianAdam(p, lr=0.02, betas=(0.5, 0.999), stabilize=7),
        lambda p: RiemannianSGD(p, lr=0.1, momentum=0.4, nesterov=True),
        lambda p: RiemannianLBFGS(p, max_iter=1),
    ],
    ids=["adam", "sgd", "lbfgs"],
)
@pytest.mark.parametrize(("manifold", "shape"), OTHER_MANIFOLDS, ids=lambda value: getattr(value, "name", ""))
def test_any_geoopt_manifold_mixes_with_plain_parameters(manifold, shape, make):
    manifold = manifold.double()
    start = manifold.projx(torch.eye(2).double() if shape == (2, 2) else 0.3 * gaussian(*shape))
    target = manifold.retr(start, 0.1 * manifold.proju(start, gaussian(*shape, seed=1)))
    point, plain = geoopt.ManifoldParameter(start.clone(), manifold), torch.nn.Parameter(0.1 * gaussian(3))
    optimizer = make([point, plain])

    def closure():
        optimizer.zero_grad()
        loss = (point - target).square().sum() + plain.square().sum()
        loss.backward()
        return loss.item()

    losses = [optimizer.step(closure) for _ in range(40)]
    manifold.assert_check_point_on_manifold(point)
    assert losses[-1] < 0.02 * losses[0]


@pytest.mark.parametrize(
    ("optimizer_class", "options"),
    [
        (RiemannianAdam, {"lr": -1}),
        (RiemannianAdam, {"betas": (0.9, 1)}),
        (RiemannianAdam, {"second_moment": "full"}),
        (RiemannianAdam, {"differentiable": True}),
        (RiemannianSGD, {"nesterov": True}),
        (RiemannianSGD, {"weight_decay": float("nan")}),
        (RiemannianLBFGS, {"history_size": 0}),
        (RiemannianLBFGS, {"line_search_fn": "armijo"}),
    ],
)
def test_a_bad_option_is_named(optimizer_class, options):
    with pytest.raises(InputError, match=next(iter(options))):
        optimizer_class([torch.nn.Parameter(torch.ones(1))], **options)
