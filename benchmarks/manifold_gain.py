"""What Muon and the manifold each gain on snapshot files, at equal steps and in seconds.

    python benchmarks/manifold_gain.py FILE [FILE ...] [--steps 15000] [--seeds 8]

It runs the protocol of `biortho compare FILE`. Then it halves Muon's run on the manifold for as long as the
median validation loss stays below over-parametrized Adam's, and compares that run's seconds with Adam's.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean, median

from biortho.experiments.compare.protocol import run_arms
from biortho.experiments.compare.snapshots import RATES, SnapshotCase, default_recipe
from biortho.fitting.pipeline import prepare
from biortho.fitting.plan import choose_gain
from biortho.io.snapshots import read_snapshots
from biortho.training import Execution, Member, train_ensemble

ARMS = [(optimizer, method) for optimizer in ("muon", "adam") for method in ("retraction", "overparam")]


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--steps", type=int, default=15_000)
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    print(f"| File | {' | '.join(map(', '.join, ARMS))} | Share of Adam's seconds |\n" + "|---" * 6 + "|")
    rows = []
    for file in args.files:
        task = prepare(read_snapshots(file), 2, optimizer="muon")
        case = SnapshotCase(task, file.name, choose_gain("muon"))
        searches = {default_recipe(name, args.steps): RATES[name] for name in ("muon", "adam")}
        arms = run_arms(case, searches, args.seeds, 0, Execution())
        outcomes = [arms[optimizer][method] for optimizer, method in ARMS]
        share, steps = shortest_run(case, outcomes[-1], args.steps)
        rows.append([*(median(outcome.values("error")) for outcome in outcomes), share])
        cells = [
            f"{error:.3g} at {outcome.rate:g}" for error, outcome in zip(rows[-1], outcomes, strict=False)
        ]
        print(f"| {file.name} | {' | '.join(cells)} | {share:.2f}, in {steps:,} steps |", flush=True)
    *errors, share = map(geometric_mean, zip(*rows, strict=True))
    ratios = " | ".join(f"{error / errors[0]:.2f}" for error in errors)
    print(f"| geometric mean, over the first | {ratios} | {share:.2f} |")
