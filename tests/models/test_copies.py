"""`ProjAE.settings` and `ProjAE.copy_with`."""

import inspect

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.models import ProjAE, initialize_from_data

OPTIONS = {
    "method": "overparam",
    "alpha": 0.3,
    "equilibrium": [1.0, -1, 2, -2, 0, 0],
    "constraint": np.ones((1, 6)),
    "parameter_size": 1,
    "rows": [0, 1, 2, 4, 5],
}
X, Q = torch.tensor(np.random.default_rng(0).standard_normal((9, 7))).split([6, 1], -1)


@pytest.fixture
def model():
    model = initialize_from_data(ProjAE([6, 3, 2], **OPTIONS, seed=0, dtype=torch.float64), X)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(0))
    return model


def test_the_settings_are_all_that_the_weights_leave_open(model):
    arguments = set(inspect.signature(ProjAE).parameters)
    assert arguments - set(model.settings()) == {"seed", "dtype", "device"}
    rebuilt = ProjAE(**model.settings(), dtype=torch.float64)
    rebuilt.load_state_dict(model.state_dict())
    assert torch.equal(rebuilt(X, Q), model(X, Q))


@pytest.mark.parametrize("change", [{}, {"method": "retraction"}, {"dtype": torch.float32}, {"rows": None}])
def test_a_copy_computes_the_same_and_shares_no_weight(model, change):
    state = torch.get_rng_state()
    copy = model.copy_with(**change)
    assert all(getattr(copy, name) == value for name, value in change.items())
    assert_close(copy(X, Q).double(), model(X, Q), atol=1e-4, rtol=1e-4)
    assert not {p.data_ptr() for p in copy.parameters()} & {p.data_ptr() for p in model.parameters()}
    assert torch.equal(torch.get_rng_state(), state)


def test_fewer_rows_keep_the_decoder_and_the_constraint(model):
    copy, z = model.copy_with(rows=[0, 1, 2, 4], method="retraction"), model.encode(X, Q)
    assert_close(copy.decode(z, Q), model.decode(z, Q))
    assert copy.constraint_error() < 1e-12 and not copy.outer.pair()[1][[3, 5]].any()


def test_given_state_replaces_only_its_entries(model):
    copy = model.copy_with({"scale": torch.tensor(7.0)})
    assert copy.scale == 7 and torch.equal(copy.outer.weight, model.outer.weight)


def test_weights_that_do_not_fit_are_named(model):
    with pytest.raises(InputError, match=r"do not fit.*layers\.0\.weight"):
        model.copy_with(widths=[6, 4, 2])
