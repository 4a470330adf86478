"""`biortho decode`: the states of a file's codes under a saved model."""

import argparse
import math

from biortho.cli.apply_options import add_apply_arguments, output_file, read_rows, say
from biortho.cli.study_options import positive_integers
from biortho.errors import InputError

HELP = "turn a file's codes into snapshots with a saved model"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_apply_arguments(parser, "the codes", "decoded")
    parser.add_argument(
        "--shape", type=positive_integers, metavar="N,N,...", help="write each snapshot as a field this shape"
    )
    parser.add_argument(
        "--complex", action="store_true", help="join a state's halves as real and imaginary parts"
    )


def run(args: argparse.Namespace) -> None:
    target = output_file(args, "decoded", plain_rows=not (args.complex or len(args.shape or ()) > 1))

    import biortho
    from biortho.fitting.blockwise import decode
    from biortho.io.snapshots import restore_fields
    from biortho.io.writing import write_array

    model = biortho.load(args.model)
    shape = _field_shape(args, model.widths[0])
    states = restore_fields(decode(model, read_rows(args, model.widths[-1], "codes")), shape, args.complex)
    write_array(target, states, "snapshots")
    say(args, f"Wrote snapshots of shape {states.shape} to {target}")


def _field_shape(args: argparse.Namespace, state_size: int) -> list[int]:
    if args.complex and state_size % 2:
        raise InputError(f"--complex needs an even state size, and the model's is {state_size}.")
    size = state_size // 2 if args.complex else state_size
    if args.shape and math.prod(args.shape) != size:
        kind = "complex numbers" if args.complex else "values"
        raise InputError(f"--shape holds {math.prod(args.shape)} {kind}, but a decoded state has {size}.")
    return args.shape or [size]
