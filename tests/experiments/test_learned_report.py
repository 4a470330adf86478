"""What the report of `biortho reduce FILE` chooses to show."""

import numpy as np
import pytest

from biortho.data.layout import POINTS, StateLayout, Variable
from biortho.experiments import learned_figures
from biortho.experiments.learned_report import _distinct_entries

T = np.linspace(0, 20, 30)


def test_copies_of_the_largest_signal_are_not_shown():
    x = np.c_[np.outer(np.sin(T), [9, 10, 8, 7, 6]), 0.1 * np.cos(T), np.full(30, 100.0)]
    assert _distinct_entries(x).tolist() == [1, 5]


@pytest.mark.parametrize(
    ("shape", "shown"),
    [
        ((40,), lambda x: x.T),
        ((2, 40), lambda x: x[:, 0].T),
        ((9, 12), lambda x: x[-1]),
        ((12, 9, 10, 3), lambda x: x[-1, :, 4, :, 0]),
    ],
)
def test_a_field_is_drawn_over_time_or_in_a_plane(shape, shown):
    x = np.random.default_rng(0).standard_normal((len(T), *shape))
    states = x.reshape(len(T), -1)
    figure, _ = learned_figures.field(StateLayout(shape), T, states, 3 * states)
    for panel, factor in zip(figure.axes, (1, 3, 2), strict=False):
        np.testing.assert_allclose(panel.images[0].get_array(), factor * shown(x))


def test_a_mesh_is_drawn_at_its_points_and_signals_are_no_field():
    generator = np.random.default_rng(0)
    points, x = generator.random((50, 2)), generator.random((len(T), 50))
    layout = StateLayout((50,), variables=(Variable("p", (50,), (POINTS,)),), coordinates={POINTS: points})
    figure, caption = learned_figures.field(layout, T, x, np.nan * x)
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_offsets(), points)
    assert caption == "The field p at the end of that forecast."
    assert learned_figures.field(StateLayout((5,)), T, x[:, :5], x[:, :5]) is None
