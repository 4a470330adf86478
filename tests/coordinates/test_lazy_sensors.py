import dask.array as da
import numpy as np
import pytest
import torch

import biortho
from biortho.models import ProjAE, initialize_from_data


def test_lazy_snapshots_give_the_sensors_of_those_in_memory(pulses, request):
    x = np.vstack([pulses[::2, :300], pulses[:10:2, :300]]) / 1e3
    model = initialize_from_data(ProjAE([300, 8, 2], seed=0, dtype=torch.float64), torch.tensor(x))
    plain = biortho.place_sensors(model, x, 3, 0.01)
    request.getfixturevalue("small_blocks")
    lazy = biortho.place_sensors(model, da.from_array(x, (20, 100)), 3, 0.01)
    truth = pulses[1:-1:2, :300] / 1e3
    noise = 0.01 * np.random.default_rng(0).normal(size=(len(truth), 3))
    errors = [
        np.linalg.norm(s.estimate(truth[:, s.rows] + noise, return_flags=True)[0] - truth)
        for s in (lazy, plain)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)
    assert lazy.errors[-1] == pytest.approx(plain.errors[-1], rel=0.01)
