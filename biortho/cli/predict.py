"""`biortho predict`: the fields for new parameters, from the predictor that `biortho fit` saved."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from biortho.cli.apply_options import output_file, say, warn
from biortho.cli.study_options import names_in
from biortho.errors import InputError

if TYPE_CHECKING:
    import numpy as np

HELP = "turn parameters into fields, with the predictor of a fit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="PREDICTOR", help="predictor.safetensors from biortho fit"
    )
    parser.add_argument(
        "parameters",
        metavar="VALUES",
        help="such as nu=0.01,height=2; or a file with a column for each parameter and a row for each field",
    )
    parser.add_argument("--times", metavar="T,T,...", help="for a fit by runs (those of the longest run)")
    parser.add_argument("--out", type=Path, metavar="PATH", help="file to write (fields-predicted.npy)")
    parser.add_argument("--overwrite", action="store_true", help="replace PATH if it exists")
    parser.add_argument("--quiet", action="store_true", help="print nothing but errors and warnings")


def run(args: argparse.Namespace) -> None:
    args.file = Path("fields" if "=" in args.parameters else args.parameters)
    target = output_file(args, "predicted")

    import numpy as np

    from biortho.data.layout import StateLayout
    from biortho.data.snapshots import Form, Snapshots
    from biortho.io.predictor_files import load_predictor
    from biortho.io.writing import write_states

    predictor = load_predictor(args.model)
    q = _values(args.parameters, predictor.parameter_names)
    times = predictor.times if args.times is None else np.array(_numbers(names_in(args.times), "--times"))
    with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
        states, errors = predictor.predict(q, times=times, return_error=True)
    for warning in caught or ():
        warn(args, f"{warning.message}.")

    states = states.reshape(-1, states.shape[-1])
    lengths = (len(states),) if times is None else (len(times),) * (len(states) // len(times))
    clock = None if times is None else np.tile(times, len(lengths))
    form = Form(time_name="" if times is None else predictor.names[-1])
    layout = predictor.layout or StateLayout(states.shape[1:])
    write_states(
        target, states, Snapshots.of(states, lengths, layout, times=clock, form=form), clock, lengths
    )
    say(args, f"Wrote {len(states):,} fields to {target}")
    say(args, f"Expected relative error: {np.sqrt(np.mean(errors**2)):.2g}, and at worst {errors.max():.2g}.")


def _values(text: str, names: tuple[str, ...]) -> "dict[str, Any] | np.ndarray":
    from biortho.cli.fit_options import read_parameter_file

    if (table := read_parameter_file(text, len(names))) is not None:
        return table
    if "=" not in text:
        example = ",".join(f"{name}=1" for name in names)
        raise InputError(f"there is no file {text}. Name one, or give the values as {example}.")
    given, _, values = zip(*(part.rpartition("=") for part in names_in(text)), strict=True)
    return {name.strip(): [value] for name, value in zip(given, _numbers(values, "VALUES"), strict=True)}


def _numbers(texts: Any, what: str) -> list[float]:
    try:
        return [float(text) for text in texts]
    except ValueError as error:
        raise InputError(f"{what} must hold numbers: {error}.") from None
