import tracemalloc

import numpy as np
import pytest
import torch

from biortho.coordinates.normalized import Normalized, mean_and_deviation
from biortho.coordinates.pod import leading_modes
from biortho.coordinates.splits import split_snapshots
from biortho.fitting.pipeline import prepare
from biortho.fitting.plan import choose_widths
from biortho.models import ReconstructionLoss


def decaying(count, n, ratio=0.7, rank=60):
    generator = np.random.default_rng(0)
    return (generator.normal(size=(count, rank)) * ratio ** np.arange(rank)) @ generator.normal(
        size=(rank, n)
    )


@pytest.mark.parametrize("count", [4, 5, 6, 7, 11, 100, 627])
def test_the_split_uses_every_snapshot_once(count):
    split = split_snapshots(count)
    assert sorted(np.concatenate(split)) == list(range(count))
    assert min(map(len, split)) >= 1 and {0, count - 1} <= set(split.training)


def test_tiles_give_the_products_of_the_whole_matrix():
    x, rows = decaying(1300, 1100), np.arange(100, 1300)
    center, deviation = mean_and_deviation(x, rows)
    np.testing.assert_allclose([center, deviation], [x[rows].mean(0), x[rows].std(0)], atol=1e-12)
    matrix, whole = Normalized(x, rows, center, deviation), (x[rows] - center) / deviation
    np.testing.assert_allclose(matrix.times(x[:3].T), whole @ x[:3].T, atol=1e-9)
    np.testing.assert_allclose(matrix.transpose_times(whole[:, :3]), whole.T @ whole[:, :3], atol=1e-9)


@pytest.mark.parametrize("shape", [(80, 200), (200, 80), (6, 30)])
def test_modes_agree_with_the_svd(shape):
    x = decaying(*shape)
    modes = leading_modes(Normalized(x, np.arange(len(x)), np.zeros(shape[1]), np.ones(shape[1])), 10)
    _, values, vectors = np.linalg.svd(x)
    np.testing.assert_allclose(modes.values[:6], values[:6], rtol=1e-9)
    np.testing.assert_allclose(abs(vectors[:6] @ modes.basis[:, :6]), np.eye(6), atol=1e-7)
    np.testing.assert_allclose(modes.basis.T @ modes.basis, np.eye(10), atol=1e-13)
    assert modes.errors[3] == pytest.approx(np.linalg.norm(values[3:]) / np.linalg.norm(values))


def test_widths_follow_the_singular_values():
    assert choose_widths(0.5 ** np.arange(49), 500, 2) == (500, 12, *[10] * 6, 2)
    assert choose_widths(0.9 ** np.arange(49), 500, 2) == (500, 24, *[10] * 6, 2)
    assert choose_widths(0.9 ** np.arange(4), 3, 2) == (*[3] * 8, 2)


@pytest.mark.parametrize("compress", [True, False])
def test_a_lifted_model_has_the_same_codes(compress):
    x = np.hstack([1e6 * decaying(50, 20), 5 + 1e-3 * decaying(50, 10)])
    task = prepare(x, 2, widths=[5, 4], compress=compress)
    model = task.start(seed=3)
    lifted = task.lift(model)
    codes = lifted.encode(torch.tensor(x[task.split.training]))
    torch.testing.assert_close(codes, model.encode(task.training.x), atol=1e-9, rtol=0)
    torch.testing.assert_close(lifted.encode(lifted.decode(codes)), codes, atol=1e-9, rtol=0)


def test_lifting_keeps_the_rows_that_an_encoder_reads():
    task = prepare(decaying(50, 20), 2, widths=[3], compress=False)
    assert task.lift(task.start().restricted([1, 4, 9, 16])).rows.tolist() == [1, 4, 9, 16]


@pytest.mark.parametrize("compress", [True, False])
def test_a_start_as_pod_has_its_loss(compress):
    task = prepare(decaying(50, 40), 3, compress=compress)
    with torch.no_grad():
        loss = float(ReconstructionLoss()(task.start(seed=1, as_pod=True), task.validation))
    assert loss == pytest.approx(task.pod_validation_loss(), rel=1e-9)


def test_both_methods_start_alike():
    task = prepare(decaying(50, 40), 3)
    first, second = (task.start(method, 5)(task.training.x) for method in ("retraction", "overparam"))
    torch.testing.assert_close(first, second)


def test_preparing_copies_no_large_data():
    x = decaying(2000, 6000).astype(np.float32)
    tracemalloc.start()
    try:
        task = prepare(x, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert task.data is x and peak < 0.75 * x.nbytes
