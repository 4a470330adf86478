import numpy as np
import pytest

from biortho.coordinates.repeats import originals
from biortho.coordinates.splits import folds, holds_out_runs, split_snapshots, validation_runs


def labels(split):
    parts = np.empty(sum(map(len, split)), int)
    for part, rows in enumerate(split):
        parts[rows] = part
    return parts


def test_any_runs_and_repeats_give_three_parts_that_share_no_snapshot():
    random = np.random.default_rng(0)
    for _ in range(300):
        lengths = random.integers(1, random.choice([3, 30]), random.integers(1, 12)).tolist()
        if (count := sum(lengths)) < 4:
            continue
        values = random.integers(0, random.choice([count, 10**9]), (count, 1)).astype(float)
        split = split_snapshots(count, lengths, originals(values))
        assert sorted(np.concatenate(split)) == list(range(count)) and min(map(len, split)) > 0
        if len(np.unique(values)) >= 4:
            assert sum(len(np.unique(values[rows])) for rows in split) == len(np.unique(values))


@pytest.mark.parametrize("length", [5, 10, 20, 21, 25, 34, 50, 100])
def test_joined_runs_lose_no_instant_from_all_of_them(length):
    split = split_snapshots(16 * length)
    assert np.bincount(split.training % length, minlength=length).min() >= 4
    assert len(split.held_out) == pytest.approx(0.2 * 16 * length, rel=0.1)
    assert np.diff(split.training).max() == 2


@pytest.mark.parametrize("runs", [5, 8, 16, 40])
def test_runs_stay_whole(runs):
    lengths = [25] * runs
    split = split_snapshots(25 * runs, lengths)
    assert not np.ptp(labels(split).reshape(runs, 25), axis=1).any()
    assert holds_out_runs(split.held_out, lengths)
    assert not holds_out_runs(split_snapshots(25 * runs).held_out, lengths)


def test_of_a_few_runs_one_is_held_out():
    assert split_snapshots(75, [25] * 3).held_out.tolist() == list(range(25, 50))


@pytest.mark.parametrize("lengths", [[120], [10] * 12])
def test_folds_leave_out_each_snapshot_with_its_repeat(lengths):
    first = np.arange(120) % 60
    parts = folds(120, 5, lengths, first)
    assert len(parts) == 5 and len(set(np.concatenate(parts))) == sum(map(len, parts)) >= 116
    assert all(set(part) == set((part + 60) % 120) for part in parts)


def test_validation_runs_spare_the_largest():
    assert validation_runs([1, 5, 3, 4, 2, 7, 6, 0.5]) == [0, 1]
    assert validation_runs([1, 2]) == [0]


def test_the_two_zeros_are_one_value():
    assert originals(np.array([[0.0, 1], [1, 0], [-0.0, 1]])).tolist() == [0, 1, 0]
