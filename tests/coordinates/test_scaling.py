import numpy as np
import pytest

from biortho.coordinates.scaling import choose_scaling

T = np.linspace(0, 1, 50)[:, None]


def wave(n, phase=0.0):
    return np.sin(2 * np.pi * (np.linspace(0, 1, n) - 0.3 * T) + phase)


def standing(n):
    return np.sin(2 * np.pi * np.linspace(0, 1, n)) * np.cos(3 * T)


def pulse(n, width=0.03, center=0.5):
    return np.exp(-(((np.linspace(0, 1, n) - center - 0.05 * T) / width) ** 2))


def blob(side, width, center):
    return (pulse(side, width, center)[:, :, None] * pulse(side, width)[:, None, :]).reshape(len(T), -1)


def scaling_of(x, choice="auto"):
    return choose_scaling(x, np.arange(len(x)), choice)


def shares(scaling, x, parts):
    """Each part's share of the scaled variance."""
    variance = ((x - scaling.center) / scaling.unit).var(0)
    return [variance[part].sum() for part in parts]


STACKS = {
    "waves": [1e6 * wave(40), 1e-3 * wave(40, 1)],
    "small first": [1e-3 * wave(30), 1e6 * wave(50, 1)],
    "offset": [1e6 + 1e3 * wave(40), 1e-3 * wave(40, 1)],
    "nodes": [1e6 * standing(41), 1e-3 * standing(61)],
    "nodes, nearer in size": [1e3 * standing(200), standing(200)],
    "pulses": [1e6 * pulse(100), 1e-3 * pulse(100)],
    "wide pulses of unequal length": [1e6 * pulse(70, 0.15), 1e-3 * pulse(100, 0.15)],
    "three sizes": [1e6 * wave(30), wave(20), 1e-3 * wave(25)],
    "three pulses": [1e6 * pulse(90), 1e-3 * pulse(90), 10 * pulse(90)],
    "blobs": [1e6 * blob(24, 0.1, 0.5), 1e-3 * blob(24, 0.1, 0.5)],
    "two scalars": [1e6 * np.cos(T), 1e-3 * T**2],
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", STACKS)
def test_stacked_variables_count_equally(name, dtype):
    x = np.hstack(STACKS[name]).astype(dtype)
    parts = np.split(np.arange(x.shape[1]), np.cumsum([part.shape[1] for part in STACKS[name]])[:-1])
    np.testing.assert_allclose(shares(scaling_of(x), x, parts), 1 / len(parts), rtol=0.05)


@pytest.mark.parametrize("field", [wave, pulse])
def test_interleaved_variables_count_equally(field):
    x = np.stack([1e6 * field(60), 1e-3 * field(60)], axis=-1).reshape(len(T), -1)
    assert scaling_of(x).variables.tolist() == [0, 1] * 60


@pytest.mark.parametrize("field", [wave, pulse])
def test_variables_of_one_size_share_a_unit(field):
    x = np.hstack([field(60), 0.5 * field(60), 1e6 * field(60)])
    assert scaling_of(x).variables.tolist() == [0] * 120 + [1] * 60


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("center", [0.1, 0.3, 0.5])
@pytest.mark.parametrize("width", [0.03, 0.06, 0.12])
def test_a_pulses_tail_is_no_variable(width, center, dtype):
    coarse = round(1 / width) + 1  # One grid point per width. Coarser grids can be misread.
    fields = [pulse(n, width, center) for n in (coarse + 2, 60, 240)]
    for x in (*fields, blob(coarse, width, center), blob(36, width, center)):
        assert scaling_of(x.astype(dtype)).variable_count == 1, x.shape


def test_noise_and_constants_are_not_magnified():
    noise = 1e-7 * np.random.default_rng(0).normal(size=(len(T), 40))
    assert scaling_of(np.hstack([wave(40), noise])).variable_count == 1
    assert scaling_of(np.hstack([wave(40), np.full((len(T), 40), 0.1)])).variable_count == 1
    assert scaling_of(np.hstack([wave(40), 1e-16 * wave(40)])).variable_count == 1


@pytest.mark.parametrize(
    ("choice", "variables"),
    [("none", [0] * 6), ("entries", list(range(6))), (2, [0, 0, 0, 1, 1, 1]), ([4, 2], [0, 0, 0, 0, 1, 1])],
)
def test_stated_variables(choice, variables):
    x = wave(6) * [1, 1e3, 1, 5, 1e-4, 1e-4]
    scaling = scaling_of(x, choice)
    assert scaling.variables.tolist() == variables
    parts = [scaling.variables == index for index in range(scaling.variable_count)]
    np.testing.assert_allclose(shares(scaling, x, parts), 1 / len(parts))


def test_entries_that_hardly_count_are_counted():
    x = np.hstack([wave(30), 1e-5 * wave(20)])
    assert (scaling_of(x, "none").faint_entries, scaling_of(x).faint_entries) == (20, 0)
