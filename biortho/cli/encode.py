"""`biortho encode`: the codes of a file's snapshots under a saved model."""

import argparse

from biortho.cli.apply_options import add_apply_arguments, output_file, read_for_model, say

HELP = "turn a file's snapshots into codes with a saved model"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_apply_arguments(parser, "the snapshots", "encoded")


def run(args: argparse.Namespace) -> None:
    target = output_file(args, "encoded")

    from biortho.fitting.blockwise import encode
    from biortho.io.stored import load_projection
    from biortho.io.writing import write_array

    model = load_projection(args.model)
    codes, error = encode(
        model, read_for_model(args, model.widths[0], "states", model.layout, lazy=True).values
    )
    write_array(target, codes, "codes")
    say(args, f"The model reconstructs these snapshots with a relative error of {error:.3g}.")
    say(args, f"Wrote codes of shape {codes.shape} to {target}")
