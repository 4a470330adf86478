"""Finding the snapshots that repeat an earlier one, as those of a restarted solver do."""

import hashlib

import numpy as np


def originals(data: np.ndarray) -> np.ndarray:
    """For each row of `data`, the first row that equals it."""
    first: dict[bytes, int] = {}
    # Adding zero makes −0 and 0 the same bytes.
    digests = (hashlib.sha1((row + 0).tobytes(), usedforsecurity=False).digest() for row in data)
    return np.array([first.setdefault(digest, index) for index, digest in enumerate(digests)])
