"""One pass over a lazy matrix: on the user's Dask cluster if there is one, and else on this machine."""

import contextlib
import os
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track

from biortho.coordinates.normalized import blocks
from biortho.coordinates.tiling import patches
from biortho.data.handles import in_task
from biortho.data.lazy import LazyMatrix, as_index
from biortho.data.memory import memory_limit
from biortho.errors import InputError

_TILE = 2**18  # Entries whose few float64 copies stay in the processor's cache.
_LOWEST_TILE, _NARROWEST_TILE = 8, 512
_LOCAL_BYTES = 2**29  # For the blocks and the sums of the tasks that run at once in this process.


class Sum(NamedTuple):
    """One result of a pass: an array of this `shape` for each snapshot, or else for each entry."""

    by_snapshot: bool
    shape: tuple[int, ...] = ()
    dtype: type = np.float64

    def zeros(self, rows: int, columns: int) -> np.ndarray:
        # LAPACK factorizes a matrix in Fortran's order in place.
        return np.zeros((rows if self.by_snapshot else columns, *self.shape), self.dtype, order="F")


@dataclass(frozen=True)
class Pass:
    """Sums over the tiles of a matrix.

    Attributes:
        label: what the progress bar says.
        work: takes a tile and, by keyword, its shares of the arguments. It returns a term of each sum.
        by_snapshot, by_entry: arguments whose first axis follows the matrix's rows, and its columns.
        whole_rows: whether a tile must have all columns.
    """

    label: str
    work: Callable[..., Sequence[np.ndarray]]
    sums: Sequence[Sum]
    by_snapshot: dict[str, np.ndarray]
    by_entry: dict[str, np.ndarray]
    whole_rows: bool = False

    def over(self, matrix: LazyMatrix) -> list[np.ndarray]:
        """The sums, added in an order that the matrix's chunks decide.

        Raises:
            InputError: if a block cannot be read, or the cluster stops.
        """
        entry_sums = [own.zeros(0, 1) for own in self.sums]
        per_entry = sum(array[:1].nbytes for array in [*entry_sums, *self.by_entry.values()])
        cut = patches(matrix, max(1, 2 * per_entry // matrix.dtype.itemsize), self.whole_rows)
        places = [(as_index(patch.rows), as_index(patch.columns)) for patch in cut]
        tasks = (_Task(self.within(*place), patch.blocks) for place, patch in zip(places, cut, strict=True))
        task_bytes = max(per_entry * len(patch.columns) + 2 * patch.blocks[0].nbytes for patch in cut)
        results = _results(tasks, task_bytes, matrix)
        totals = [own.zeros(*matrix.shape) for own in self.sums]
        for place in track(places, self.label, console=Console(stderr=True), disable=not matrix.progress):
            self.add(totals, next(results), *place)
        return totals

    def within(self, rows: Any, columns: Any) -> "Pass":
        """The same pass over these rows and columns alone."""
        by_snapshot = {name: values[rows] for name, values in self.by_snapshot.items()}
        by_entry = {name: values[columns] for name, values in self.by_entry.items()}
        return Pass(self.label, self.work, self.sums, by_snapshot, by_entry, self.whole_rows)

    def add(self, totals: list[np.ndarray], terms: Sequence[np.ndarray], rows: Any, columns: Any) -> None:
        for own, total, term in zip(self.sums, totals, terms, strict=True):
            total[rows if own.by_snapshot else columns] += term


@dataclass(frozen=True, eq=False)
class _Task:
    """A pass over one patch. It changes nothing, so a cluster can run it again after a worker dies."""

    job: Pass
    blocks: list[LazyMatrix]

    def run(self) -> list[np.ndarray]:
        job, start, n = self.job, 0, self.blocks[0].shape[1]
        totals = [own.zeros(sum(map(len, self.blocks)), n) for own in job.sums]
        for lazy in self.blocks:
            with in_task():
                block = np.asarray(lazy)
            width = n if job.whole_rows else max(1, min(n, max(_TILE // len(block), _NARROWEST_TILE)))
            for rows in blocks(len(block), max(_TILE // width, _LOWEST_TILE)):
                own_rows = slice(start + rows.start, start + min(rows.stop, len(block)))
                for columns in blocks(n, width):
                    own = job.within(own_rows, columns)
                    # Rounding follows the order in memory, which the way to a worker may have changed.
                    shares = {
                        name: np.asfortranarray(a) for name, a in (own.by_snapshot | own.by_entry).items()
                    }
                    terms = job.work(block[rows, columns], **shares)
                    job.add(totals, terms, own_rows, columns)
            start += len(block)
        return totals


def _results(tasks: Iterator[_Task], task_bytes: int, matrix: LazyMatrix) -> Iterator[list[np.ndarray]]:
    """Each task's sums, in order. Only so many are under way as memory holds."""
    if not matrix.is_in_memory and (client := _client(matrix)) is not None:
        return _on_cluster(tasks, client, max(1, int(memory_limit(None) / 2 / task_bytes)))
    if matrix.is_in_memory:
        return map(_Task.run, tasks)
    return _on_this_machine(tasks, max(1, min(os.cpu_count() or 1, _LOCAL_BYTES // task_bytes)))


def _client(matrix: LazyMatrix) -> Any:
    """The user's, if there is one. It is remembered, since Dask forgets a client whose scheduler is gone."""
    with contextlib.suppress(KeyError, ValueError):
        matrix.learned["client"] = sys.modules["distributed"].default_client()
    return matrix.learned.get("client")


def _on_this_machine(tasks: Iterator[_Task], width: int) -> Iterator[list[np.ndarray]]:
    import dask

    while wave := [dask.delayed(task.run)() for _, task in zip(range(width), tasks, strict=False)]:
        results = deque(dask.compute(*wave))
        while results:
            yield results.popleft()


def _on_cluster(tasks: Iterator[_Task], client: Any, most: int) -> Iterator[list[np.ndarray]]:
    from distributed import KilledWorker

    waiting: deque = deque()
    try:
        for task in tasks:
            with warnings.catch_warnings():
                # Arguments travel with their task, since those that were scattered die with their worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                waiting.append(client.submit(_Task.run, task, pure=False))
            if len(waiting) >= min(most, 2 * max(_threads(client), 1)):
                yield _awaited(waiting.popleft(), client)
        while waiting:
            yield _awaited(waiting.popleft(), client)
    except (CancelledError, KilledWorker, OSError, RuntimeError) as error:
        raise InputError(
            f"The Dask cluster stopped during a pass over the snapshots ({type(error).__name__}: {error}). "
            "Start it again, or run without it."
        ) from error


def _threads(client: Any) -> int:
    if client.status != "running":
        raise ConnectionError("its scheduler is gone")
    return sum(client.nthreads().values())


def _awaited(future: Any, client: Any) -> list[np.ndarray]:
    """The result, unless the cluster is without workers for as long as Dask waits for a connection."""
    import dask

    patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    last_seen = time.monotonic()
    while True:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if _threads(client):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > patience:
                raise TimeoutError(f"it has had no worker for {patience:g} s") from None
