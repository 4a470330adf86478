"""The options that say how noisy sensors are, and where they may go."""

import argparse
import math
import re
from typing import TYPE_CHECKING

from biortho.cli.study_options import positive_integer
from biortho.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from biortho.data.layout import StateLayout
    from biortho.data.snapshots import Snapshots
    from biortho.experiments.sparse.under_noise import Placing

_RANGE = re.compile(r"#?(\d+)(?:-(\d+))?")


def add_sensor_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sensors")
    group.add_argument(
        "--noise",
        type=_noise,
        metavar="S",
        help="place sensors for readings with this standard deviation: a number in the data's units, a share "
        "of the data's RMS such as 1%%, or FILE[:NAME] with one for each entry",
    )
    rows = "names, rows counted from 0, or ranges such as 10-20"
    group.add_argument("--fixed", metavar="A,B", help=f"entries that must be read: {rows}")
    group.add_argument("--forbidden", metavar="A,B", help="entries that must not be read, given alike")
    group.add_argument("--cost", metavar="FILE[:NAME]", help="the cost of a sensor at each entry")
    group.add_argument(
        "--groups",
        type=positive_integer,
        metavar="N",
        help="the state is N equal blocks, and a sensor reads the same place in each: 2 for a complex field",
    )


def placing_from_arguments(args: argparse.Namespace, snapshots: "Snapshots") -> "Placing":
    import numpy as np

    from biortho.experiments.sparse.under_noise import Placing
    from biortho.sensing.probes import per_entry

    layout, noise = snapshots.layout, args.noise
    if isinstance(noise, str) and noise.endswith("%"):
        from scipy.linalg import norm

        noise = float(noise[:-1]) / 100 * norm(snapshots.values.ravel()) / math.sqrt(snapshots.values.size)
    elif isinstance(noise, str):
        noise = _from_file("--noise", noise, layout)
    if args.groups and layout.size % args.groups:
        raise InputError(
            f"--groups: a state of {layout.size} entries does not divide into {args.groups} blocks."
        )
    return Placing(
        noise=None if noise is None else per_entry("--noise", noise, layout.size),
        fixed=args.fixed and named_rows("--fixed", args.fixed, layout),
        forbidden=args.forbidden and named_rows("--forbidden", args.forbidden, layout),
        cost=args.cost and per_entry("--cost", _from_file("--cost", args.cost, layout), layout.size),
        groups=args.groups and np.arange(layout.size).reshape(args.groups, -1).T,
    )


def _noise(text: str) -> float | str:
    """A number, or else the text of a share or of a file's name."""
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        if not text.endswith("%") and not re.fullmatch(r"[\d,. ]*", text):
            return text
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number of at least 0, a share or a file, got {text!r}")
    return text if text.endswith("%") else value


def named_rows(option: str, text: str, layout: "StateLayout") -> "np.ndarray":
    import numpy as np

    from biortho.data.matching import find_names
    from biortho.io.guessing.request import as_names

    names = [layout.names[entry] for entry in layout.kept] if layout.names else []
    rows: list[int] = []
    for item in as_names(text):
        (place,), numbers = find_names([item], names), _RANGE.fullmatch(item)
        if place is not None and numbers and item != str(place) and int(numbers[1]) < layout.size:
            raise InputError(
                f"{option}: {item!r} is both a row and the name of row {place}. Write #{item} or #{place}."
            )
        if place is not None:
            rows += range(place, layout.size, len(names))
        elif numbers and (first := int(numbers[1])) <= (last := int(numbers[2] or first)) < layout.size:
            rows += range(first, last + 1)
        else:
            raise InputError(
                f"{option}: {item!r} is no entry's name, nor a row or a range within 0-{layout.size - 1}."
            )
    return np.array(rows, int)


def _from_file(option: str, source: str, layout: "StateLayout") -> "np.ndarray":
    """Values for the state, or for its field. Named ones are matched by name."""
    import numpy as np

    from biortho.data.matching import find_names
    from biortho.io.weight_files import read_weights

    try:
        values = read_weights(source)
    except InputError as error:
        raise InputError(f"{option}: {str(error).replace('the weights with --weights', 'one as')}") from None
    if isinstance(values, dict) and layout.names:
        names = [layout.names[entry] for entry in layout.kept]
        places = find_names(names, list(values))
        if None in places:
            raise InputError(f"{option}: {source} has no value for {names[places.index(None)]!r}.")
        return np.tile(np.array(list(values.values()))[np.array(places)], layout.parts)
    flat = np.ravel(list(values.values()) if isinstance(values, dict) else values)
    return np.tile(flat[layout.kept], layout.parts) if flat.size == math.prod(layout.shape) else flat
