"""`reduce` against balanced truncation, on Ginzburg-Landau flows with other coefficients and few impulses.

    python benchmarks/convective_flows.py [--seeds 3] [--effort quick]

Each has 12 impulses of random size and phase, of which `reduce` holds 3 out, and 20 to test on. The error
is the mean of Σ‖y − ŷ‖² / Σ‖y‖². Balanced truncation has the exact Gramians of the linearization.
"""

import argparse
import time
import warnings

import biortho
from biortho.dynamics import GinzburgLandau
from biortho.experiments.reduce.ginzburg_landau import DT, forecast_error, impulses
from biortho.rom import ExtrapolationWarning, SteppedROM, balanced_truncation
from biortho.training import Execution

FLOWS = (  # With the order of each one's ROM.
    (4, {"growth": 0.35, "saturation": 0.3}),
    (5, {"convection": 2.2 + 0.2j, "growth": 0.53, "saturation": 0.05}),
    (6, {"convection": 1.8 + 0.4j, "diffusion": 1 - 0.6j, "growth": 0.45, "saturation": 1.0}),
)


def row(order, system, steps, seed, effort):
    training, test = impulses(system, (12, 20), steps, seed)
    started = time.process_time()
    result = biortho.reduce(training, order, system=system, seed=seed, effort=effort, execution=Execution())
    between = time.process_time()
    rival = SteppedROM(balanced_truncation(system.linearization(), order), system, DT / 8)
    seconds = time.process_time() - between, between - started
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        errors = [
            forecast_error(rom.forecast(test.x[:, 0], DT, steps), system.g(test.x))
            for rom in (rival, result.rom)
        ]
    cells = [f"{error:.3g} ({own:.1f} s)" for error, own in zip(errors, seconds, strict=True)]
    return [str(order), str(seed), *cells, f"{result.chosen.validation_error:.3g}", result.chosen.name]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--effort", choices=("quick", "full"), default="full")
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    flows, seeds, points, steps = (FLOWS[:1], 1, 128, 20) if args.tiny else (FLOWS, args.seeds, 128, 160)
    print(
        "| Flow | Order | Seed | Balanced truncation | `reduce` | On validation | Winner |\n"
        + "|---" * 7
        + "|"
    )
    for index, (order, coefficients) in enumerate(flows, 1):
        for seed in range(seeds):
            cells = row(
                order,
                GinzburgLandau(points, **coefficients),
                steps,
                seed,
                "quick" if args.tiny else args.effort,
            )
            print(f"| {index} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
