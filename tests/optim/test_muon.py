"""RiemannianMuon against torch's Muon and Adam, and against the SVD."""

import copy

import geoopt
import pytest
import torch
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, NullSpace, RowSupport
from biortho.manifolds.geometry import defect
from biortho.manifolds.oblique import ObliqueTangentSpace
from biortho.optim import NonFiniteGradientError, RiemannianMuon

FREE = Biorthogonal()
RESTRICTED = Biorthogonal(NullSpace(torch.ones(1, 9)), RowSupport(9, [0, 2, 3, 5, 8]))


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def oblique_pair(manifold):
    start = manifold.random(2, 9, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return geoopt.ManifoldParameter(manifold.projx(start + 0.1 * normal(2, 9, 3)), manifold)


def stepped(kind, start, **options):
    parameter = torch.nn.Parameter(start.clone())
    optimizer = kind([parameter], **options)
    for seed in range(5):
        parameter.grad = normal(*start.shape, seed=seed).to(start)
        optimizer.step()
    return parameter.detach()


needs_torchs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from 2.9 on")


@needs_torchs_muon
@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
@pytest.mark.parametrize(
    "options",
    [{}, {"lr": 0.1, "nesterov": False, "adjust_lr_fn": "match_rms_adamw", "ns_steps": 3, "momentum": 0.5}],
)
def test_plain_matrices_move_as_with_torch(shape, options):
    start = normal(*shape).float()
    assert_close(stepped(RiemannianMuon, start, **options), stepped(torch.optim.Muon, start, **options))


def test_vectors_move_as_with_adam():
    assert_close(stepped(RiemannianMuon, normal(5), lr=0.1), stepped(torch.optim.Adam, normal(5), lr=0.1))


@pytest.mark.parametrize("manifold", [FREE, RESTRICTED])
def test_the_oblique_projection_is_tangent_and_has_its_adjoint(manifold):
    pair, u, g = oblique_pair(manifold).detach(), normal(2, 9, 3, seed=1), normal(2, 9, 3, seed=2)
    space = ObliqueTangentSpace(manifold.geometry, pair)
    assert_close(manifold.proju(pair, space.project(u)), space.project(u))
    assert_close(space.project(manifold.proju(pair, u)), manifold.proju(pair, u))
    assert_close(torch.func.vjp(space.project, u)[1](g)[0], space.adjoint(g))


@pytest.mark.parametrize("fused", [None, False])
def test_a_step_follows_the_polar_factor(fused):
    pair, gradient = oblique_pair(FREE), normal(2, 9, 3, seed=1)
    space = ObliqueTangentSpace(FREE.geometry, pair.detach().clone())
    left, _, right = torch.linalg.svd(space.adjoint(gradient), full_matrices=False)
    expected = FREE.retr(pair.detach(), -0.1 * 0.2 * 9**0.5 * space.project(left @ right))
    pair.grad = gradient
    RiemannianMuon([pair], lr=0.1, ns_coefficients=(1.5, -0.5, 0), ns_steps=20, fused=fused).step()
    assert_close(pair.detach(), expected)


@pytest.mark.parametrize("manifold", [FREE, RESTRICTED])
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_pairs_stay_on_their_manifold_whatever_the_rank_of_the_momentum(manifold, rank):
    pair = oblique_pair(manifold)
    start, optimizer = pair.detach().clone(), RiemannianMuon([pair], lr=0.05, eps=0)
    for _ in range(30):
        pair.grad = normal(2, 9, rank) @ normal(2, rank, 3)
        optimizer.step()
    assert defect(pair).abs().max() < 1e-13
    assert_close(manifold.geometry.restrict(pair.detach()), pair.detach(), atol=1e-14, rtol=0)
    assert torch.allclose(pair, start) == (rank == 0)


def test_a_scheduled_run_resumes_exactly_and_refuses_nan():
    def run(parameters, optimizer, seeds):
        for seed in seeds:
            for parameter in parameters:
                parameter.grad = normal(*parameter.shape, seed=seed)
            optimizer.step()

    def optimizer_of(parameters):
        return RiemannianMuon([{"params": parameters[:2], "lr": 0.02}, {"params": parameters[2:]}])

    first = [
        oblique_pair(FREE),
        *(torch.nn.Parameter(normal(*shape)) for shape in [(4,), (4, 2), (3, 2, 2, 2)]),
    ]
    optimizer = optimizer_of(first)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    run(first, optimizer, range(3))
    schedule.step()
    second = copy.deepcopy(first)
    resumed = optimizer_of(second)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    first[-1].grad[0] = torch.nan
    with pytest.raises(NonFiniteGradientError):
        optimizer.step()
    run(first, optimizer, range(3, 6))
    run(second, resumed, range(3, 6))
    assert resumed.param_groups[0]["lr"] == 0.01
    assert all(map(torch.equal, first, second))


@pytest.mark.parametrize("option", [{"momentum": 1}, {"ns_steps": 2.5}, {"adjust_lr_fn": "rms"}, {"eps": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        RiemannianMuon([oblique_pair(FREE)], **option)


@needs_torchs_muon
@pytest.mark.parametrize("name, options", [("OneCycleLR", (0.05, 12)), ("CyclicLR", (0.01, 0.05, 4))])
def test_schedulers_cycle_the_momentum_as_in_torch(name, options):
    def momenta(kind):
        optimizer = kind([torch.zeros(6, 4, requires_grad=True)])
        schedule = getattr(torch.optim.lr_scheduler, name)(optimizer, *options)
        for _ in range(11):
            optimizer.step()
            schedule.step()
            yield optimizer.param_groups[0]["momentum"]

    assert list(momenta(RiemannianMuon)) == list(momenta(torch.optim.Muon))


def test_a_group_has_its_own_betas_for_vectors():
    first, second = (torch.zeros(3, requires_grad=True) for _ in range(2))
    optimizer = RiemannianMuon([{"params": [first], "betas": (0.1, 0.2)}], betas=(0.3, 0.4))
    optimizer.add_param_group({"params": [second]})
    assert [group["betas"] for group in optimizer.param_groups] == [(0.1, 0.2), (0.3, 0.4)]
