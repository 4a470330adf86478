"""One contract for every geoopt manifold of the package, and their use with geoopt's own tools."""

import copy
import pickle
import subprocess
import sys

import geoopt
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from biortho.manifolds import Biorthogonal, Grassmann, NullSpace, RowSupport

CASES = {
    "biorthogonal": (Biorthogonal(), (2, 6, 2)),
    "square": (Biorthogonal(), (2, 3, 3)),
    "restricted": (Biorthogonal(NullSpace(np.ones((1, 6))), RowSupport(6, [0, 1, 3, 4])), (2, 6, 2)),
    "mass": (Biorthogonal(mass=np.arange(1.0, 7)), (2, 6, 2)),
    "grassmann": (Grassmann(), (6, 2)),
    "lines": (Grassmann(), (4, 1)),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def gaussian(*shape, seed=1):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def random_point(manifold, *shape):
    return manifold.random(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (3, 2)])
def test_random_and_origin_are_points(case, batch, dtype):
    manifold, shape = case
    for point in manifold.random(*batch, *shape, dtype=dtype), manifold.origin(batch + shape, dtype=dtype):
        assert (point.shape, point.dtype, point.manifold) == (batch + shape, dtype, manifold)
        manifold.assert_check_point_on_manifold(point)


def test_checks_reject_with_a_reason(case):
    manifold, shape = case
    point, vector = random_point(manifold, *shape), gaussian(*shape)
    assert manifold.check_point(point) and manifold.check_vector(vector)
    assert manifold.check_vector_on_tangent(point, manifold.proju(point, vector))
    for ok, reason in (
        manifold.check_point(torch.ones(3), explain=True),
        manifold.check_vector(torch.ones(3), explain=True),
        manifold.check_point_on_manifold(1.01 * point, explain=True),
        manifold.check_point_on_manifold(torch.nan * point, explain=True),
        manifold.check_vector_on_tangent(point, vector, explain=True),
    ):
        assert not ok and reason
    with pytest.raises(ValueError, match="normal component"):
        manifold.assert_check_vector_on_tangent(point, vector)


def test_the_projection_is_orthogonal(case):
    manifold, shape = case
    point = manifold.projx(gaussian(*shape, seed=2))
    size = point.numel()
    matrix = manifold.proju(point, torch.eye(size, dtype=torch.float64).reshape(size, *shape)).flatten(1)
    assert_close(matrix, matrix.T)
    assert_close(matrix @ matrix, matrix)


@pytest.mark.parametrize("name", ["retr", "expmap"])
def test_curves_start_along_their_vector_and_stay_on_the_manifold(case, name):
    manifold, shape = case
    point, curve = random_point(manifold, *shape), getattr(manifold, name)
    vector = manifold.proju(point, 0.2 * gaussian(*shape))
    assert_close((curve(point, 1e-5 * vector) - curve(point, -1e-5 * vector)) / 2e-5, vector)
    end, carried = getattr(manifold, f"{name}_transp")(point, vector, vector)
    manifold.assert_check_vector_on_tangent(end, carried, atol=1e-12, rtol=1e-12)


def test_leading_dimensions_broadcast(case):
    manifold, shape = case
    points, raw = random_point(manifold, 3, 1, *shape), 0.1 * gaussian(4, *shape)
    vectors = manifold.proju(points, raw)
    ends = manifold.retr(points, vectors)
    point, vector, end = points[2, 0], vectors[2, 1], ends[2, 1]
    for batched, single in (
        (vectors, manifold.proju(point, raw[1])),
        (ends, manifold.retr(point, vector)),
        (manifold.expmap(points, vectors), manifold.expmap(point, vector)),
        (manifold.transp(points, ends, vectors), manifold.transp(point, end, vector)),
        (manifold.inner(points, raw), raw[1].square().sum()),
        (manifold.norm(points, raw), raw[1].norm()),
        (manifold.dist(points, ends), manifold.dist(point, end)),
    ):
        assert batched.shape[:2] == (3, 4)
        assert_close(batched[2, 1], single)
    assert manifold.dist(points, ends, keepdim=True).shape == (3, 4) + (1,) * len(shape)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [CASES["restricted"], CASES["grassmann"], (Biorthogonal(mass=[1, 2, 3], metric="oblique"), (2, 3, 2))],
)
def test_vmap_gives_what_a_batch_gives(manifold, shape, dtype):
    generator = torch.Generator().manual_seed(0)
    x = manifold.random(2, *shape, generator=generator, dtype=dtype).detach()
    u = manifold.proju(x, 0.02 * torch.randn(x.shape, generator=generator, dtype=dtype))
    y, long = manifold.retr(x, u), torch.stack([u[0], 200 * u[1]])
    calls = [("projx", x + u), ("retr", x, long), ("transp", x, y, u), ("transp_follow_retr", x, u, u)]
    calls += [(name, x, u) for name in ("proju", "egrad2rgrad", "retr", "expmap", "inner", "norm")]
    for name, *arguments in [*calls, ("logmap", x, y), ("dist", x, y)]:
        method = getattr(manifold, name)
        assert_close(torch.func.vmap(method)(*arguments), method(*arguments), atol=1e-4, rtol=1e-4)
    assert_close(torch.func.vmap(manifold.proju, (None, 0))(x[0], u), manifold.proju(x[0], u))


def test_a_real_point_refuses_a_complex_vector():
    point = random_point(Biorthogonal(), 2, 4, 2)
    for name in "proju", "retr", "expmap", "logmap":
        with pytest.raises(ValueError, match="complex"):
            getattr(Biorthogonal(), name)(point, 1j * point)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_oblique_metric_is_that_of_the_shortest_preimage(dtype):
    manifold, generator = Biorthogonal(metric="oblique"), torch.Generator().manual_seed(0)
    pair, gradient, vector = torch.randn(3, 2, 4, 2, generator=generator, dtype=dtype)
    point = manifold.projx(pair)
    axes = torch.eye(16, dtype=dtype).view(16, 2, 4, 2)
    axes = torch.cat([axes, 1j * axes]) if dtype.is_complex else axes

    def coordinates(vectors):
        return (vectors.flatten(-3) @ axes.flatten(1).mH).real

    tangent, projection = manifold.proju(point, vector), coordinates(manifold.proju(point, axes)).T
    shortest = torch.linalg.pinv(projection, rtol=1e-10) @ coordinates(tangent)
    assert_close(manifold.norm(point, tangent), shortest.norm())
    slope = manifold.inner(point, manifold.egrad2rgrad(point, gradient), tangent)
    assert_close(slope, coordinates(gradient) @ coordinates(tangent))


def test_copies_keep_the_geometry(case):
    manifold, shape = case
    pair = gaussian(*shape)
    for other in copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold)):
        assert torch.equal(other.projx(pair), manifold.projx(pair))


def approximation_problem(manifold):
    """The best rank-2 projection of a matrix, whose error the discarded singular values give."""
    data = torch.linalg.qr(gaussian(5, 5))[0] * torch.tensor([2, 1.5, 0.7, 0.6, 0.5])
    shape = (2, 5, 2)[-manifold.ndim :]

    def excess(point):
        phi, psi = point if point.ndim == 3 else (point, point)
        return (data - phi @ (psi.T @ data)).square().sum() - 1.1

    return shape, excess


GEOOPT_OPTIMIZERS = {
    "adam": (lambda p: geoopt.optim.RiemannianAdam(p, lr=0.1, stabilize=10), 400),
    "sgd": (lambda p: geoopt.optim.RiemannianSGD(p, lr=0.05, momentum=0.7), 200),
    "line search": (lambda p: geoopt.optim.RiemannianLineSearch(p, cg_method="pr"), 40),
}


def minimize(name, parameter, cost):
    make, steps = GEOOPT_OPTIMIZERS[name]
    optimizer = make([parameter])

    def closure():
        optimizer.zero_grad()
        loss = cost(parameter)
        loss.backward()
        return loss.item()

    for _ in range(steps):
        if closure() < 1e-4:
            break
        optimizer.step(closure)
    parameter.manifold.assert_check_point_on_manifold(parameter)
    return closure()


@pytest.mark.parametrize("name", GEOOPT_OPTIMIZERS)
@pytest.mark.parametrize("manifold", [Biorthogonal(), Biorthogonal(metric="oblique"), Grassmann()], ids=str)
def test_geoopt_optimizers_find_the_optimum(manifold, name):
    shape, excess = approximation_problem(manifold)
    assert abs(minimize(name, geoopt.ManifoldParameter(random_point(manifold, *shape)), excess)) < 1e-4


def test_inside_a_product_manifold():
    pair_shape, excess = approximation_problem(Biorthogonal())
    product = geoopt.ProductManifold(
        (Biorthogonal(), pair_shape), (Grassmann(), (5, 2)), (geoopt.Sphere(), 3)
    )
    for points in product.random(4, 33), product.origin(4, 33):
        assert product.check_point_on_manifold(points)

    def cost(point):
        pair, basis, unit = product.unpack_tensor(point)
        return excess(pair) + excess(basis) + 1 - unit[0]

    parts = [random_point(Biorthogonal(), *pair_shape), gaussian(5, 2), gaussian(3)]
    parameter = geoopt.ManifoldParameter(product.projx(product.pack_point(*parts)), manifold=product)
    assert abs(minimize("sgd", parameter, cost)) < 1e-4


def test_importing_loads_neither_numba_nor_matplotlib():
    code = "import sys, biortho.manifolds, biortho.manifolds.pymanopt, biortho.optim; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "biortho.optim.adam" in loaded.split()
    assert not {"numba", "llvmlite", "matplotlib"} & set(loaded.split())
