"""Remarks, accountants' negatives and dates."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from biortho.io.snapshots import read_snapshots

VALUES = np.round(np.random.default_rng(0).normal(size=(20, 2)) * [1, 3000], 2)


def table(header, row, count=20):
    return header + "\n" + "".join(row(k, *VALUES[k % 20]) + "\n" for k in range(count))


@pytest.mark.parametrize(
    ("name", "remarks", "count", "tail"),
    [
        ("log", {0: "start", 3: "7", 5: "valve 2 open", 9: "2nd try", 11: "ok"}, 20, ","),
        ("Comment", {4: "12"}, 20, ","),
        ("notes", {2: "noisy, check later", 7: "3"}, 20, ""),
        ("who", {450: "restart"}, 460, ","),
    ],
    ids=["unknown name", "only a number", "ragged", "late"],
)
def test_remarks_are_left_out(name, remarks, count, tail, text_file):
    text = table(
        f"t,a,b,{name}", lambda k, a, b: f"{k},{a},{b}" + (f",{remarks[k]}" if k in remarks else tail), count
    )
    snapshots = read_snapshots(text_file(text))
    assert_array_equal(snapshots.values[:20], VALUES)
    assert snapshots.state_names == ("a", "b") and name in " ".join(snapshots.notes)


def test_a_column_of_numbers_with_a_word_is_no_remark(text_file, refusal):
    assert "'broken'" in refusal(
        text_file(table("t,a,b", lambda k, a, b: f"{k},{a},{'broken' if k == 4 else b}"))
    )


@pytest.mark.parametrize("negative", ["({})", "{}-", "{}−"])
@pytest.mark.parametrize(("delimiter", "signs"), [("\t", ",."), (";", ".,"), ("  ", ",.")])
def test_accountants_negatives(negative, delimiter, signs, text_file):
    def cell(value):
        digits = f"{abs(value):,.2f}".translate(str.maketrans(",.", signs))
        return negative.format(digits) if value < 0 else digits

    text = table(delimiter.join("tab"), lambda k, a, b: delimiter.join([str(k), cell(a), cell(b)]))
    assert_array_equal(read_snapshots(text_file(text)).values, VALUES)


def test_numbered_columns_are_no_negatives(text_file):
    assert_array_equal(read_snapshots(text_file(table("(1),(2)", lambda k, a, b: f"{a},{b}"))).values, VALUES)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(("date", form) for form in ("%d.%m.%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%Y/%m/%d %H:%M")),
        *(("when", form) for form in ("%d-%b-%Y %H:%M", '"%B %d, %Y %H:%M"', "%d/%m/%y %H:%M")),
        ("Date,Time", "%d/%m/%Y,%H:%M:%S"),
    ],
)
def test_dates_whose_order_shows(header, form, text_file):
    def row(k, a, b):
        return f"{(datetime(2023, 12, 24) + timedelta(hours=15 * k)).strftime(form)},{a},{b}"

    snapshots = read_snapshots(text_file(table(f"{header},a,b", row)))
    assert_array_equal(snapshots.values, VALUES)
    assert_array_equal(snapshots.times, np.arange(20) * 15 * 3600)


def test_dates_that_read_both_ways_need_their_order(text_file):
    path = text_file(table("date,a,b", lambda k, a, b: f"0{k + 1}/03/2023,{a},{b}", 3))
    snapshots = read_snapshots(path)
    assert snapshots.times is None and "--date-order dmy or --date-order mdy" in " ".join(snapshots.notes)
    assert_array_equal(read_snapshots(path, date_order="dmy").times / 86400, [0, 1, 2])
    assert_array_equal(read_snapshots(path, date_order="mdy").times / 86400, [0, 31, 59])
