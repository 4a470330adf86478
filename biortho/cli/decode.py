"""`biortho decode`: the states of a file's codes under a saved model."""

import argparse
import math
from pathlib import Path

from biortho.cli.apply_options import add_apply_arguments, output_file, read_for_model, read_rows, say
from biortho.cli.reader_options import add_reader_arguments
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
    parser.add_argument(
        "--like",
        type=Path,
        metavar="FILE",
        help="write the times, names, shape and mask of this file, by default in its format; "
        "the options for reading then describe it",
    )


def run(args: argparse.Namespace) -> None:
    if args.like is not None:
        _decode_like(args)
        return
    target = output_file(args, "decoded", plain_rows=not (args.complex or len(args.shape or ()) > 1))

    from biortho.fitting.blockwise import decoded_lazily
    from biortho.io.blockwise import mapped
    from biortho.io.snapshots import restore_fields
    from biortho.io.stored import load_projection
    from biortho.io.writing import write_array

    model = load_projection(args.model)
    shape = _field_shape(args, model.widths[0])
    rows = decoded_lazily(model, read_rows(args, model.widths[-1], "codes"))
    states = mapped(lambda block: restore_fields(block, shape, args.complex), rows)
    write_array(target, states, "snapshots")
    say(args, f"Wrote snapshots of shape {states.shape} to {target}")


def _decode_like(args: argparse.Namespace) -> None:
    if args.shape or args.complex:
        raise InputError("--like gives the snapshots' form, so --shape and --complex do not go with it.")
    if args.out or args.model.is_dir():
        output_file(args, "decoded")

    from biortho.fitting.blockwise import decoded_lazily
    from biortho.io.stored import load_projection
    from biortho.io.writing import suffix_like, write_states

    model = load_projection(args.model)
    like = read_for_model(args, model.widths[0], "states", model.layout, args.like, lazy=True)
    target = output_file(args, "decoded", suffix=suffix_like(like))
    plain = argparse.ArgumentParser()
    add_reader_arguments(plain)
    codes = read_rows(
        argparse.Namespace(**vars(args) | vars(plain.parse_args([]))), model.widths[-1], "codes"
    )
    if len(codes) == len(like.values):
        write_states(target, decoded_lazily(model, codes), like, like.times, like.trajectory_lengths)
    else:
        say(
            args,
            f"{args.like} has {len(like.values):,} snapshots, so its times are not those of these codes.",
        )
        write_states(target, decoded_lazily(model, codes), like)
    say(args, f"Wrote {len(codes):,} snapshots in the form of {args.like} to {target}")


def _field_shape(args: argparse.Namespace, state_size: int) -> list[int]:
    if args.complex and state_size % 2:
        raise InputError(f"--complex needs an even state size, and the model's is {state_size}.")
    size = state_size // 2 if args.complex else state_size
    if args.shape and math.prod(args.shape) != size:
        kind = "complex numbers" if args.complex else "values"
        raise InputError(f"--shape holds {math.prod(args.shape)} {kind}, but a decoded state has {size}.")
    return args.shape or [size]
