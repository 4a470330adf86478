import math

import pytest
import torch

from biortho.errors import InputError
from biortho.models import LinearProjection, ProjAE, StandAE, initialize_from_data

METHODS = ["retraction", "overparam"]
DOUBLE = {"seed": 0, "dtype": torch.float64}


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def oblique(method, widths=(7, 4, 4, 2)):
    model = ProjAE(widths, "overparam", **DOUBLE)
    with torch.no_grad():
        for index, tensor in enumerate([*model.parameters(), model.center]):
            tensor += 0.1 * normal(*tensor.shape, seed=index)
        model.scale.fill_(3)
    return model if method == "overparam" else model.converted(method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("widths", [(1, 1), (7, 4, 4, 2), (3, 3, 3, 3, 3, 2)])
def test_the_encoder_undoes_the_decoder(method, widths):
    model, z, x = oblique(method, widths), normal(5, 6, widths[-1]), normal(9, widths[0])
    torch.testing.assert_close(model.encode(model.decode(z)), z, rtol=0, atol=1e-10)
    torch.testing.assert_close(model(model(x)), model(x), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "make",
    [lambda: oblique("retraction"), lambda: oblique("overparam"), lambda: StandAE([7, 4, 2], **DOUBLE)],
)
def test_tangent_maps_equal_forward_mode_and_finite_differences(make):
    model, x, v = make(), normal(5, 7), normal(5, 7, seed=1)
    z, w = model.encode_tangent(x, v)
    torch.testing.assert_close((z, w), torch.func.jvp(model.encode, (x,), (v,)))
    torch.testing.assert_close(model.decode_tangent(z, w), torch.func.jvp(model.decode, (z,), (w,)))
    difference = (model(x + 1e-6 * v) - model(x - 1e-6 * v)) / 2e-6
    torch.testing.assert_close(torch.func.jvp(model, (x,), (v,))[1], difference, rtol=1e-6, atol=1e-7)


def test_arrays_and_other_precisions_are_converted():
    model, x = oblique("retraction").float(), normal(5, 7)
    assert torch.equal(model.decode(model.encode(x.numpy()).double()), model(x.float()))


def test_both_methods_are_one_network():
    x, free = normal(9, 7), oblique("overparam")
    on_manifold = free.converted("retraction")
    assert on_manifold.constraint_error() < 1e-13
    for model in (on_manifold, on_manifold.converted("overparam")):
        torch.testing.assert_close(model.encode(x), free.encode(x), rtol=0, atol=1e-12)
        torch.testing.assert_close(model(x), free(x), rtol=0, atol=1e-12)
    first, second = (ProjAE([7, 4, 2], method, **DOUBLE) for method in METHODS)
    torch.testing.assert_close(first(x), second(x), rtol=0, atol=1e-12)


def test_the_random_start_is_orthogonal_and_a_seed_spares_the_global_generator():
    state = torch.get_rng_state()
    for layer in ProjAE([7, 4, 2], **DOUBLE).layers:
        phi, psi = layer.pair()
        torch.testing.assert_close(phi.T @ phi, torch.eye(layer.r).double())
        torch.testing.assert_close(psi, phi)
    StandAE([7, 4, 2], seed=0)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [3, 40])
def test_the_start_from_data_spans_the_data(method, count):
    x = 50 + 1e3 * normal(count, 3) @ normal(3, 9, seed=1)
    model = initialize_from_data(ProjAE([9, 5, 3], method, **DOUBLE), x)
    phi, psi, bias = model.outer_layer()
    torch.testing.assert_close((x - bias) @ psi @ phi.T + bias, x)
    assert model.constraint_error() < 1e-13


def test_an_outer_pair_keeps_its_projection():
    phi, psi = oblique("retraction").layers[0].pair()
    model = initialize_from_data(ProjAE([7, 4, 2], **DOUBLE), normal(30, 7), outer=(phi, psi))
    new_phi, new_psi, _ = model.outer_layer()
    torch.testing.assert_close(new_phi @ new_psi.T, phi @ psi.T)


def test_a_restricted_encoder_reads_only_its_rows():
    dense, rows, z, x = oblique("retraction"), [0, 1, 3, 4, 6], normal(5, 2), normal(5, 7)
    model = dense.restricted(rows)
    torch.testing.assert_close(model.decode(z), dense.decode(z))
    torch.testing.assert_close(model.encode(model.decode(z)), z)
    assert torch.equal(model.encode(x), model.encode(x.index_fill(1, torch.tensor([2, 5]), 99)))


def test_the_linear_projection_is_the_oblique_one():
    phi, psi, x = normal(6, 2), normal(6, 2, seed=1), normal(4, 6)
    expected = x @ (phi @ torch.linalg.inv(psi.T @ phi) @ psi.T).T
    torch.testing.assert_close(LinearProjection.from_pair(phi, psi)(x), expected)


def test_standard_rows_have_the_radius_that_quadrature_gives():
    z = torch.linspace(-10, 10, 20001, dtype=torch.float64, requires_grad=True)
    value = torch.nn.functional.gelu(z)
    (slope,) = torch.autograd.grad(value.sum(), z)
    moments = torch.trapezoid((value**2 + slope**2) * torch.exp(-(z**2) / 2), z) / math.sqrt(2 * math.pi)
    radii = StandAE([7, 4, 2], **DOUBLE).encoder.weights[0].norm(dim=1)
    torch.testing.assert_close(radii, moments.rsqrt().expand(4))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ProjAE([2, 3]), "3 follows 2"),
        (lambda: ProjAE([3]), "state size and a latent size"),
        (lambda: ProjAE([3, 0]), "at least 1"),
        (lambda: ProjAE([3, 1.5]), "whole numbers"),
        (lambda: ProjAE([3, 2], "adam"), "method"),
        (lambda: ProjAE([5, 3, 2], rows=[0, 1]), "fewer than the outer layer's width"),
        (lambda: ProjAE([3, 2]).encode(torch.zeros(3, 4)), r"\(\.\.\., 3\)"),
        (lambda: ProjAE([3, 2]).decode("z"), "array of numbers"),
        (lambda: ProjAE([3, 2]).decode([0, 1j]), "must be real"),
        (lambda: ProjAE([3, 2], parameter_size=1).encode(torch.zeros(3)), "needs parameters"),
        (lambda: initialize_from_data(ProjAE([3, 2]), torch.full((4, 3), math.nan)), "NaN"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
