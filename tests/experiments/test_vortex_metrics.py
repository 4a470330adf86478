import math

import pytest
import torch

from biortho.dynamics import VortexShedding, simulate, vortex_data
from biortho.experiments.vortex_metrics import manifold_error, oracle_forecast, prediction_error
from biortho.models import LinearProjection

SYSTEM = VortexShedding()


def test_prediction_error_is_a_mean_square_from_a_given_time_on():
    true = simulate(SYSTEM, torch.ones(2, 3), 0.1, 19)
    forecast = true.x.clone()
    forecast[0, :11] += 2
    assert prediction_error(forecast, true) == pytest.approx(11 * 12 / 40)
    assert prediction_error(forecast, true, after=1.0) == pytest.approx(12 / 20)
    forecast[1, -1] = math.nan
    assert prediction_error(forecast, true) == math.inf


def test_manifold_error_of_the_flat_plane_is_the_mean_squared_height():
    plane = LinearProjection.from_pair(torch.eye(3, 2), torch.eye(3, 2))
    axis = [-1 + 2 * k / 19 for k in range(20)]
    expected = sum((a * a + b * b) ** 2 for a in axis for b in axis) / 400
    assert manifold_error(plane, VortexShedding(epsilon=1e-9)) == pytest.approx(expected)


def test_the_oracle_misses_only_the_fast_transient():
    test = vortex_data().test
    oracle = oracle_forecast(SYSTEM, test)
    height = (oracle - test.x)[:, 0, 2]
    decaying = float(height.square().mean()) / (1 - math.exp(-2)) / 201
    assert prediction_error(oracle, test) == pytest.approx(decaying, rel=0.03)
    assert prediction_error(oracle, test, after=1.0) < 1e-4
