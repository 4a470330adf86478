import argparse
import inspect
import subprocess
import sys

from numpy.testing import assert_array_equal

from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.io.snapshots import read_snapshots


def parse(*words):
    parser = argparse.ArgumentParser()
    parser.add_argument("file")
    add_reader_arguments(parser)
    return parser.parse_args(list(map(str, words)))


def test_every_keyword_is_an_option():
    keywords = set(inspect.signature(read_snapshots).parameters) - {
        "path",
        "state_size",
        "layout",
        "keep_gaps",
        "keep_columns",
        "lazy",
    }
    assert set(vars(parse("data.npy"))) == keywords | {"file"}


def test_options_reach_the_reader(npy_file, text_file, states):
    assert_array_equal(read_from_arguments(parse(npy_file(states), "--time-axis", "-1")).values, states.T)
    assert_array_equal(read_from_arguments(parse(npy_file(states)), state_size=7).values, states.T)
    path = text_file("2\n7;8\n1,234;5\n")
    arguments = parse(path, "--skip-rows", 1, "--header", "yes", "--decimal", "comma")
    assert_array_equal(read_from_arguments(arguments).values, [[1.234, 5]])


def test_the_options_load_no_numpy():
    code = "import sys, biortho.cli.reader_options; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
