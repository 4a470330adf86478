"""Choosing the array and its axes."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from biortho.errors import InputError
from biortho.io.snapshots import read_snapshots

TIMES = np.arange(7) * 0.25
GRID = np.linspace(-1, 1, 5)


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape)


def test_a_bare_matrix_states_its_assumption(npy_file, states):
    snapshots = read_snapshots(npy_file(states))
    assert_array_equal(snapshots.values, states)
    assert (snapshots.times, snapshots.grid, snapshots.variable) == (None, None, None)
    assert "Assumed that each row is a snapshot" in snapshots.notes[1]
    assert_array_equal(read_snapshots(npy_file(states), time_axis="columns").values, states.T)


@pytest.mark.parametrize("vectors", [{"t": TIMES}, {"x": GRID}, {"T": TIMES[:, None], "space": GRID[None]}])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_vector_of_matching_length_marks_the_time_axis(vectors, turn, npz_file, states):
    snapshots = read_snapshots(npz_file(u=turn(states), nu=0.01, title="run", **vectors))
    assert_array_equal(snapshots.values, states)
    assert snapshots.variable == "u"
    assert "Assumed" not in " ".join(snapshots.notes)


def test_a_signal_named_y_is_no_grid(npz_file, states):
    assert_array_equal(read_snapshots(npz_file(u=states, y=states[:, 0])).values, states)


def test_times_that_do_not_fit_are_mentioned(npz_file, states, refusal):
    path = npz_file(u=states, t=TIMES[:-1])
    assert "'t' (6) does not fit the 7 snapshots" in read_snapshots(path).notes[-1]
    assert "does not fit" in refusal(path, times="t")


def test_times_under_any_name(npz_file, states):
    snapshots = read_snapshots(npz_file(u=states.T, tau=TIMES), times="tau")
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)


@pytest.mark.parametrize("name", ["t", "x"])
def test_a_square_matrix_is_ambiguous(name, npz_file, states, refusal):
    path = npz_file(u=states[:5], **{name: GRID})
    assert "--time-axis rows or --time-axis columns" in refusal(path)
    assert_array_equal(read_snapshots(path, time_axis=1).values, states[:5].T)


def test_several_candidates_are_named(npz_file, states, refusal):
    path = npz_file(u=states, v=2 * states, modes=noise(5, 3), t=TIMES)
    message = refusal(path)
    assert "'u' (7 × 5) and 'v' (7 × 5)" in message
    assert "--variable u,v" in message
    assert_array_equal(read_snapshots(path, variable="v").values, 2 * states)
    assert "'modes' (5 × 3)" in refusal(path, variable="w")


def test_variables_are_stacked(npz_file, states, refusal):
    path = npz_file(u=states, v=2 * states.T, p=states[:, 0], short=states[:3], t=TIMES)
    pair = read_snapshots(path, variable="u,v")
    assert_array_equal(pair.restore(pair.values), np.stack([states, 2 * states], axis=1))
    assert_array_equal(read_snapshots(path, variable=["p", "u"]).values, np.c_[states[:, 0], states])
    assert "'short' has 3" in refusal(path, variable="u,short")


def test_one_series_for_each_state(npz_file, states):
    snapshots = read_snapshots(npz_file(t=TIMES, x=states[:, 0], y=states[:, 1], z=states[:, 2]))
    assert_array_equal(snapshots.values, states[:, :3])


def test_numbered_runs_are_trajectories_in_numerical_order(npz_file):
    runs = {f"run{k}": noise(5, k + 4) for k in (10, 2, 1)}
    snapshots = read_snapshots(npz_file(**runs))
    assert snapshots.trajectory_lengths == (5, 6, 14)
    assert_array_equal(snapshots.trajectories()[2], runs["run10"].T)


def test_other_numbered_arrays_are_ambiguous(npz_file, states, refusal):
    path = npz_file(u1=states, u2=-states, t=TIMES)
    assert "--variable 'u*'" in refusal(path)
    snapshots = read_snapshots(path, variable="u*")
    assert_array_equal(snapshots.values, np.vstack([states, -states]))
    assert_array_equal(snapshots.times, np.tile(TIMES, 2))


def test_runs_of_different_states_are_refused(npz_file, refusal):
    assert "one shape" in refusal(npz_file(run1=noise(7, 5), run2=noise(6, 4)))


def test_one_array_for_each_step(npz_file):
    fields = noise(7, 3, 4)
    snapshots = read_snapshots(npz_file(t=TIMES, **{f"step_{k}": field for k, field in enumerate(fields)}))
    assert_array_equal(snapshots.restore(snapshots.values), fields)
    assert_array_equal(snapshots.times, TIMES)


def test_times_that_restart_split_the_matrix(npz_file, states):
    assert read_snapshots(npz_file(u=states.T, t=[0, 1, 2, 0, 1, 2, 3])).trajectory_lengths == (3, 4)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_any_order_of_axes(order, npy_file):
    fields = noise(2, 7, 3, 4) + 1j * noise(4, 3, 7, 2).T
    path = npy_file(fields.transpose(order))
    snapshots = read_snapshots(path, trajectory_axis=order.index(0), time_axis=order.index(1))
    expected = fields if order.index(2) < order.index(3) else fields.swapaxes(2, 3)
    assert snapshots.trajectory_lengths == (7, 7)
    assert_array_equal(snapshots.values[:, :12], expected.real.reshape(14, 12))
    assert_array_equal(snapshots.restore(snapshots.values), np.concatenate(expected))


def test_a_field_keeps_its_grid(npz_file):
    snapshots = read_snapshots(npz_file(w=noise(3, 5, 7), t=TIMES, x=GRID, y=GRID[:3]))
    assert snapshots.field_shape == (3, 5)
    assert [len(vector) for vector in snapshots.grid] == [3, 5]


def test_an_axis_before_time_counts_trajectories(npz_file):
    path = npz_file(u=noise(2, 7, 5), t=TIMES)
    assert read_snapshots(path).trajectory_lengths == (7, 7)
    assert read_snapshots(path, trajectory_axis="none").field_shape == (2, 5)
    assert read_snapshots(path, state_size=10).field_shape == (2, 5)


@pytest.mark.parametrize(
    ("shape", "size", "lengths"),
    [
        ((5, 7), 5, (7,)),
        ((5, 7), 7, (5,)),
        ((5,), 5, (1,)),
        ((5,), 1, (5,)),
        ((5, 1), 5, (1,)),
        ((3, 4), 12, (1,)),
        ((3, 4, 7), 12, (7,)),
        ((2, 7, 5), 5, (7, 7)),
    ],
)
def test_the_state_size_settles_a_bare_array(shape, size, lengths, npy_file):
    snapshots = read_snapshots(npy_file(noise(*shape)), state_size=size)
    assert (snapshots.values.shape[1], snapshots.trajectory_lengths) == (size, lengths)


def test_the_state_size_does_not_overrule_the_file(npz_file, states):
    assert read_snapshots(npz_file(u=states, t=TIMES), state_size=7).values.shape == (7, 5)


@pytest.mark.parametrize(
    ("stored", "read"),
    [("f2", "f4"), ("f4", "f4"), (">f4", "f4"), (">f8", "f8"), ("?", "f4"), ("u1", "f4"), ("i4", "f8")],
)
def test_precision_is_the_files(stored, read, npy_file, states):
    array = np.abs(50 * states).astype(stored)
    assert_array_equal(read_snapshots(npy_file(array)).values, array.astype(read), strict=True)


def test_rounded_integers_are_mentioned(npy_file):
    assert "rounded" in read_snapshots(npy_file(np.array([[2**53 + 1, 0], [1, 2]]))).notes[-1]


@pytest.mark.parametrize("value", [np.nan, -np.inf, complex(0, np.nan)])
def test_a_non_finite_value_is_reported_where_the_file_has_it(value, npz_file, states, refusal):
    matrix = states.T.astype(type(value))
    matrix[1, 5] = matrix[4, 0] = value
    assert "row 2, column 6 (NumPy index [1, 5]), and 1 more" in refusal(npz_file(u=matrix, t=TIMES))


def test_restore_checks_the_width(npy_file, states):
    with pytest.raises(InputError, match="rows of 5 values"):
        read_snapshots(npy_file(states)).restore(states.T)


@pytest.mark.parametrize(
    "option",
    [
        {"time_axis": 2},
        {"time_axis": "sideways"},
        {"time_axis": 0, "trajectory_axis": 0},
        {"times": "t"},
        {"decimal": "comma"},
        {"decimal": "dot"},
        {"header": False},
        {"delimiter": "ab"},
        {"encoding": "klingon"},
        {"skip_rows": -1},
        {"max_memory": "lots"},
    ],
)
def test_an_option_that_cannot_act_is_named(option, npy_file, states, refusal):
    assert "--" + next(iter(option)).replace("_", "-") in refusal(npy_file(states), **option)
