"""The options that `encode` and `decode` share, and the checks on their files."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from biortho.cli.reader_options import add_reader_arguments, read_from_arguments
from biortho.errors import InputError
from biortho.experiments.text import printable

if TYPE_CHECKING:
    import numpy as np

_BINARY, _TEXT = (".npy", ".npz", ".mat", ".h5", ".hdf5"), (".csv", ".tsv", ".txt", ".dat")


def add_apply_arguments(parser: argparse.ArgumentParser, content: str, ending: str) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a .safetensors file from biortho")
    parser.add_argument("file", type=Path, metavar="FILE", help=f"{content}, in any format that fit reads")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help=f"file to write: {', '.join(_BINARY + _TEXT)} (FILE's name with -{ending}.npy, in this folder)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace PATH if it exists")
    parser.add_argument("--quiet", action="store_true", help="print nothing but errors")
    add_reader_arguments(parser)


def output_file(args: argparse.Namespace, ending: str, plain_rows: bool = True) -> Path:
    """Where to write, checked before any work is done."""
    if args.model.is_dir():
        found = sorted(str(file) for file in args.model.glob("*.safetensors"))
        raise InputError(
            f"{args.model} is a folder. Name a model file{': ' * bool(found)}{', '.join(found)}."
        )
    target = args.out or Path(f"{args.file.stem}-{ending}.npy")
    if target.is_dir():
        raise InputError(f"--out {target} is a folder. Name a file, such as {target / ending}.npy.")
    if target.suffix.lower() not in _BINARY + _TEXT:
        raise InputError(f"--out {target} must end in one of {', '.join(_BINARY + _TEXT)}.")
    if target.suffix.lower() in _TEXT and not plain_rows:
        raise InputError(f"a text file holds only real rows. Let --out end in one of {', '.join(_BINARY)}.")
    if not target.parent.is_dir():
        raise InputError(f"--out {target}: the folder {target.parent} does not exist.")
    if target.exists():
        if any(source.exists() and target.samefile(source) for source in (args.file, args.model)):
            raise InputError(f"--out {target} is the input file. Name another.")
        if not args.overwrite:
            raise InputError(f"{target} already exists. Use --overwrite to replace it, or another --out.")
    return target


def read_rows(args: argparse.Namespace, size: int, kind: str) -> "np.ndarray":
    """The file's rows, which must have the `size` of the model's states or codes."""
    snapshots = read_from_arguments(args, state_size=size)
    if (found := snapshots.values.shape[1]) != size:
        raise InputError(
            f"the {kind} of {args.model} have {size} values, but those in {args.file} have {found}. "
            f"{' '.join(snapshots.notes)}"
        )
    for note in snapshots.notes:
        say(args, note)
    return snapshots.values


def say(args: argparse.Namespace, text: str) -> None:
    if not args.quiet:
        print(printable(text))
