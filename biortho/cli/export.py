"""`biortho export`: a saved ROM as C99 or ONNX."""

import argparse
from pathlib import Path

from biortho.cli.apply_options import load_rom, say
from biortho.cli.sensor_options import named_rows
from biortho.cli.study_options import names_in, positive_number
from biortho.errors import InputError

HELP = "write a saved ROM as one C99 file, or as ONNX"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="ROM", help="a .safetensors file from biortho")
    parser.add_argument(
        "--out", type=Path, metavar="PATH", help="ends in .c or .onnx (ROM's name with .c, in this folder)"
    )
    parser.add_argument("--dt", type=positive_number, help="time of a step (that of the training data)")
    parser.add_argument(
        "--rows", metavar="A,B", help="entries to decode: names, rows from 0, or ranges (all)"
    )
    parser.add_argument(
        "--functions", metavar="A,B", help="some of encode, step, decode and output (all that apply)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace PATH if it exists")
    parser.add_argument("--quiet", action="store_true", help="print nothing but errors")


def run(args: argparse.Namespace) -> None:
    target = args.out or Path(f"{args.model.stem}.c")
    if target.exists() and not args.overwrite:
        raise InputError(f"{target} already exists. Use --overwrite to replace it, or another --out.")

    import biortho
    from biortho.data.layout import StateLayout

    rom = load_rom(args.model)
    rows = args.rows and named_rows("--rows", args.rows, rom.model.layout or StateLayout((rom.state_size,)))
    biortho.export(rom, target, dt=args.dt, rows=rows, functions=args.functions and names_in(args.functions))
    say(args, f"Wrote {target}")
