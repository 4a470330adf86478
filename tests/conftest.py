import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# Before torch loads: parallel workers that each spin on all cores take several times as long.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data files, which are not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not beside this checkout")
    return folder


@pytest.fixture
def tmp_path(tmp_path_factory):
    """pytest's own contains the test's name, whose words a check of an error message would then find."""
    return tmp_path_factory.mktemp("t")


@pytest.fixture
def ctrl_c():
    """A job that a script starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
