import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import biortho
from biortho.reduction.task import checked_task
from biortho.training import Execution

QUICK = {"dt": 0.2, "dynamics": 1, "effort": "quick", "execution": Execution(progress=False)}
pytestmark = pytest.mark.filterwarnings("ignore::biortho.rom.ExtrapolationWarning")


def spirals(phase=0.0, count=150):
    """Two damped rotations."""
    t = 0.2 * np.arange(count)[:, None]
    angles = t * [1.0, 1.0, 1.7, 1.7] + [0, np.pi / 2, 1, 1 + np.pi / 2] + phase
    return np.exp(-0.02 * t) * np.cos(angles)


def fields(z, n=300):
    """The first rotation moves a large variable, and the second a small one."""
    shapes = np.random.default_rng(0).normal(size=(4, n))
    return np.hstack([1e5 + 1e3 * z[:, :2] @ shapes[:2], 1e-3 * z[:, 2:] @ shapes[2:]])


def errors(rom, x):
    found = rom.forecast(x[0], 0.2, len(x) - 1).x[0].numpy()
    return np.linalg.norm(found - x, axis=0) / np.linalg.norm(x - x.mean(0), axis=0)


def test_a_small_variable_is_forecast_and_its_error_named():
    x = spirals() * [1e6, 1e6, 1e-4, 1e-4]
    result = biortho.reduce(pd.DataFrame(x, columns=["p", "q", "c", "d"]), 4, **QUICK)
    assert errors(result.rom, x).max() < 1e-3
    assert list(result.by_variable) == ["p and q", "c and d"] and "c and d" in str(result)


def test_each_variables_error_is_that_of_the_validated_forecast():
    x, other = (fields(spirals(phase)) for phase in (0, 1))
    result = biortho.reduce(x, 2, validation=other, **QUICK)
    other = other[: round(result.horizon / 0.2) + 1] if result.horizon else other
    miss = result.rom.forecast(other[0], 0.2, len(other) - 1).x[0].numpy() - other
    pairs = zip(np.hsplit(miss, 2), np.hsplit(other - x.mean(0), 2), strict=True)
    expected = [np.linalg.norm(own) / np.linalg.norm(change) for own, change in pairs]
    assert list(result.by_variable) == ["entries 1 to 300", "entries 301 to 600"]
    assert_allclose(list(result.by_variable.values()), expected, rtol=1e-6)


def test_lazy_trajectories_give_the_rom_of_those_in_memory(request, tmp_path):
    noise = 1 + 1e-6 * np.random.default_rng(1).normal(size=(150, 600))
    x, other = (fields(spirals(phase)) * noise for phase in (0, 1))
    x[:, 7] = other[:, 7] = np.nan
    options = QUICK | {"weights": np.linspace(1, 3, 600)}
    plain = biortho.reduce(x, 4, validation=other, **options)
    request.getfixturevalue("small_blocks")
    lazy = biortho.reduce(da.from_array(x, (50, 200)), 4, validation=da.from_array(other), **options)
    assert plain.held_out and not lazy.held_out
    assert lazy.chosen.validation_error == pytest.approx(plain.chosen.validation_error, rel=0.01)
    assert lazy.by_variable == pytest.approx(plain.by_variable, rel=0.01)
    biortho.save(lazy.rom, tmp_path / "rom.safetensors")
    rom, states = biortho.load(tmp_path / "rom.safetensors"), np.delete(other, 7, 1)
    assert errors(rom, states).mean() == pytest.approx(errors(plain.rom, states).mean(), rel=0.01)
    assert rom.model.layout.mask[7]


def test_float32_snapshots_are_not_copied():
    x = (spirals(count=600)[:, :2] @ np.random.default_rng(0).normal(size=(2, 15_000))).astype(np.float32)
    biortho.reduce(x[:40, :10], 2, **QUICK)  # Loads the kernels.
    tracemalloc.start()
    try:
        result = biortho.reduce(x, 2, **QUICK)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * x.nbytes
    assert np.shares_memory(result.held_out[0].x.numpy(), x) and errors(result.rom, x).max() < 1e-3


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_trajectory_that_repeats_another_is_not_validated_on(is_lazy, request):
    if is_lazy:
        request.getfixturevalue("small_blocks")
    first, second = (fields(spirals(phase), 10) for phase in (0, 1))
    runs, q = [first[20:90], second, first, second, first], [[0], [0], [0], [0], [1]]
    task = checked_task(runs, 2, dt=0.2, q=q, compress=True, execution=Execution())
    assert (task.compression is not None) == is_lazy
    assert len(task.trajectories) == 3 and "0 and 3" in task.notes[-1]
