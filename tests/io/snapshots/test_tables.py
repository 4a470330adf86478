"""Times, trajectories and orientation in tables."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from biortho.io.snapshots import read_snapshots

TIMES = np.arange(7) * 0.25
GRID = np.linspace(-1, 1, 5)


@pytest.fixture
def table(text_file):
    def write(header, *columns):
        rows = np.column_stack([np.asarray(column).astype(str) for column in columns])
        return text_file("\n".join([header, *map(",".join, rows)]).lstrip("\n"))

    return write


def test_a_bare_table_states_its_assumption(table, states):
    snapshots = read_snapshots(table("", states))
    assert_array_equal(snapshots.values, states)
    assert snapshots.times is None
    assert "Assumed that each row is a snapshot" in snapshots.notes[1]
    assert_array_equal(read_snapshots(table("", states), time_axis="columns").values, states.T)


@pytest.mark.parametrize("name", ["t", "Time (s)", "time_ms", "TIME", "T", "t/s"])
def test_a_time_column_may_stand_anywhere(name, table, states):
    snapshots = read_snapshots(table(f"a,b,c,d,e,{name}", states, TIMES))
    assert_array_equal(snapshots.times, TIMES)
    assert_array_equal(snapshots.values, states)


def test_a_temperature_is_a_state(table, states):
    assert_array_equal(read_snapshots(table("T,p,u,v,w", states)).values, states)


def test_a_time_that_goes_up_and_down_is_ambiguous(table, states, refusal):
    path = table("t,a,b,c,d,e", TIMES[[3, 1, 5, 0, 6, 2, 4]], states)
    assert "--times 1" in refusal(path)
    assert read_snapshots(path, times=1).trajectory_lengths == (7,)
    assert read_snapshots(path, times="none").values.shape == (7, 6)


@pytest.mark.parametrize(("header", "first"), [("x,a,b,c,d,e", TIMES), ("", np.exp(TIMES))])
def test_a_rising_column_that_may_be_a_state_is_kept(header, first, table, states):
    snapshots = read_snapshots(table(header, first, states))
    assert snapshots.values.shape == (7, 6)
    assert "--times 1" in " ".join(snapshots.notes)


def test_rounded_and_adaptive_times_are_recognised(table):
    states = np.random.default_rng(0).normal(size=(40, 2))
    for times in (np.round(np.arange(40) / 30, 3), np.linspace(0, 1, 40) ** 2):
        assert_array_equal(read_snapshots(table("", times, states)).times, times)


def test_iso_dates_become_seconds(table, states):
    dates = [f"2024-03-01 10:0{minute}:00" for minute in range(7)]
    snapshots = read_snapshots(table(",a,b,c,d,e", dates, states))
    assert_array_equal(snapshots.times, np.arange(7) * 60)
    assert_array_equal(snapshots.values, states)


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("t,a,b,c,d,e", None),
        ("", None),
        ("run,t,a,b,c,d,e", [5, 5, 5, 5, 2, 2, 2]),
        ("trajectory_id,t,a,b,c,d,e", list("bbbbaaa")),
        ("regime,t,a,b,c,d,e", list("bbbbaaa")),
        ("", [1, 1, 1, 1, 2, 2, 2]),
    ],
)
def test_several_trajectories_in_one_table(header, keys, table, states):
    times = [0, 0.5, 1, 1.5, 0, 0.5, 1]
    snapshots = read_snapshots(table(header, *([keys] if keys else []), times, states))
    assert snapshots.trajectory_lengths == (4, 3)
    assert_array_equal(snapshots.times, times)
    assert_array_equal(snapshots.trajectories()[1], states[4:])


def test_interleaved_trajectories_are_grouped(table, states, refusal):
    path = table("t,mu,a,b,c,d,e", [0, 0, 1, 1, 2, 2], [0.7, 0.1] * 3, states[:6])
    assert "--trajectory-column" in refusal(path)
    snapshots = read_snapshots(path, trajectory_column="mu")
    assert_array_equal(snapshots.values, states[[0, 2, 4, 1, 3, 5]])
    assert_array_equal(snapshots.times, [0, 1, 2, 0, 1, 2])


def test_a_misspelt_trajectory_is_reported(table, states, refusal):
    assert "'A', a trajectory of one row" in refusal(table("run,a,b,c,d,e", list("aaAabbb"), states))


def test_joined_pandas_frames_restart_their_index(table, states):
    assert read_snapshots(table(",a,b,c,d,e", [0, 1, 2, 0, 1, 2, 3], states)).trajectory_lengths == (3, 4)


def test_a_long_table_is_gathered_into_fields(table, states, refusal):
    snapshots = read_snapshots(table("t,x,u", np.repeat(TIMES, 5), np.tile(GRID, 7), states.ravel()))
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)
    assert_array_equal(snapshots.grid[0], GRID)
    by_point = table("x,t,u", np.repeat(GRID, 7), np.tile(TIMES, 5), states.T.ravel())
    assert_array_equal(read_snapshots(by_point).values, states)


@pytest.mark.parametrize("pattern", ["{}", "t={}", "u @ t={}"])
def test_times_in_the_header_and_positions_beside_it(pattern, table, states):
    snapshots = read_snapshots(table(",".join(["x", *map(pattern.format, TIMES)]), GRID, states.T))
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)
    assert_array_equal(snapshots.grid[0], GRID)


@pytest.mark.parametrize("corner", ["t", "t\\x"])
def test_positions_in_the_header(corner, table, states):
    snapshots = read_snapshots(table(",".join([corner, *map(str, GRID)]), TIMES, states))
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)
    assert_array_equal(snapshots.grid[0], GRID)


def test_coordinates_on_both_sides_are_ambiguous(table, states, refusal):
    path = table(",".join(["", *map(str, GRID)]), TIMES, states)
    assert "--time-axis columns" in refusal(path)
    assert_array_equal(read_snapshots(path, time_axis="rows").values, states)
    assert_array_equal(read_snapshots(path, time_axis="columns").values, states.T)


def test_rows_with_names(table, states):
    snapshots = read_snapshots(table("", list("tabcde"), np.vstack([TIMES, states.T])))
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)
    assert snapshots.state_names == tuple("abcde")


def test_a_first_row_of_coordinates_is_ambiguous(table, states, refusal):
    path = table("", np.vstack([TIMES, states.T]))
    assert "--time-axis columns" in refusal(path)
    snapshots = read_snapshots(path, time_axis="columns")
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)


def test_a_gap_keeps_its_place_when_time_is_in_columns(table, states, refusal):
    states[1, 3] = np.nan
    assert "Row 2, column 4" in refusal(table("", states), time_axis="columns")


def test_columns_are_chosen_or_left_out(table, states, refusal):
    states[2, 1] = np.nan
    path = table("t,a,b,c,d,e", TIMES, states)
    assert_array_equal(read_snapshots(path, ignore_columns="b,6").values, states[:, [0, 2, 3]])
    snapshots = read_snapshots(path, variable=["e", "a"])
    assert_array_equal(snapshots.values, states[:, [4, 0]])
    assert_array_equal(snapshots.times, TIMES)
    assert "'t', 'a', 'b'" in refusal(path, variable="w")


def test_the_state_size_settles_a_bare_table(table, states):
    assert_array_equal(read_snapshots(table("", states.T), state_size=5).values, states)
    assert_array_equal(read_snapshots(table("", states[0]), state_size=5).values, states[:1])
    assert_array_equal(read_snapshots(table("", TIMES[:5], states[:5]), state_size=5).values, states[:5])
    assert_array_equal(read_snapshots(table("", [0, 0.5], states[:2]), state_size=5).values, states[:2])
    assert read_snapshots(table("", TIMES, states), state_size=6).values.shape == (7, 6)


def test_a_matrix_keeps_its_time_column_until_told(npy_file, states):
    path = npy_file(np.column_stack([TIMES, states]).astype(np.float32))
    assert "--times 1" in read_snapshots(path).notes[-1]
    snapshots = read_snapshots(path, times=1)
    assert_array_equal(snapshots.values, states.astype(np.float32), strict=True)
    assert_array_equal(snapshots.times, TIMES)


def test_records_are_a_table(npy_file, states):
    path = npy_file(np.rec.fromarrays([TIMES, *states.T], names="time,a,b,c,d,e"))
    snapshots = read_snapshots(path)
    assert_array_equal(snapshots.values, states)
    assert_array_equal(snapshots.times, TIMES)
