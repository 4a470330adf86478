"""What solvers, PIV programs and loggers write beside their numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from biortho.io.snapshots import read_snapshots

T = np.arange(12) / 4
U, V = np.random.default_rng(0).normal(size=(2, 12, 12)).round(4)
X, Y = (grid.ravel() for grid in np.meshgrid(0.5 * np.arange(1, 5), -0.5 * np.arange(1, 4)))


def lines(rows, sep=" "):
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("packing", ["BLOCK", "POINT"])
@pytest.mark.parametrize("size", ["I=4, J=3", "NODES=12, ELEMENTS=9, ZONETYPE=FETRIANGLE"])
def test_passive_tecplot_variables_have_no_values(size, packing, text_file, refusal):
    def zone(k, passive="[3, 5-6]", more=()):
        columns = np.array([X, Y, V[k], *more])
        head = f"ZONE {size}, DATAPACKING={packing}, SOLUTIONTIME={T[k]}, "
        head += f'PASSIVEVARLIST={passive}\nAUXDATA I="7"\n'
        return head + lines(columns if packing == "BLOCK" else columns.T) + "1 2 3\n" * 9 * ("NODES" in size)

    text = 'VARIABLES = "X" "Y" "U" "V" "W" "P"\n' + "".join(map(zone, range(4)))
    assert_array_equal(read_snapshots(text_file(text, "a.dat")).values, V[:4])
    assert "'U'" in refusal(text_file(text, "a.dat"), variable="U")
    assert "'W'" in refusal(text_file(text + zone(4, "[3,6]", [U[0]]), "a.dat"))


@pytest.mark.parametrize("lost", ["-1e+300", "-1.79769e+307", "-1e+37"])
def test_a_probe_that_openfoam_did_not_find_is_left_out(lost, text_file, refusal):
    top = "# Probe 0 (0 0 0)\n# Probe 1 (9 9 0)  # Not Found\n# Time 0 1\n"
    rows = [f"{t} ({u[0]} {u[1]} {u[2]}) ({lost} {lost} {lost})\n" for t, u in zip(T, U, strict=True)]
    assert_array_equal(read_snapshots(text_file(top + "".join(rows), "U")).values, U[:, :3])
    rows[:2] = [row.replace(lost, "1.5") for row in rows[:2]]
    assert "Line 6 (row 3 of the data), column 5" in refusal(text_file(top + "".join(rows), "U"))


INSIGHT = 'TITLE="a zone" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
INSIGHT += 'DATASETAUXDATA A="b" ZONE I=4, J=3, F=POINT\n'
FRAMES = {
    "Insight": (INSIGHT, ", ", 1),
    "DaVis": ('#DaVis 8.1.6 2D-vector 16 4 3 "position" "mm" "position" "mm" "velocity" "m/s"\n', "\t", 0),
    "DaVis as Tecplot": ('VARIABLES = "x", "y", "Vx", "Vy", "isValid"\nZONE T="Frame 0", I=4, J=3\n', " ", 1),
    "PIVlab": ("PIVlab, ASCII chart output\nFRAME: 1\nx [m],y [m],u [m/s],v [m/s]\n", ",", 0),
    "bare": ("", " ", 0),
}


@pytest.mark.parametrize("program", FRAMES)
def test_piv_frames_are_snapshots_though_named_like_runs(program, text_file, tmp_path, refusal):
    top, sep, has_flags = FRAMES[program]

    def save(k, invalid):
        flags = [np.where(np.isin(np.arange(12), invalid), -1, 1)] * has_flags
        text_file(top + lines(np.column_stack([X, Y, U[k], V[k], *flags]), sep), f"Run{k + 1:06}.vec")

    for k in range(4):
        save(k, [0])
    snapshots = read_snapshots(tmp_path / "*.vec")
    assert_array_equal(snapshots.values, np.c_[U[:4, has_flags:], V[:4, has_flags:]])
    assert snapshots.trajectory_lengths == (4,)
    if has_flags:
        save(2, [0, 5])
        assert "Run000003.vec: Line" in refusal(tmp_path / "*.vec")


def test_runs_of_long_tables_stay_runs(text_file, tmp_path):
    for run, field in enumerate([U, V]):
        text_file("t x u\n" + lines(np.c_[np.repeat(T, 12), np.tile(T, 12), field.ravel()]), f"run{run}.txt")
    assert read_snapshots(tmp_path).trajectory_lengths == (12, 12)


@pytest.mark.parametrize(
    ("column", "times", "is_state"),
    [([4] + [""] * 11, None, False), ([4] * 12, None, False), (V[0], None, True), (T**2, T**2, False)],
    ids=["period", "repeated period", "temperature", "times"],
)
def test_ts_is_a_clock_only_if_it_rises(column, times, is_state, text_file):
    snapshots = read_snapshots(text_file("a,b,Ts\n" + lines(zip(U[0], U[1], column, strict=True), ",")))
    assert snapshots.state_names == ("a", "b", "Ts")[: 2 + is_state]
    assert_array_equal(snapshots.times, times)


@pytest.mark.parametrize("header", ["pipe 2\",u',u", '"pipe 2""",u\',\'u\'', "'pipe 2\"',\"u'\",u"])
def test_names_keep_their_inches_and_primes(header, text_file):
    assert read_snapshots(text_file(header + "\n" + lines(U[:, :3], ","))).state_names == (
        'pipe 2"',
        "u'",
        "u",
    )


@pytest.mark.parametrize("sep", [",", "\t"])
@pytest.mark.parametrize("header", [(), ("a", "b", "c"), (17, 3, 9)])
@pytest.mark.parametrize("gap", [np.s_[0], np.s_[3:5], np.s_[-1], np.s_[:, 0], np.s_[:, 1], np.s_[:, 2]])
def test_failed_sensors_keep_their_rows_and_columns(gap, header, sep, text_file):
    readings = U[:, :3].copy()
    readings[gap] = np.nan
    text = lines([header][: len(header)] + readings.tolist(), sep).replace("nan", "")
    snapshots = read_snapshots(text_file(text), keep_gaps=True, state_size=3, keep_columns=["3", "9", "17"])
    assert_array_equal(snapshots.values, readings)


@pytest.mark.parametrize(
    ("spell", "times", "are_times"),
    [
        (lambda t: f"u_t_{t:g}".replace(".", "_"), [0, 0.05, 0.25, 0.5, 1, 10], True),
        (lambda t: f"u_t{t:g}".replace(".", "p"), [0, 0.05, 0.25, 0.5, 1, 10], True),
        (lambda t: f"t={t:g}", [-1, -0.5, 1e-5, 2e-5, 0.5, 1], True),
        (lambda t: f"u_{t}".replace(".", "_"), [0.0, 0.25, 0.5, 0.75, 1.0, 1.25], False),
        (lambda t: f"u_1_{t}", [1, 2, 4, 8, 16, 32], False),
    ],
)
def test_steps_are_ordered_by_the_numbers_that_their_names_spell(spell, times, are_times, tmp_path):
    (tmp_path / "steps").mkdir()
    for time, state in zip(times, U, strict=False):
        np.save(tmp_path / "steps" / f"{spell(time)}.npy", state)
    np.savez(
        tmp_path / "all.npz",
        **dict(sorted(zip(map(spell, times), U, strict=False), key=lambda item: item[0])),
    )
    for snapshots in read_snapshots(tmp_path / "steps"), read_snapshots(tmp_path / "all.npz", variable="*"):
        assert_array_equal(snapshots.values, U[:6])
        assert_allclose(snapshots.times, times) if are_times else assert_array_equal(snapshots.times, None)
