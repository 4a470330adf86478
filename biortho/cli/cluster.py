"""`--scheduler`: the user's Dask cluster, on which the passes over large snapshots run."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from biortho.errors import InputError


def add_scheduler_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="Dask scheduler, such as tcp://host:8786, whose workers see a large FILE and read it",
    )


@contextmanager
def connected(args: argparse.Namespace) -> Iterator[None]:
    """With a client of the scheduler as Dask's default, if the command was given one."""
    if (address := getattr(args, "scheduler", None)) is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs dask.distributed: pip install "biortho[dask]"') from None
    if not address.strip():  # Dask would start a cluster of its own.
        raise InputError("--scheduler needs an address, such as tcp://host:8786.")
    try:
        client = Client(address)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield
