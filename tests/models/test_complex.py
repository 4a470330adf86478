"""Complex pairs and mass matrices in layers, and that nothing drops an imaginary part."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.models import (
    BiorthogonalLinear,
    LinearProjection,
    ProjAE,
    ReconstructionLoss,
    Samples,
    StandAE,
    freeze,
    frobenius_penalty,
    initialize_from_data,
)
from biortho.optim import RiemannianLBFGS
from biortho.training import Recipe, train

pytestmark = pytest.mark.filterwarnings("error")
COMPLEX = torch.complex128


def gaussian(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=COMPLEX)


def complex_layer(**options):
    layer = BiorthogonalLinear(5, 2, dtype=COMPLEX, **options)
    layer.set_pair(*gaussian(2, 5, 2))
    return layer


@pytest.mark.parametrize("method", ["retraction", "overparam"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_layer_is_the_oblique_projection_with_these_ranges(method, weighted):
    mass = scipy.sparse.diags_array([[1j] * 4, [4] * 5, [-1j] * 4], offsets=[-1, 0, 1], dtype=complex)
    layer, x = complex_layer(method=method, mass=mass if weighted else None), gaussian(3, 5, seed=1)
    phi, psi = gaussian(2, 5, 2).numpy()
    left = psi.conj().T @ (mass.toarray() if weighted else np.eye(5))
    projection = phi @ np.linalg.solve(left @ phi, left)
    assert_allclose(layer(x).detach(), x.numpy() @ projection.T, atol=1e-12)
    assert_allclose(layer(x.real).detach(), x.real.numpy() @ projection.T, atol=1e-12)
    assert_close(freeze(layer)(x), layer(x))
    assert layer.constraint_error() < 1e-13 and 0 <= layer.regularizer() < 1e-20


def test_a_real_layer_maps_both_parts_of_a_complex_state():
    layer, x = BiorthogonalLinear(5, 2, dtype=torch.float64), gaussian(3, 5)
    assert_close(layer(x), torch.complex(layer(x.real), layer(x.imag)))


def test_a_complex_projection_trains_to_the_error_of_the_svd():
    x, model = gaussian(20, 4) * torch.tensor([3, 2, 0.5, 0.5]), LinearProjection(4, 2, seed=0, dtype=COMPLEX)
    optimizer, samples = RiemannianLBFGS(model.parameters(), max_iter=60), Samples(x).to(COMPLEX)

    def closure():
        optimizer.zero_grad()
        loss = ReconstructionLoss()(model, samples)
        loss.backward()
        return loss.item()

    optimizer.step(closure)
    assert closure() == pytest.approx(torch.linalg.svdvals(x)[2:].square().sum().item() / 20, rel=1e-5)
    assert frobenius_penalty(model).item() == pytest.approx(model.layer.weight.norm().item() ** 2)


def test_the_trainer_takes_a_complex_projection():
    model, samples = LinearProjection(4, 2, seed=0, dtype=COMPLEX), Samples(gaussian(20, 1) * gaussian(4))
    trained = train(model, ReconstructionLoss(), samples, samples, Recipe(steps=60, rate=0.05)).model
    assert ReconstructionLoss()(trained, samples) < 0.1 * ReconstructionLoss()(model, samples)


def test_a_refused_conversion_leaves_the_layer():
    layer = complex_layer()
    before = layer.weight.detach().clone()
    with pytest.raises(InputError, match="imaginary part"):
        layer.to(torch.float64)
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize(
    "call",
    [
        lambda: BiorthogonalLinear(5, 2).set_pair(*gaussian(2, 5, 2)),
        lambda: BiorthogonalLinear(5, 2).set_pair(*gaussian(2, 5, 2).numpy()),
        lambda: BiorthogonalLinear(5, 2).load_state_dict(complex_layer().state_dict()),
        lambda: LinearProjection(5, 2)(gaussian(5)),
        lambda: ProjAE([5, 2], dtype=COMPLEX),
        lambda: StandAE([5, 2], dtype=COMPLEX),
        lambda: ProjAE([5, 2], equilibrium=gaussian(5).numpy()),
        lambda: ProjAE([5, 2], parameter_size=1)(torch.ones(5), gaussian(1)),
        lambda: initialize_from_data(ProjAE([5, 2]), gaussian(9, 5)),
        lambda: initialize_from_data(ProjAE([5, 2]), gaussian(9, 5).real, outer=gaussian(2, 5, 2)),
        lambda: Samples(gaussian(9, 5)).to(torch.float64),
    ],
)
def test_nothing_drops_an_imaginary_part(call):
    with pytest.raises(InputError, match="imaginary part"):
        call()
