"""What Muon and the manifold each gain on snapshot files, at equal steps and in seconds.

    python benchmarks/manifold_gain.py FILE [FILE ...] [--steps 15000] [--seeds 8] [--optimizer adam]

It runs the protocol of `biortho compare FILE`. Then it halves Muon's run on the manifold for as long as the
median validation loss stays below over-parametrized Adam's, and compares that run's seconds with Adam's.
With --optimizer it compares only the two methods under that one, and the seconds of their runs.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

from biortho.experiments.compare.protocol import run_arms
from biortho.experiments.compare.snapshots import RATES, SnapshotCase, default_recipe
from biortho.fitting.pipeline import prepare
from biortho.fitting.plan import choose_gain
from biortho.io.snapshots import read_snapshots
from biortho.training import Execution, Member, train_ensemble

METHODS = ("retraction", "overparam")


def shortest_run(case, baseline, steps):
    """The share of the baseline's seconds, and the steps. Both are timed again here, in turns."""
    members = [entry.run.member for entry in baseline.tuned]
    wanted = median(entry.run.validation_loss for entry in baseline.tuned)

    def train(group):
        return train_ensemble(group, case.loss, case.training, case.validation)

    def ours(count):
        return [
            Member(case.start("retraction", m.seed), default_recipe("muon", count), m.seed) for m in members
        ]

    while steps > 1 and median(run.validation_loss for run in train(ours(steps // 2))) <= wanted:
        steps //= 2
    runs = train([member for pair in zip(ours(steps), members, strict=True) for member in pair])
    if median(run.validation_loss for run in runs[::2]) > wanted:
        return float("inf"), steps
    return median(run.seconds for run in runs[::2]) / median(run.seconds for run in runs[1::2]), steps


def moving_pulse():
    x, t = np.linspace(0, 1, 12), np.linspace(0.2, 0.8, 40)[:, None]
    return np.exp(-30 * (x - t) ** 2)


def measure(name, data, optimizers, steps, seeds):
    """Print a row of the table, and return its median errors and its share of seconds."""
    case = SnapshotCase(prepare(data, 2, optimizer="muon"), name, choose_gain("muon"))
    searches = {default_recipe(optimizer, steps): RATES[optimizer] for optimizer in optimizers}
    arms = run_arms(case, searches, seeds, 0, Execution(), race=True)
    outcomes = [arms[optimizer][method] for optimizer in optimizers for method in METHODS]
    if len(optimizers) > 1:
        share, steps = shortest_run(case, outcomes[-1], steps)
    else:
        ours, theirs = (min(e.run.seconds for e in o.entries if not e.run.failure) for o in outcomes)
        share = ours / theirs
    errors = [median(outcome.values("error")) for outcome in outcomes]
    cells = [f"{error:.3g} at {outcome.rate:g}" for error, outcome in zip(errors, outcomes, strict=True)]
    print(f"| {name} | {' | '.join(cells)} | {share:.2f}, in {steps:,} steps |", flush=True)
    return [*errors, share]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--steps", type=int, default=15_000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--optimizer", choices=["muon", "adam"])
    parser.add_argument("--tiny", action="store_true", help="only check that it runs, on a moving pulse")
    args = parser.parse_args()
    if not (args.files or args.tiny):
        parser.error("name at least one FILE")
    optimizers = [args.optimizer] if args.optimizer else ["muon", "adam"]
    arms = [f"{optimizer}, {method}" for optimizer in optimizers for method in METHODS]
    print(
        f"| File | {' | '.join(arms)} | Share of the last one's seconds |\n" + "|---" * (len(arms) + 2) + "|"
    )
    if args.tiny:
        rows = [measure("pulse", moving_pulse(), optimizers, 2, 1)]
    else:
        rows = [measure(f.name, read_snapshots(f), optimizers, args.steps, args.seeds) for f in args.files]
    *errors, share = map(geometric_mean, zip(*rows, strict=True))
    ratios = " | ".join(f"{error / errors[0]:.2f}" for error in errors)
    print(f"| geometric mean, over the first | {ratios} | {share:.2f} |")
