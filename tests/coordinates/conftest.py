import numpy as np
import pytest

from biortho.coordinates import tiling
from biortho.data import lazy


@pytest.fixture
def small_blocks(monkeypatch):
    """Arrays of a few thousand numbers count as large, and are cut into many blocks."""
    monkeypatch.setattr(lazy, "_LARGE", 1000)
    for name, size in (("_BLOCK", 2**12), ("_LARGEST_CHUNK", 2**17), ("_RUN", 2**6), ("_FEWEST_ROWS", 4)):
        monkeypatch.setattr(tiling, name, size)


@pytest.fixture
def pulses():
    """(120, 600): a pulse that travels, beside a wave that is a million times smaller."""
    t, s = np.linspace(0, 1, 120)[:, None], np.linspace(0, 1, 300)
    return np.hstack([1e3 * np.exp(-(((s - 0.3 - 0.4 * t) / 0.1) ** 2)), 5 + 1e-3 * np.sin(9 * s - 5 * t)])
