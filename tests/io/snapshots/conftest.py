import numpy as np
import pytest

from biortho.errors import InputError, in_shell
from biortho.io.snapshots import read_snapshots


@pytest.fixture(autouse=True)
def with_flags():
    """These tests read messages as the commands print them."""
    with in_shell():
        yield


@pytest.fixture
def states():
    """Seven snapshots of five states."""
    return np.random.default_rng(0).normal(size=(7, 5))


@pytest.fixture
def refusal():
    """The message with which a file is refused."""

    def message(path, **options):
        with pytest.raises(InputError) as caught:
            read_snapshots(path, **options)
        return str(caught.value)

    return message


@pytest.fixture
def text_file(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def npz_file(tmp_path):
    def write(**arrays):
        np.savez(tmp_path / "data.npz", **arrays)
        return tmp_path / "data.npz"

    return write


@pytest.fixture
def npy_file(tmp_path):
    def write(array):
        np.save(tmp_path / "data.npy", array)
        return tmp_path / "data.npy"

    return write
