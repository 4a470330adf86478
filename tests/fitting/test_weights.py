import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import torch
import xarray as xr
from numpy.testing import assert_allclose

import biortho
from biortho.cli.main import main
from biortho.data.layout import StateLayout, Variable
from biortho.data.weights import checked_weights
from biortho.fitting.pipeline import prepare
from biortho.io.weight_files import read_weights

N = 60
X, T = np.linspace(0, 1, N), np.linspace(0.2, 0.8, 50)[:, None]
PULSE = np.exp(-(((X - T) / 0.1) ** 2))
VOLUMES = 1 + 3 * X**2
MASS = scipy.sparse.diags_array([VOLUMES[1:], 4 * VOLUMES, VOLUMES[1:]], offsets=[-1, 0, 1]).tocsr()
REFINED = np.r_[np.repeat(np.arange(N // 2), 3), np.arange(N // 2, N)]


@pytest.mark.parametrize("variables", [1, 2])
def test_refining_half_of_a_mesh_changes_nothing(variables):
    def fitted(cells, weights):
        fields = [PULSE[:, cells], 1e4 * np.sin(9 * X * T)[:, cells]][:variables]
        data = xr.Dataset({f"u{k}": (("time", "x"), field) for k, field in enumerate(fields)})
        options = {"widths": [6, 4], "steps": 40, "members": 1, "scaling": variables}
        result = biortho.fit(data, 2, weights=weights, **options)
        states = result.model(np.hstack(fields)).detach().numpy().reshape(50, variables, -1)
        return result, states[..., np.unique(cells, return_index=True)[1]] / [[1], [1e4]][:variables]

    coarse, expected = fitted(np.arange(N), VOLUMES)
    fine, states = fitted(REFINED, (VOLUMES / np.bincount(REFINED))[REFINED])
    assert_allclose(fine.runs[0].validation_loss, coarse.runs[0].validation_loss, rtol=1e-6)
    assert_allclose(fine.errors.held_out, coarse.errors.held_out, rtol=1e-6)
    assert_allclose(fine.pod_curve, coarse.pod_curve, atol=1e-7)
    assert_allclose(states, expected, atol=1e-6)
    assert np.abs(fitted(REFINED, None)[1] - expected).max() > 0.01


@pytest.mark.parametrize("compress", [True, False])
@pytest.mark.parametrize("weights", [VOLUMES, MASS], ids=["volumes", "mass"])
def test_pod_and_the_errors_are_those_of_the_weighted_norm(weights, compress):
    root = scipy.linalg.cholesky(weights.toarray() if weights is MASS else np.diag(weights))
    task = prepare(PULSE, 3, weights=weights, compress=compress)
    whitened, seen, held_out = PULSE @ root.T, task.split.seen, task.split.held_out
    centred = whitened - whitened[seen].mean(0)
    modes = np.linalg.svd(centred[seen])[2][:3]
    miss = np.linalg.norm((centred - centred @ modes.T @ modes)[held_out])
    assert_allclose(task.errors(task.pod()).held_out, miss / np.linalg.norm(whitened[held_out]))
    assert_allclose(task.held_out_pod_curve()[3], miss / np.linalg.norm(centred[held_out]))

    start, rows = task.start(), task.split.validation
    model, samples = task.lift(start), task.validation.x
    loss = (start(samples) - samples).square().sum().item()
    misses = (model(PULSE[rows]).detach().numpy() - PULSE[rows]) @ root.T
    assert_allclose(loss, np.square(misses).sum() / np.square(centred[seen]).sum(1).mean(), rtol=1e-6)
    assert model.constraint_error() < 1e-10


def test_weights_for_points_serve_all_variables_and_skip_the_mask():
    variables = [Variable("p", (N,), ("x",)), Variable("U", (N, 2), ("x", ""))]
    layout = StateLayout.stacking(variables, mask=np.arange(3 * N) == 5)
    dense = scipy.linalg.block_diag(MASS.toarray(), np.kron(MASS.toarray(), np.eye(2)))
    dense = np.delete(np.delete(dense, 5, 0), 5, 1)
    for given in (MASS, torch.tensor(MASS.toarray()).to_sparse(), dense):
        assert_allclose(checked_weights(given, layout).matrix.toarray(), dense / dense.diagonal().mean())
    assert_allclose(checked_weights(VOLUMES, layout).diagonal, dense.diagonal() / dense.diagonal().mean())


def test_weights_are_matched_by_their_labels():
    assert_allclose(
        checked_weights({"b": 3, "a": 1}, StateLayout((2,), names=("a", "b"))).diagonal, [0.5, 1.5]
    )
    layout = StateLayout.stacking(
        [Variable("u", (2, 2), ("lat", "lon"))], coordinates={"lat": np.array([0, 60])}
    )
    by_latitude = xr.DataArray([1.0, 3.0], {"lat": [60, 0]})
    assert_allclose(checked_weights(by_latitude, layout).diagonal, [1.5, 1.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("weights", "told"),
    [
        (VOLUMES[1:], r"shape \(59,\) fit neither the 60"),
        (np.where(X == 1, -1, VOLUMES), r"positive, but that of \[59\] is -1"),
        (VOLUMES * np.nan, "finite"),
        (scipy.sparse.triu(MASS), "symmetric"),
        (MASS - 3 * scipy.sparse.diags_array(VOLUMES), "positive definite"),
        ("volumes.npy", "numbers"),
    ],
)
def test_bad_weights_are_refused(weights, told):
    with pytest.raises(biortho.InputError, match=told):
        biortho.fit(PULSE, 2, weights=weights)


def test_a_large_mass_matrix_stays_sparse():
    n = 200_000
    weights = checked_weights(scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)), n)
    assert_allclose(weights.squared_norms(np.ones(n)), (6 * n - 2) / 4)


def test_weights_in_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.sparse.save_npz("m.npz", MASS)
    scipy.io.mmwrite("m.mtx", MASS)
    scipy.io.savemat("m.mat", {"M": MASS, "K": -MASS, "cells": VOLUMES})
    np.savetxt("v.csv", np.c_[X, VOLUMES], delimiter=",", header="x,volume", comments="")
    np.savetxt("v.txt", VOLUMES)
    for name in ("m.npz", "m.mtx", "m.mat"):
        assert_allclose(read_weights(name).toarray(), MASS.toarray())
    for name in ("v.csv", "v.txt", "m.mat:cells"):
        assert_allclose(read_weights(name).ravel(), VOLUMES)
    np.save("u.npy", PULSE[:, :1] * X + 1)
    assert main(["fit", "u.npy", "--latent", "1", "--weights", "v.csv", "--out", "out", "--quiet"]) == 0
    phi, psi = (
        matrix.detach().numpy().ravel() for matrix in biortho.load("out/model.safetensors").outer.pair()
    )
    assert_allclose(psi, VOLUMES * phi / (VOLUMES @ phi**2), atol=1e-12)


@pytest.mark.parametrize(
    ("size", "constant", "dtype"), [(1e-3, 101325, "f4"), (1e-8, 1e9, "f8"), (1, 1e30, "f4")]
)
def test_a_large_constant_does_not_make_pod_exact(size, constant, dtype):
    assert not prepare(np.c_[size * PULSE, np.full(50, constant)].astype(dtype), 1).pod_is_exact()
    jittering = np.nextafter(np.full(50, constant, dtype), np.resize(np.array([0, np.inf], dtype), 50))
    assert not prepare(np.c_[(size * PULSE).astype(dtype), jittering], 1).pod_is_exact()
