"""Moving over from geoopt: its step rule, its lazy rows, its checkpoints and `stabilize`."""

import copy

import geoopt
import pytest
import torch
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal
from biortho.optim import RiemannianAdam, RiemannianLBFGS, RiemannianMuon, RiemannianSGD

PRODUCT = geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.PoincareBall(), 2), (geoopt.Euclidean(1), 2))
CASES = {
    "pair": (Biorthogonal(), (2, 5, 2), torch.float64),
    "complex pair": (Biorthogonal(), (2, 5, 2), torch.complex128),
    "plain": (geoopt.Euclidean(), (6, 3), torch.float64),
    "Stiefel": (geoopt.Stiefel(), (5, 2), torch.float64),
    "Lorentz": (geoopt.Lorentz(), (6, 3), torch.float64),
    "product": (PRODUCT, (6, 7), torch.float64),
    "UpperHalf": (geoopt.UpperHalf(), (2, 2), torch.complex128),
}


def gaussian(shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def twins(name):
    manifold, shape, dtype = CASES[name]
    start = manifold.double().projx(
        0.2 * gaussian(shape, dtype) + (2j * torch.eye(2) if name == "UpperHalf" else 0)
    )
    return [geoopt.ManifoldParameter(start.clone(), manifold) for _ in range(2)]


def descend(optimizer, seeds, sparse=False):
    (point,) = optimizer.param_groups[0]["params"]
    for seed in seeds:
        point.grad = gaussian(point.shape, point.dtype, seed)
        if sparse:
            rows = torch.tensor([[seed % 5, 2 * seed % 5, 1]])
            point.grad = torch.sparse_coo_tensor(rows, point.grad[:3], point.shape, check_invariants=True)
        optimizer.step()
    return point.detach()


@pytest.mark.parametrize("options", [{}, {"amsgrad": True, "weight_decay": 0.1, "betas": (0.5, 0.6)}])
@pytest.mark.parametrize("name", CASES)
def test_geoopts_step_rule(name, options):
    first, second = twins(name)
    if first.is_complex():
        options = options | {"amsgrad": False}  # geoopt's takes no complex numbers.
    ours = RiemannianAdam([first], lr=0.05, second_moment="geoopt", **options)
    theirs = geoopt.optim.RiemannianAdam([second], lr=0.05, **options)
    assert_close(descend(ours, range(1, 6)), descend(theirs, range(1, 6)), atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", ["plain", "Lorentz", "product"])
def test_lazy_rows(name):
    for make, rival in (
        (
            lambda p: RiemannianAdam(p, 0.05, second_moment="geoopt", lazy=True),
            geoopt.optim.SparseRiemannianAdam,
        ),
        (lambda p: RiemannianSGD(p, 0.05, lazy=True), geoopt.optim.SparseRiemannianSGD),
    ):
        first, second = twins(name)
        unnamed = first[5].clone()
        end = descend(make([first]), range(1, 8), sparse=True)
        assert_close(end, descend(rival([second], 0.05), range(1, 8), sparse=True), atol=1e-10, rtol=0)
        assert torch.equal(end[5], unnamed)


@pytest.mark.parametrize("lazy", [False, True])
def test_only_a_lazy_row_rests_when_it_is_not_looked_up(lazy):
    optimizer = RiemannianAdam(twins("Lorentz")[:1], lazy=lazy)
    before = descend(optimizer, [2], sparse=True).clone()
    assert torch.equal(descend(optimizer, [3], sparse=True)[2], before[2]) == lazy


def test_lazy_rows_need_one_axis_of_points():
    optimizer = RiemannianSGD([torch.ones(2, 2, 2), *twins("pair")], lazy=True)
    with pytest.raises(InputError, match=r"\(2, 3, 4\) has several axes"):
        optimizer.add_param_group({"params": [geoopt.Sphere().random(2, 3, 4)]})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("name", "sparse"), [*((name, False) for name in CASES), ("plain", True), ("product", True)]
)
@pytest.mark.parametrize(("kind", "options"), [(RiemannianAdam, {}), (RiemannianSGD, {"momentum": 0.9})])
def test_a_checkpoint_of_geoopt_continues_as_in_geoopt(kind, options, name, sparse):
    first, second = twins(name)
    theirs = getattr(geoopt.optim, "Sparse" * sparse + kind.__name__)([second], lr=0.01, **options)
    first.data.copy_(descend(theirs, range(1, 4), sparse))
    if kind is RiemannianSGD:
        theirs.stabilize()  # geoopt starts the momentum from the Euclidean gradient.
    ours = kind([first])
    ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
    assert_close(descend(ours, range(4, 8), sparse), descend(theirs, range(4, 8), sparse), atol=1e-10, rtol=0)


def test_each_factor_of_a_product_steps_as_it_would_alone():
    start = twins("product")[0]
    parts = zip(PRODUCT.unpack_tensor(start.detach()), PRODUCT.manifolds, strict=True)
    alone = [geoopt.ManifoldParameter(part.clone(), manifold) for part, manifold in parts]
    optimizer = RiemannianAdam([start, *alone], lr=0.02)
    for seed in range(1, 4):
        start.grad = gaussian((6, 7), seed=seed) * torch.logspace(-4, 2, 7)
        for part, gradient in zip(alone, PRODUCT.unpack_tensor(start.grad), strict=True):
            part.grad = gradient.clone()
        optimizer.step()
    assert_close(start, PRODUCT.pack_point(*alone), atol=1e-12, rtol=0)


@pytest.mark.parametrize("kind", [RiemannianAdam, RiemannianSGD, RiemannianMuon, RiemannianLBFGS])
def test_stabilize_returns_to_the_manifold(kind):
    pair = twins("pair")[0]
    optimizer = kind([pair, torch.ones(2)])
    pair.data *= 1.1
    optimizer.stabilize()
    Biorthogonal().assert_check_point_on_manifold(pair, atol=1e-13, rtol=0)


def test_the_keyword_stabilize_reaches_a_parameter_without_a_gradient():
    pair = twins("pair")[0]
    optimizer = RiemannianSGD([pair], stabilize=2)
    pair.data *= 1.1
    for on_manifold in False, True:
        optimizer.step()
        assert Biorthogonal().check_point_on_manifold(pair) == on_manifold


def test_stabilize_makes_the_momentum_tangent():
    pair = twins("pair")[0]
    optimizer = RiemannianSGD([pair], lr=0.1, momentum=0.9, fused=False)
    descend(optimizer, [1])
    optimizer.stabilize()
    Biorthogonal().assert_check_vector_on_tangent(pair, optimizer.state[pair]["momentum_buffer"], atol=1e-12)


@pytest.mark.parametrize("manifold", [geoopt.EuclideanStiefelExact(), geoopt.Stiefel(), geoopt.SphereExact()])
@pytest.mark.parametrize("search", ["strong_wolfe", None, "SGD"])
def test_descent_does_not_amplify_the_rounding_of_a_retraction(manifold, search):
    basis = geoopt.ManifoldParameter(manifold.projx(gaussian((3, 3, 2))).float(), manifold)
    weights = torch.tensor([1.0, 5, 9])[:, None] + torch.tensor([0, 2])

    def closure():
        basis.grad = 2 * weights * basis.detach()
        return (weights * basis.detach() ** 2).sum()

    optimizer = RiemannianLBFGS([basis], max_iter=1, line_search_fn=search) if search != "SGD" else None
    optimizer = optimizer or RiemannianSGD([basis], lr=0.03)
    for _ in range(40):
        optimizer.step(closure)
    manifold.assert_check_point_on_manifold(basis, atol=2e-6, rtol=0)
