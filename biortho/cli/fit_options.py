"""The options that say which model to fit to a snapshot file, for every command that fits one."""

import argparse
from typing import Any

from biortho.cli.reader_options import add_weights_argument, weights_from_arguments
from biortho.cli.study_options import positive_integer, positive_integers


def add_model_arguments(parser: argparse.ArgumentParser, latent: int | None = None) -> Any:
    """Add the options and return their group. Without a default, `--latent` is required."""
    model = parser.add_argument_group("model")
    model.add_argument(
        "--latent",
        type=positive_integer,
        metavar="R",
        required=latent is None,
        default=latent,
        help="size of the code" + ("" if latent is None else " (%(default)s)"),
    )
    model.add_argument(
        "--widths",
        type=positive_integers,
        metavar="W,W,...",
        help="widths of the hidden layers, from the outside in (chosen from the singular values)",
    )
    add_scaling_argument(model)
    model.add_argument("--dtype", choices=("float32", "float64"), help="the model's precision (the data's)")
    add_weights_argument(model)
    return model


def add_scaling_argument(group: Any) -> None:
    group.add_argument(
        "--scaling",
        type=_scaling,
        default="auto",
        metavar="HOW",
        help="the variables that a state stacks, each of which gets its own unit: auto (the default), none, "
        "entries, a number of equal blocks, or the blocks' sizes as N,N,...",
    )


def add_method_argument(group: Any) -> None:
    group.add_argument(
        "--method",
        choices=("retraction", "overparam"),
        default="retraction",
        help="train on the manifold, or through the over-parametrization (%(default)s)",
    )


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `biortho.fit` and of `fitting.pipeline.prepare` that the options stand for."""
    import torch

    dtype = args.dtype and getattr(torch, args.dtype)
    options = {"latent": args.latent, "widths": args.widths, "scaling": args.scaling, "dtype": dtype}
    return options | {"weights": weights_from_arguments(args)}


def read_parameter_file(source: str, count: int | None = None) -> Any:
    """The table in "FILE" or "FILE:A,B", as a dict if it has a header. None if there is no such file."""
    from biortho.io.output import ARRAY_SUFFIXES
    from biortho.io.snapshots import read_snapshots
    from biortho.io.weight_files import file_and_name

    path, chosen = file_and_name(source)
    if not path.is_file():
        return None
    # Any column may be a parameter, however much it looks like a clock or a label of runs.
    plain: dict[str, Any] = {"times": "none", "time_axis": "rows", "state_size": count}
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        plain["trajectory_column"] = "none"
    table = read_snapshots(path, variable=chosen or None, **plain)
    return dict(zip(table.state_names, table.values.T, strict=True)) if table.state_names else table.values


def _scaling(text: str) -> str | int | list[int]:
    if text in ("auto", "none", "entries"):
        return text
    try:
        sizes = positive_integers(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"expected auto, none, entries, a number of blocks or their sizes, got {text!r}"
        ) from None
    return sizes[0] if len(sizes) == 1 else sizes
