"""The options that `encode` and `decode` share, and the checks on their files."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from biortho.cli.reader_options import add_matching_argument, add_reader_arguments, read_from_arguments
from biortho.errors import InputError
from biortho.experiments.text import printable
from biortho.io.output import ARRAY_SUFFIXES, SUFFIXES, TEXT_SUFFIXES

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.layout import StateLayout
    from biortho.data.snapshots import Snapshots
    from biortho.rom import ROM


def add_apply_arguments(
    parser: argparse.ArgumentParser, content: str, ending: str, in_kind: bool = False
) -> None:
    default = f"-{ending}, in its format" if in_kind else f"-{ending}.npy"
    parser.add_argument("model", type=Path, metavar="MODEL", help="a .safetensors file from biortho")
    parser.add_argument("file", type=Path, metavar="FILE", help=f"{content}, in any format that fit reads")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help=f"file to write: {', '.join(SUFFIXES)} (FILE's name with {default}, in this folder)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace PATH if it exists")
    parser.add_argument("--quiet", action="store_true", help="print nothing but errors")
    add_matching_argument(parser)
    add_reader_arguments(parser)


def output_file(args: argparse.Namespace, ending: str, plain_rows: bool = True, suffix: str = ".npy") -> Path:
    """Where to write, checked before any work is done."""
    if args.model.is_dir():
        found = sorted(str(file) for file in args.model.glob("*.safetensors"))
        raise InputError(
            f"{args.model} is a folder. Name a model file{': ' * bool(found)}{', '.join(found)}."
        )
    target = args.out or Path(f"{re.sub(r'[*?]', '', args.file.stem) or 'steps'}-{ending}{suffix}")
    if target.is_dir() and target.suffix.lower() != ".zarr":
        raise InputError(f"--out {target} is a folder. Name a file, such as {target / ending}.npy.")
    if target.suffix.lower() not in SUFFIXES:
        raise InputError(f"--out {target} must end in one of {', '.join(SUFFIXES)}.")
    if target.suffix.lower() in TEXT_SUFFIXES and not plain_rows:
        raise InputError(
            f"a text file holds only real rows. Let --out end in one of {', '.join(ARRAY_SUFFIXES)}."
        )
    if not target.parent.is_dir():
        raise InputError(f"--out {target}: the folder {target.parent} does not exist.")
    if target.exists():
        sources = (args.file, args.model, getattr(args, "like", None) or args.file)
        if any(source.exists() and target.samefile(source) for source in sources):
            raise InputError(f"--out {target} is the input file. Name another.")
        if not args.overwrite:
            raise InputError(f"{target} already exists. Use --overwrite to replace it, or another --out.")
    return target


def load_rom(path: Path) -> "ROM":
    import biortho
    from biortho.rom import ROM

    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a ROM's file, such as {path / 'rom.safetensors'}.")
    if not isinstance(rom := biortho.load(path), ROM):
        raise InputError(f"{path} holds no dynamics. `biortho reduce FILE` writes them to rom.safetensors.")
    return rom


def read_rows(args: argparse.Namespace, size: int, kind: str) -> "np.ndarray":
    """The rows of `args.file`, which must have the `size` of the model's states or codes."""
    return read_for_model(args, size, kind).values


def read_for_model(
    args: argparse.Namespace,
    size: int,
    kind: str,
    layout: "StateLayout | None" = None,
    file: Path | None = None,
    keep: Sequence[str] = (),
    lazy: bool = False,
) -> "Snapshots":
    """The snapshots in `file`, by default `args.file`, matched to the model's `layout`. Prints the notes."""
    snapshots = read_from_arguments(args, size, layout, file, keep_columns=keep, lazy=lazy)
    if (found := snapshots.values.shape[1]) != size:
        raise InputError(
            f"the {kind} of {args.model} have {size} values, but those in {file or args.file} have {found}. "
            f"{' '.join(snapshots.notes)}"
        )
    for note in snapshots.notes:
        say(args, note)
    return snapshots


def warn(args: argparse.Namespace, text: str) -> None:
    print(f"biortho {args.command}: warning: {printable(text)}", file=sys.stderr)


def say(args: argparse.Namespace, text: str) -> None:
    if not args.quiet:
        print(printable(text))
