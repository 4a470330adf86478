"""One table, saved in many ways."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from biortho.io.snapshots import read_snapshots

TIMES = [0.0, 0.5, 1.0, 1.5]
VALUES = [[1.25, -0.001], [-2.5, 1234.5], [0.75, 3.0], [4.0, -0.125]]
BODY = "0.0,1.25,-0.001\n0.5,-2.5,1234.5\n1.0,0.75,3.0\n1.5,4.0,-0.125\n"
CLEAN = "t,u,v\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = BODY.replace(",", "   ")


def each_line(pattern, text=CLEAN):
    return "".join(pattern.format(line, i) + "\n" for i, line in enumerate(text.splitlines()))


def quoted(text, delimiter):
    return "".join(",".join(f'"{c}"' for c in line.split(delimiter)) + "\n" for line in text.splitlines())


SAVED_AS = {
    "clean": CLEAN,
    "no header": BODY,
    "no final newline": CLEAN.rstrip(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "mark before a number": BODY.encode("utf-8-sig"),
    "latin-1": ("Zeit (µs),Höhe,°C\n" + BODY).encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas, no header": GERMAN.split("\n", 1)[1],
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "quoted": quoted(CLEAN, ","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": CLEAN.replace(",", "\t").replace("\t3.0", "\t\t3.0"),
    "aligned": each_line("  {} ", CLEAN.replace(",", "    ")),
    "comma and space": CLEAN.replace(",", ", "),
    "markdown": each_line("| {} |", "t|u|v\n---|---|---\n" + BODY.replace(",", " | ")),
    "sep line": "sep=;\n" + GERMAN,
    "trailing delimiters": each_line("{},"),
    "trailing delimiters below the header": "t,u,v\n" + each_line("{},,", BODY),
    "empty first column": each_line(",{}"),
    "title": "Wake at Re 100, run 3\n\n" + CLEAN,
    "title without header": "Cylinder wake\n" + BODY,
    "title that starts with a number": "2024 wake\nt u v\n" + SPACED,
    "padded title": "Wake;;\n;;\n" + GERMAN,
    "settings": "dt,0.5\nRe,100\nnu: 0.01\n" + CLEAN,
    "settings without header": "Re = 100\ndt 0.5\n" + SPACED,
    "comments": "# solver 2.1\n% 3 columns\n! 1 2 3\n" + CLEAN.replace("1.0,", "# halfway\n1.0,") + "# end\n",
    "remark after a row": SPACED.replace("3.0\n", "3.0  # checked\n"),
    "header in a comment": "# made today\n# t u v\n" + BODY,
    "unit row": "t,u,v\ns,m/s,-\n" + BODY,
    "unit row with a one": "t,u,v\n[s],1,[m]\n" + BODY,
    "units after spaces": "time [s] u [m/s] v (Pa)\n" + SPACED,
    "line break in a name": '"time\n(s)",u,v\n' + BODY,
    "underlined header": "t u v\n-----------\n" + SPACED,
    "empty rows": "\n" + CLEAN.replace("1.0,", "\n,,\n  \n1.0,") + "\n\n",
    "repeated header": CLEAN.replace("1.0,", "t,u,v\n1.0,"),
    "pandas index": ",t,u,v\n" + each_line("{1},{0}", BODY),
    "pandas index saved twice": ",Unnamed: 0,t,u,v\n" + each_line("{1},{1},{0}", BODY),
    "pandas default names": "0,1,2\n" + BODY,
    "pandas index and default names": ",0,1,2\n" + each_line("{1},{0}", BODY),
    "pandas index of times": ",u,v\n" + BODY,
    "R row names": '"t" "u" "v"\n' + each_line('"{1}" {0}', SPACED),
    "step and time, no header": each_line("{1} {0}", SPACED),
    "column of remarks": "t,u,v,remarks\n" + each_line("{},", BODY).replace("3.0,", '3.0,"odd, but fine"'),
    "fortran": SPACED.replace("-0.001", "-1.0D-3").replace("1234.5", "0.12345d+04"),
    "fortran without a letter": SPACED.replace("-0.001", "-0.1-002"),
    "fortran columns that touch": SPACED.replace("   -", "-"),
    "whole rows in quotes": each_line('"{}"'),
    "tecplot": 'TITLE = "wake"\nVARIABLES = "t", "u", "v"\nZONE I=4, F=POINT\n' + SPACED,
    "fluent": '"report"\n("Time Step" "flow-time" "u" "v")\n' + each_line("{1} {0}", SPACED),
    "openfoam": "# Probe 0 (0 0 0)\n# Time\n" + re.sub(r",(.*),(.*)", r"  (\1 \2)", BODY),
    "unicode minus": CLEAN.replace("-", "−"),
    "en dash in a code page": CLEAN.replace("-", "–").encode("cp1252"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "thousands plain spaces": GERMAN.replace("1234,5", "1 234,5"),
    "thousands apostrophes": CLEAN.replace("1234.5", "1'234.5"),
    "power of ten": CLEAN.replace("-0.001", "-1*^-3"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_reads_like_the_clean_file(way, text_file):
    snapshots = read_snapshots(text_file(SAVED_AS[way]))
    assert_array_equal(snapshots.values, VALUES)
    assert_array_equal(snapshots.times, TIMES)
    assert snapshots.trajectory_lengths == (4,)
    assert snapshots.values.flags.c_contiguous and snapshots.values.flags.writeable


@pytest.mark.parametrize(
    ("way", "told"),
    [
        ("title", "Wake at Re 100"),
        ("unit row", "s,m/s,-"),
        ("empty rows", "1 empty row"),
        ("repeated header", "line 4"),
        ("pandas index", "column 1, which numbers the rows"),
        ("pandas default names", "--header no"),
        ("column of remarks", "'remarks'"),
        ("decimal commas", "decimal commas"),
        ("latin-1", "Windows-1252"),
        ("thousands plain spaces", "'1 234,5' on line 3"),
        ("no header", "--times none"),
    ],
)
def test_says_what_it_skipped_or_assumed(way, told, text_file):
    assert told in " ".join(read_snapshots(text_file(SAVED_AS[way])).notes)


@pytest.mark.parametrize(
    ("way", "names"),
    [
        ("latin-1", ("Höhe", "°C")),
        ("unit row", ("u", "v")),
        ("header in a comment", ("u", "v")),
        ("units after spaces", ("u [m/s]", "v (Pa)")),
        ("R row names", ("u", "v")),
        ("tecplot", ("u", "v")),
        ("title without header", None),
    ],
)
def test_names_come_from_the_header(way, names, text_file):
    assert read_snapshots(text_file(SAVED_AS[way])).state_names == names


NO_MARKERS = st.floats(-998, 1e19) | st.floats(1e39, 1e300) | st.floats(-1e300, -1e39)


@given(
    values=arrays(np.float64, st.tuples(st.integers(1, 6), st.integers(1, 5)), elements=NO_MARKERS),
    delimiter=st.sampled_from([",", ";", "\t", " ", " , "]),
    style=st.sampled_from(["%.17g", "%.18e", "%+30.17E"]),
)
def test_reads_back_exactly_what_numpy_writes(values, delimiter, style, tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.txt"
    np.savetxt(path, values, style, delimiter, header=delimiter.join("abcde"[: values.shape[1]]), comments="")
    assert_array_equal(read_snapshots(path, times="none").values, values)


@pytest.mark.parametrize(
    "cell", ["", "NaN", "-inf", "NA", "#N/A", "#DIV/0!", "*****", "1e999", "1.2.3", "1_0"]
)
@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize("column", range(3))
def test_a_bad_cell_is_reported_with_its_place(cell, row, column, text_file, refusal):
    grid = [line.split(",") for line in BODY.splitlines()]
    grid[row][column] = cell
    body = "\n".join(map(",".join, grid))
    assert f"Row {row + 1}, column {column + 1} " in refusal(text_file(body))
    place = f"Line {row + 2} (row {row + 1} of the data), column {column + 1} ('{'tuv'[column]}')"
    assert place in refusal(text_file("t,u,v\n" + body))


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (CLEAN.replace(",3.0", ""), "Line 4 has 2 columns where the other rows have 3"),
        (CLEAN.replace(",3.0", ",3.0,7"), "Line 4 has 4 columns"),
        (BODY.replace(",-0.001", ""), "Line 1 has 2 columns"),
        (CLEAN[:-9], "Line 5 has 2 columns"),
        ("4 3\n" + SPACED, "--skip-rows 1"),
        ("t,u,v,w\nERR,1.5,2.5\n" + each_line("{},7", BODY), "Line 2 has 3 columns"),
        ("nan,nan,nan\n" + BODY, "Row 1, column 1"),
        ("about " + BODY.replace(",", "\t"), "'about 0.0'"),
        (CLEAN + "Total,3.5,1237.4\n", "'Total'"),
        ("name,u,v\na,1.5,2\nb,2.5,1\nTotal,4,3\n", "summary"),
        ("t,u,v\n0,1.5 m,2\n1,2.5 m,1\n2,0.5 m,3\n", "--ignore-columns 2"),
        (GERMAN.replace("0,75", "0.75"), "decimal sign"),
        (CLEAN.replace("0.75", '"0.75'), "line 4 is never closed"),
        ("t,u\n0,0,1,25\n0,5,2,5\n", "decimal signs"),
        ("0,05\n1,5\n2,25\n", "--decimal comma"),
        ("t,u,v\n", "no table of numbers"),
        ("\n \n", "no table of numbers"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
    ],
)
def test_a_flawed_file_is_refused_with_the_cause(content, told, text_file, refusal):
    assert told in refusal(text_file(content))


def test_a_file_cut_within_its_last_number_is_refused(states, tmp_path, text_file, refusal):
    np.savetxt(tmp_path / "whole.txt", states * 1e-7)
    text = (tmp_path / "whole.txt").read_text()
    assert_array_equal(read_snapshots(text_file(text[:-1])).values, states * 1e-7)
    for cut in (2, 5, 12):
        assert "truncated" in refusal(text_file(text[:-cut]))


def test_a_gap_in_a_single_column_is_mentioned(text_file):
    assert "1 gap among the numbers (line 3)" in " ".join(read_snapshots(text_file("u\n1.5\n\n0.5\n")).notes)


def test_a_comma_that_reads_both_ways_needs_an_option(text_file, refusal):
    path = text_file("a;b\n1,234;7\n5;2,500\n")
    assert "1.234 (--decimal comma) or 1234 (--decimal point)" in refusal(path)
    assert_array_equal(read_snapshots(path, decimal="comma").values, [[1.234, 7], [5, 2.5]])
    assert_array_equal(read_snapshots(path, decimal="point").values, [[1234, 7], [5, 2500]])


def test_a_decimal_comma_far_down_settles_those_above(text_file):
    values = read_snapshots(text_file("a;b\n" + "1,234;7\n" * 500 + "0,5;7\n")).values
    assert_array_equal(values[[0, -1], 0], [1.234, 0.5])


def test_options_settle_what_the_refusals_name(text_file):
    assert_array_equal(read_snapshots(text_file("4 3\n" + SPACED), skip_rows=1).values, VALUES)
    assert_array_equal(read_snapshots(text_file("0,05\n1,5\n"), decimal="comma").values, [[0.05], [1.5]])
    assert_array_equal(read_snapshots(text_file("0,05\n1,5\n"), delimiter="comma").values, [[0, 5], [1, 5]])
    assert_array_equal(read_snapshots(text_file(CLEAN.replace(",", ":")), delimiter=":").values, VALUES)
    assert_array_equal(read_snapshots(text_file("7,8,3\n" + BODY), header=True).values, VALUES)
    assert len(read_snapshots(text_file("0,1,2\n" + BODY), header=False, times="none").values) == 5
    russian = text_file(("t,скорость,v\n" + BODY).encode("cp1251"))
    assert read_snapshots(russian, encoding="cp1251").state_names == ("скорость", "v")


def test_complex_numbers_as_numpy_and_matlab_write_them(states, tmp_path, text_file):
    field = states + 1j * states[::-1]
    np.savetxt(tmp_path / "field.txt", field)
    snapshots = read_snapshots(tmp_path / "field.txt")
    assert_array_equal(snapshots.restore(snapshots.values), field)
    snapshots = read_snapshots(text_file("3,1.5-2i\n-1e-2i,4\n"))
    assert_array_equal(snapshots.values, [[3, 1.5, 0, -2], [0, 4, -0.01, 0]])
