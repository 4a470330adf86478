"""The rollout kernel and the Gauss-Newton equations, against autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from biortho.dynamics import Trajectories
from biortho.dynamics.integrate import integrate
from biortho.reduction.learned import inference, windows
from biortho.reduction.learned.objective import WindowError
from biortho.reduction.learned.series import to_series
from biortho.reduction.task import checked_task
from biortho.rom.latent_field import LatentField
from biortho.rom.monomials import Monomials


def products(monomials, v):
    return torch.stack([v[..., list(term)].prod(-1) for term in monomials.terms], dim=-1)


def plain_rollout(monomials, outer, inner, z0, stages, dt, substeps=1):
    """RK4 in torch, under drives (K, 2N + 1, m) that are joined by straight lines."""

    def f(z, u):
        v = torch.cat([z, u], dim=-1)
        return (
            torch.cat([products(monomials, v), torch.tanh(v @ inner[:, :-1].T + inner[:, -1])], -1) @ outer.T
        )

    size = (stages.shape[1] - 1) * substeps + 1
    fine = torch.nn.functional.interpolate(stages.mT, size, mode="linear", align_corners=True).mT
    return integrate(f, z0, dt / substeps, size // 2, fine)[:, ::substeps]


@pytest.mark.parametrize(("latent", "drives", "degree"), [(1, 0, 4), (2, 1, 3), (3, 2, 1), (2, 3, 5)])
def test_monomials_are_counted_and_nested(latent, drives, degree):
    monomials = Monomials(latent, drives, degree)
    assert len(monomials) == len(monomials.terms)
    assert list(replace(monomials, degree=degree + 1).terms)[: len(monomials)] == list(monomials.terms)
    v = np.random.default_rng(0).standard_normal((5, latent + drives))
    np.testing.assert_allclose(monomials(v), products(monomials, torch.tensor(v)))


@pytest.mark.parametrize(("r", "degree", "units", "substeps"), [(2, 4, 0, 1), (3, 1, 5, 3), (1, 2, 2, 2)])
def test_rollout_and_sensitivities_match_autograd(r, degree, units, substeps):
    generator, monomials = np.random.default_rng(0), Monomials(r, 2, degree)
    shapes = (2, r), (r, len(monomials) + units), (units, r + 3), (2, 9, 2)
    z0, outer, inner, stages = (0.4 * generator.standard_normal(shape) for shape in shapes)
    field = LatentField(monomials, outer, inner, 0.2 / substeps)
    places = np.array([0, 9]), np.array([0, 1, 4] * 2), np.array([0, 3, 6])
    z, derivatives = field.rollout(z0, stages.reshape(-1, 2), *places, 0.2, 100, r + outer.size + inner.size)

    def plain(z0, outer, inner):
        path = plain_rollout(monomials, outer, inner, z0, torch.tensor(stages), 0.2, substeps)
        return path[:, [0, 1, 4]].reshape(6, r)

    arguments = tuple(map(torch.tensor, (z0, outer, inner)))
    by_start, *by_weights = torch.autograd.functional.jacobian(plain, arguments)
    np.testing.assert_allclose(z, plain(*arguments), atol=1e-13)
    expected = torch.cat([by_start.sum(2), *(part.flatten(2) for part in by_weights)], dim=2)
    np.testing.assert_allclose(derivatives, expected, atol=1e-12)


def test_a_rollout_is_nan_from_its_blow_up_and_spares_the_others():
    field = LatentField(Monomials(1, 0, 2), np.array([[0.0, 0.0, 1.0]]), np.zeros((0, 2)), 0.01)
    places = np.zeros(2), np.array([1, 3, 1, 3]), np.array([0, 2, 4])
    z = field.rollout(np.array([[1.0], [-1.0]]), np.zeros((7, 0)), *places, 0.5, 100)[0]
    np.testing.assert_allclose(z[:, 0], [2, np.nan, -1 / 1.5, -1 / 2.5], rtol=1e-7)  # z = z₀ / (1 − z₀t)


@pytest.mark.parametrize("shifted", [False, True])
def test_normal_equations_match_autograd_with_the_decoder_eliminated(shifted):
    generator, d, r, ridge = np.random.default_rng(0), 4, 2, 1e-3
    t = np.arange(8) * 0.3
    x = np.sin(t[:, None] * generator.uniform(1, 3, (2, 1, d)) + generator.random((2, 1, d)))
    items = [Trajectories(torch.tensor(t), torch.tensor(x[[k]]), q=torch.tensor([[k + 1.0]])) for k in (0, 1)]
    series, spans = to_series(checked_task(items, r))
    model = inference.polynomial(series, spans, generator.standard_normal((d, r)) / 3, 2)
    model = replace(inference.Regression(series, spans, model).solve(1e-3), decoder=Monomials(r, 1, 2))
    model = model.with_step(series.dt)
    model = replace(model, field=replace(model.field, outer=model.field.outer / 10))
    own = windows.short(series, spans, 3, 24, generator)
    count = len(own.starts)
    stiffness = np.tile(np.diag([0.04, 0.09]), (count, 1, 1))
    error = WindowError(series, own, ridge, stiffness if shifted else None)
    fit = error.fit(model, 0.1 * shifted * generator.standard_normal((count, r)))
    gram, gradient, following = error.normal_equations(fit)

    y, vector, curved = torch.tensor(series.leading), torch.tensor(model.vector()), [0, *range(3, 10)]
    unseen = torch.linalg.svd(torch.tensor(model.psi))[0][:, r:]
    stages = torch.tensor(series.drive[2 * own.starts])[:, None].expand(-1, 5, -1)

    def residuals(unknowns):
        change, free = unknowns.split([len(vector), len(curved) * (d - r)])
        phi, psi, outer = (vector + change).split([d * r, d * r, model.field.outer.size])
        phi, psi, outer = phi.view(d, r), psi.view(d, r), outer.view(r, -1)
        shifts = torch.tensor(fit.shifts) + torch.tensor(following) @ change
        inner, z0 = torch.tensor(model.field.inner), y[own.starts] @ psi + shifts
        z = plain_rollout(model.field.monomials, outer, inner, z0, stages, series.dt)[own.owners, own.samples]
        heights = torch.tensor(fit.coefficients[curved]) + free.view(len(curved), -1) @ unseen.T
        v = heights @ (torch.eye(d) - psi @ torch.linalg.pinv(psi))
        monomials = products(model.decoder, torch.cat([z, torch.tensor(series.q(own.rows))], 1))
        misses = (z @ phi.T + monomials[:, curved] @ v - y[own.rows]) * torch.tensor(own.weights)[:, None]
        strain = shifts * torch.tensor([0.2, 0.3], dtype=float)
        return torch.cat([misses.ravel(), ridge**0.5 * heights[1:].ravel(), strain.ravel()])

    zero = torch.zeros(len(vector) + len(curved) * (d - r), dtype=float)
    jacobian = torch.autograd.functional.jacobian(residuals, zero, vectorize=True).numpy()
    kept, free = np.split(jacobian, [len(vector)], axis=1)
    kept = kept - free @ np.linalg.lstsq(free, kept)[0]
    assert fit.loss == pytest.approx(float(residuals(zero).square().sum()), rel=1e-10)
    assert following.any() == shifted
    np.testing.assert_allclose(free.T @ residuals(zero).numpy(), 0, atol=1e-10)
    np.testing.assert_allclose(gram, kept.T @ kept, atol=1e-9)
    np.testing.assert_allclose(gradient, kept.T @ residuals(zero).numpy(), atol=1e-9)


def test_a_subset_of_monomials_under_held_inputs():
    generator, full = np.random.default_rng(0), Monomials(3, 1, 4)
    mask = generator.random(len(full)) < 0.15
    outer, z0 = 0.3 * generator.standard_normal((3, len(full))) * mask, generator.uniform(-1, 1, (1, 3))
    whole = LatentField(full, outer, np.zeros((0, 5)), 0.05)
    part, drive = replace(whole, monomials=full.only(mask), outer=outer[:, mask]), generator.random((5, 1))
    places = np.array([0]), np.array([2]), np.array([0, 1])
    (z, by_part), (_, by_all) = (
        field.rollout(z0, drive, *places, 0.1, 100, 3 + field.outer.size, held=True)
        for field in (part, whole)
    )
    np.testing.assert_allclose(by_part, by_all[..., np.r_[[True] * 3, np.tile(mask, 3)]], atol=1e-13)
    np.testing.assert_allclose(part.jacobian(np.c_[z0, 1]), whole.jacobian(np.c_[z0, 1]))
    expected, weights = torch.tensor(z0), (torch.tensor(outer), torch.tensor(whole.inner))
    for value in drive[:4:2, 0]:
        expected = plain_rollout(full, *weights, expected, torch.full((1, 3, 1), value), 0.1, 2)[:, -1]
    np.testing.assert_allclose(z, expected, atol=1e-7)
