"""Every optimizer on every manifold, ours and geoopt's: it converges, stays on it, and resumes exactly."""

import inspect
import io

import geoopt
import numpy as np
import pytest
import scipy.sparse
import torch

import biortho.optim
from biortho.manifolds import Biorthogonal, Grassmann, NullSpace, RowSupport
from biortho.optim import RiemannianAdam, RiemannianLBFGS, RiemannianLM, RiemannianMuon, RiemannianSGD
from biortho.optim.foreign import tangent_part

REAL, COMPLEX = torch.float64, torch.complex128
MASS = scipy.sparse.diags_array([np.ones(3), np.full(4, 4.0), np.ones(3)], offsets=[-1, 0, 1]) / 6
PLANE = torch.tensor([[1.0, 0], [1, 1], [0, 1], [0, 0]], dtype=REAL)
CURVED = (geoopt.PoincareBall(), 2), (geoopt.SphereProjection(), 2)
MIXED = [(Biorthogonal(), (2, 3, 1)), (geoopt.Stiefel(), (3, 2))]
MIXED += [(geoopt.Lorentz(), 3), (geoopt.Euclidean(), 2)]
MANIFOLDS = {
    "pair": (Biorthogonal(), (2, 4, 2), REAL),
    "pairs": (Biorthogonal(), (2, 2, 3, 1), REAL),
    "complex pair": (Biorthogonal(), (2, 4, 2), COMPLEX),
    "oblique pair": (Biorthogonal(metric="oblique"), (2, 4, 2), REAL),
    "restricted pair": (Biorthogonal(NullSpace(np.ones(4)), RowSupport(4, [0, 1, 3])), (2, 4, 2), REAL),
    "pair with mass": (Biorthogonal(mass=MASS), (2, 4, 2), COMPLEX),
    "Grassmann": (Grassmann(), (4, 2), REAL),
    "complex Grassmann": (Grassmann(), (4, 2), COMPLEX),
    "Euclidean": (geoopt.Euclidean(1), (2, 3), REAL),
    "complex Euclidean": (geoopt.Euclidean(), (2, 2), COMPLEX),
    "Sphere": (geoopt.Sphere(), (2, 3), REAL),
    "SphereExact": (geoopt.SphereExact(), (3,), REAL),
    "Sphere in a plane": (geoopt.Sphere(intersection=PLANE), (4,), REAL),
    "CanonicalStiefel": (geoopt.CanonicalStiefel(), (4, 2), REAL),
    "EuclideanStiefel": (geoopt.EuclideanStiefel(), (2, 4, 2), REAL),
    "EuclideanStiefelExact": (geoopt.EuclideanStiefelExact(), (4, 2), REAL),
    "BirkhoffPolytope": (geoopt.BirkhoffPolytope(tol=1e-12), (3, 3), REAL),
    "SymmetricPositiveDefinite": (geoopt.SymmetricPositiveDefinite(), (2, 2), REAL),
    "UpperHalf": (geoopt.UpperHalf(), (2, 2), COMPLEX),
    "BoundedDomain": (geoopt.BoundedDomain(), (2, 2), COMPLEX),
    "Lorentz": (geoopt.Lorentz(), (2, 3), REAL),
    "Stereographic": (geoopt.Stereographic(0.5), (2,), REAL),
    "StereographicExact": (geoopt.StereographicExact(-0.5), (2,), REAL),
    "PoincareBall": (geoopt.PoincareBall(), (2, 2), REAL),
    "PoincareBallExact": (geoopt.PoincareBallExact(), (2,), REAL),
    "SphereProjection": (geoopt.SphereProjection(), (2,), REAL),
    "SphereProjectionExact": (geoopt.SphereProjectionExact(), (2,), REAL),
    "Scaled": (geoopt.Scaled(geoopt.Sphere(), 2.0), (3,), REAL),
    "scaled pair": (geoopt.Scaled(Biorthogonal(), 2.0), (2, 3, 1), REAL),
    "ProductManifold": (geoopt.ProductManifold(*MIXED), (2, 17), REAL),
    "StereographicProductManifold": (geoopt.StereographicProductManifold(*CURVED), (4,), REAL),
}
# The options, the number of steps, and the factor on the rate after each.
OPTIMIZERS = {
    RiemannianAdam: ({"lr": 0.05, "betas": (0.5, 0.999)}, 60, 1),
    RiemannianSGD: ({"lr": 0.15, "momentum": 0.5}, 80, 1),
    RiemannianMuon: ({"lr": 0.3, "momentum": 0.5, "betas": (0.5, 0.999), "weight_decay": 0}, 80, 0.94),
    RiemannianLBFGS: ({"max_iter": 2, "tolerance_change": 0}, 12, 1),
    RiemannianLM: ({"damping": 1.0}, 12, 1),
}


def start_and_target(manifold, shape, dtype):
    generator = torch.Generator().manual_seed(0)
    noise = 0.15 * torch.randn(2, *shape, generator=generator, dtype=dtype)
    if isinstance(manifold, geoopt.BirkhoffPolytope):
        return [manifold.projx(0.5 + part) for part in noise]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        center = manifold.origin(*shape, dtype=dtype).detach()
    return [manifold.projx(center + part) for part in noise]


class Run:
    """Draws a point towards a target, and a plain vector towards zero."""

    def __init__(self, kind, manifold, start, target, vector):
        self.point, self.target = geoopt.ManifoldParameter(start.clone(), manifold), target
        self.vector = torch.nn.Parameter(vector.clone())
        options, _, self.decay = OPTIMIZERS[kind]
        self.optimizer = kind([self.point, self.vector], **options)

    def residuals(self):
        if isinstance(self.point.manifold, Grassmann):
            miss = self.point @ self.point.mH - self.target @ self.target.mH
        else:
            miss = self.point - self.target
        return torch.cat([miss.flatten(), self.vector])

    def loss(self):
        self.optimizer.zero_grad()
        loss = self.residuals().abs().square().sum()
        loss.backward()
        return loss.item()

    def step(self):
        self.optimizer.step(self.residuals if isinstance(self.optimizer, RiemannianLM) else self.loss)
        self.optimizer.param_groups[0]["lr"] *= self.decay


@pytest.mark.parametrize("name", MANIFOLDS)
@pytest.mark.parametrize("kind", OPTIMIZERS, ids=lambda kind: kind.__name__)
def test_it_converges_stays_on_the_manifold_and_resumes_exactly(kind, name):
    manifold, shape, dtype = MANIFOLDS[name]
    start, target = start_and_target(manifold.double(), shape, dtype)
    run = Run(kind, manifold, start, target, torch.full((2,), 0.02, dtype=REAL))
    first = run.loss()
    for _ in range(2):
        run.step()

    resumed, file = Run(kind, manifold, run.point.detach(), target, run.vector.detach()), io.BytesIO()
    torch.save(run.optimizer.state_dict(), file)
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for _ in range(2):
        run.step()
        resumed.step()
    assert torch.equal(run.point, resumed.point) and torch.equal(run.vector, resumed.vector)

    for _ in range(OPTIMIZERS[kind][1]):
        if run.loss() < 1e-3 * first:
            break
        run.step()
    assert run.loss() < 1e-3 * first
    manifold.assert_check_point_on_manifold(run.point.detach(), atol=1e-9, rtol=1e-9)


def test_no_optimizer_and_no_manifold_of_geoopt_is_left_out():
    exported = [getattr(biortho.optim, name) for name in biortho.optim.__all__]
    assert {kind for kind in exported if hasattr(kind, "step")} == set(OPTIMIZERS)
    kinds = {kind for _, kind in inspect.getmembers(geoopt.manifolds, inspect.isclass)}
    assert kinds - {type(case[0]) for case in MANIFOLDS.values()} == {geoopt.Manifold, geoopt.Stiefel}


@pytest.mark.parametrize("name", MANIFOLDS)
def test_a_step_leaves_the_gradient_and_stabilize_keeps_a_tangent_momentum(name):
    manifold, shape, dtype = MANIFOLDS[name]
    start, target = start_and_target(manifold.double(), shape, dtype)
    point = geoopt.ManifoldParameter(start, manifold)
    point.grad, optimizer = (
        target.clone(),
        RiemannianAdam([point], lr=1e-9, fused=False, second_moment="scalar"),
    )
    optimizer.step()
    assert torch.equal(point.grad, target)
    momentum = optimizer.state[point]["exp_avg"]
    torch.testing.assert_close(tangent_part(manifold, point.detach(), momentum), momentum)
