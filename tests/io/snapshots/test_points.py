"""Tables whose rows are points: long tables, blocks, zones, exports and sweeps."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from biortho.io.snapshots import read_snapshots
from biortho.io.writing import write_states

T, X = np.arange(6) / 4, np.array([0, 0.5, 1.5, 2])
U, P = np.random.default_rng(0).normal(size=(2, 6, 4))
BOTH = np.hstack([U, P])
CELLS = list(np.ndindex(U.shape))


def lines(rows, sep=","):
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def long(header, row, cells=CELLS):
    return header + "\n" + lines(row(k, j) for k, j in cells)


def blocks(heading, columns, top=""):
    return top + "".join(heading(k) + "\n" + lines(np.column_stack(columns(k)), " ") + "\n" for k in range(6))


def export(labels, columns, sep="    "):
    return "% Model: pipe.mph\n% Nodes: 4\n" + lines([["% x", "y", *labels], *np.c_[X, X**2, columns]], sep)


def wrapped(values):
    return lines([values[:3], values[3:]], " ")


BY_POINT = sorted(CELLS, key=lambda cell: cell[::-1])
SHUFFLED = CELLS[:4] + [CELLS[i] for i in 4 + np.random.default_rng(0).permutation(20)]
PAIRS = [f"{name} @ t={t:g}" for t in T for name in ("u (m/s)", "p (Pa)")]
VARIABLES = 'TITLE = "pipe"\nVARIABLES = "x"\n"u" "p"\n'
FIELDS = {
    "numbered nodes": (long("time,node,value", lambda k, j: (T[k], j + 1, U[k, j])), U),
    "capitals": (long("T,X,U", lambda k, j: (T[k], X[j], U[k, j])), U),
    "node first": (long("node,time,u", lambda k, j: (j, T[k], U[k, j])), U),
    "sorted by node": (long("node,time,u", lambda k, j: (j, T[k], U[k, j]), BY_POINT), U),
    "shuffled": (long("t,x,u,p", lambda k, j: (T[k], X[j], U[k, j], P[k, j]), SHUFFLED), BOTH),
    "named sensors": (long("t,sensor,reading", lambda k, j: (T[k], "wxyz"[j], U[k, j])), U),
    "melted": (long("t,tag,value", lambda k, j: (T[k], "wxyz"[j], U[k, j]), BY_POINT), U),
    "with step and id": (long("step,t,node,x,u", lambda k, j: (k, T[k], j, X[j], U[k, j])), U),
    "moving particles": (long("t,node,x,y", lambda k, j: (T[k], j, U[k, j], P[k, j])), BOTH),
    "blocks": (blocks(lambda k: f"# t= {T[k]}", lambda k: (X, U[k])), U),
    "blocks in a plane": (blocks(lambda k: f"% Time: {T[k]} s", lambda k: (X // 1, X % 1, U[k], P[k])), BOTH),
    "blocks without positions": (blocks(lambda k: f"# step {k}, time = {T[k]:e}", lambda k: [U[k]]), U),
    "blocks with bare headings": (blocks(lambda k: f"Time = {T[k]}\nx u", lambda k: (X, U[k])), U),
    "blocks with names": (blocks(lambda k: f"# t={T[k]}", lambda k: (X, U[k], P[k]), "# s u p\n"), BOTH),
    "blocks of one row": (blocks(lambda k: f"# t = {T[k]}", lambda k: U[k]), U),
    "zones": (
        blocks(lambda k: f'ZONE T="t={T[k]}" I=2 J=2 F=POINT', lambda k: (X, U[k], P[k]), VARIABLES),
        BOTH,
    ),
    "zones by variable": (
        VARIABLES
        + "".join(
            f"ZONE\n SOLUTIONTIME={T[k]}\n I=4, DATAPACKING=BLOCK\n" + "".join(map(wrapped, (X, U[k], P[k])))
            for k in range(6)
        ),
        BOTH,
    ),
    "zones that share a mesh": (
        VARIABLES
        + "".join(
            f"ZONE N=4, E=2, ZONETYPE=FETRIANGLE, DATAPACKING=POINT, SOLUTIONTIME={T[k]}"
            + (", VARSHARELIST=([1]=1)\n" if k else "\n")
            + lines(np.c_[X, U[k], P[k]][:, bool(k) :], " ")
            + "1 2 3\n2 3 4\n" * (not k)
            for k in range(6)
        ),
        BOTH,
    ),
    "two expressions": (export(PAIRS, BOTH.reshape(12, 4).T), BOTH),
    "two expressions in CSV": (export(PAIRS, BOTH.reshape(12, 4).T, ","), BOTH),
    "one expression after the other": (export(PAIRS[::2] + PAIRS[1::2], np.r_[U, P].T), BOTH),
    "times as suffixes": (
        lines([["x", *(f"{q}_t{t}" for t in T for q in "up")], *np.c_[X, BOTH.reshape(12, 4).T]]),
        BOTH,
    ),
    "times beside x and y": (lines([["x", "y", *T], *np.c_[X, X**2, U.T]]), U),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_points_are_gathered_into_fields(kind, text_file):
    content, values = FIELDS[kind]
    snapshots = read_snapshots(text_file(content, "data.txt"))
    assert_array_equal(snapshots.values, values)
    assert_array_equal(snapshots.times, T)
    assert snapshots.trajectory_lengths == (6,)

    path = text_file("", "written.txt")
    write_states(path, values, snapshots, T + 1)
    written = read_snapshots(path, layout=snapshots.layout)
    assert_array_equal(written.values, values)
    assert_array_equal(written.times, T + 1)
    assert ("ZONE I=" in path.read_text()) == (kind in ("zones", "zones by variable"))


@pytest.mark.parametrize("label", ["u (m/s) @ nu={}", "u @ 1: Re={}", "u(mu={})", "Re={}"])
def test_each_value_of_a_parameter_is_a_snapshot(label, text_file):
    snapshots = read_snapshots(text_file(export(map(label.format, 2.0 ** np.arange(6)), U.T), "data.txt"))
    assert_array_equal(snapshots.values, U)
    assert snapshots.times is None


@pytest.mark.parametrize(
    "content",
    [
        *(
            export([f"u @ t={t}, nu={nu}" for nu in (1, 2) for t in T], np.r_[U, P].T, s)
            for s in ("   ", ",")
        ),
        export([f"u @ t={t}; nu={nu}" for t in T for nu in (1, 2)], BOTH.reshape(12, 4).T),
        "nu,t,a,b,c,d\n" + lines(np.c_[np.repeat([0.1, 0.3], 6), np.r_[T, T], np.r_[U, P]]),
        "nu,t,x,u\n" + lines((nu, T[k], X[j], u[k, j]) for nu, u in ((0.1, U), (0.3, P)) for k, j in CELLS),
        "t,run,x,u\n" + lines((T[k], n, X[j], u[k, j]) for k, j in CELLS for n, u in ((1, U), (2, P))),
    ],
    ids=["export", "export in CSV", "export by time", "wide", "long", "interleaved"],
)
def test_a_sweep_in_time_gives_trajectories(content, text_file):
    snapshots = read_snapshots(text_file(content, "data.txt"))
    assert_array_equal(snapshots.values, np.r_[U, P])
    assert_array_equal(snapshots.times, np.r_[T, T])
    assert snapshots.trajectory_lengths == (6, 6)


PLANE = np.array(list(np.ndindex(4, 6)))
SCATTERED = np.random.default_rng(1).random((24, 2))


@pytest.mark.parametrize(
    ("content", "option", "values"),
    [
        (long("nu,x,u", lambda k, j: (2**k, X[j], U[k, j]), CELLS), {"times": "nu"}, U),
        (long("x,u", lambda k, j: (j, U[k, j])), {"point_columns": "x"}, U),
        (long("", lambda k, j: (T[k], X[j], U[k, j])), {"times": 1}, U),
        (long("t,id,u", lambda k, j: (T[k], j, U[k, j])), {"point_columns": "id"}, U),
        (lines([["x", *(f"u{k}" for k in range(6))], *np.c_[X, U.T]]), {"time_axis": "columns"}, U),
        (long("t,r,x,y", lambda k, j: (T[k], j, U[k, j], P[k, j]), BY_POINT), {"point_columns": "r"}, BOTH),
    ],
    ids=["sweep", "no times", "no names", "id", "numbered columns", "r"],
)
def test_weak_evidence_is_refused_with_the_option_that_settles_it(
    content, option, values, text_file, refusal
):
    path = text_file(content)
    assert f"--{next(iter(option)).replace('_', '-')}" in refusal(path)
    assert_array_equal(read_snapshots(path, **option).values, values)


@pytest.mark.parametrize(
    ("header", "points"),
    [
        ("x,y", PLANE),
        ("X [m],Y [m]", SCATTERED),
        ("Points:0,Points:1", SCATTERED),
        ("x", np.arange(24)),
        ("node", np.arange(24)),
    ],
)
def test_one_field_is_not_taken_for_many_snapshots(header, points, text_file, refusal):
    path = text_file(f"{header},u\n" + lines(np.c_[points, U.ravel()]))
    assert "points of a field" in refusal(path)
    assert_array_equal(read_snapshots(path, time_axis="arrays").values, U.reshape(1, -1))


def test_a_motion_in_x_y_and_z_is_no_mesh(text_file):
    motion = np.sin(np.arange(50)[:, None] / [3, 4, 5, 6])
    assert_array_equal(read_snapshots(text_file("x,y,z,w\n" + lines(motion))).values, motion)


def test_progress_marks_do_not_cut_a_time_series_into_fields(text_file):
    text = "".join(f"# t = {T[k]}\n" + lines(np.c_[T, U][k : k + 3]) for k in (0, 3))
    assert_array_equal(read_snapshots(text_file(text)).values, U)


def test_a_missing_or_doubled_point_is_named(text_file, refusal):
    def table(cells):
        return text_file(long("t,x,u", lambda k, j: (T[k], X[j], U[k, j]), cells))

    assert "no value for x = 1.5 at time 0.25" in refusal(table(CELLS[:6] + CELLS[7:]))
    assert "time" in refusal(table([*CELLS[:7], *CELLS[6:]]))


@pytest.mark.parametrize(
    ("top", "form"),
    [
        ("# Probe 0 (0 0 0)\n#  Probe 0 1 2 3\n#  Time\n", "{} {} {} {} {}"),
        ("# Probe 0 (0 0 0)\n# Time   0   1\n", "{} ({} {}) ({} {})"),
        ("# Forces\n# Time    forces(pressure viscous)\n", "{} (({} {}) ({} {}))"),
    ],
)
def test_openfoam_probes_have_their_times_first(top, form, text_file):
    times = (1 + T) ** 3
    snapshots = read_snapshots(
        text_file(top + "".join(form.format(*row) + "\n" for row in np.c_[times, U]), "U")
    )
    assert_array_equal(snapshots.values, U)
    assert_array_equal(snapshots.times, times)


def test_steps_or_dates_may_stand_for_times(text_file):
    assert_array_equal(read_snapshots(text_file(long("step,node,u", lambda k, j: (k, j, U[k, j])))).values, U)
    days = [f"2024-01-0{k + 1}" for k in range(6)]
    snapshots = read_snapshots(text_file(lines([["site", *days], *np.c_[list("abcd"), U.T]])))
    assert_array_equal(snapshots.values, U)
    assert_array_equal(snapshots.times, 86400 * np.arange(6))


def test_one_zone_is_one_field(text_file, refusal):
    path = text_file('VARIABLES = "X", "Y", "U"\nZONE I=6, J=4\n' + lines(np.c_[PLANE, U.ravel()], " "))
    assert "points of a field" in refusal(path)


def test_a_parameter_is_kept_on_request(text_file):
    path = text_file("nu,t,a,b,c,d\n" + lines(np.c_[np.repeat([0.1, 0.3], 6), np.r_[T, T], np.r_[U, P]]))
    for option in {"keep_columns": ["nu"]}, {"trajectory_column": "none"}:
        assert read_snapshots(path, **option).state_names == ("nu", *"abcd")


def test_blocks_with_other_points_are_refused(text_file, refusal):
    path = text_file(blocks(lambda k: f"# t={T[k]}", lambda k: (P[k], U[k]), "# x u\n"))
    assert "--variable" in refusal(path)
    assert_array_equal(read_snapshots(path, variable="u,x").values, BOTH)


def test_a_heading_names_no_columns(text_file):
    layout = read_snapshots(text_file(FIELDS["blocks"][0])).layout
    assert layout.variables[0].name == "" and layout.label(1) == "x=0.5"
