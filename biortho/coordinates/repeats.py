"""Finding the snapshots that repeat an earlier one, as those of a restarted solver do."""

import hashlib

import numpy as np

from biortho.coordinates.survey import survey
from biortho.data.lazy import LazyMatrix, Matrix


def originals(data: Matrix, rows: np.ndarray | None = None) -> np.ndarray:
    """For each row of `data`, the first row that equals it.

    The same pass over a lazy matrix finds what a scaling of these `rows`, or of all, will need.
    """
    if isinstance(data, LazyMatrix):
        hashes = survey(data, np.arange(len(data)) if rows is None else rows).hashes.tolist()
    else:
        # Adding zero makes −0 and 0 the same bytes.
        hashes = [hashlib.sha1((row + 0).tobytes(), usedforsecurity=False).digest() for row in data]
    first: dict[int | bytes, int] = {}
    return np.array([first.setdefault(own, index) for index, own in enumerate(hashes)])
