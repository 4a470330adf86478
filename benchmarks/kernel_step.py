"""Time per network and training step: the kernels against torch and the matrix-product rate.

    python benchmarks/kernel_step.py [losses] [widths] [options] [threads] [compiled] [--against CHECKOUT]

The baseline is Algorithm 1 of the paper: one over-parametrized network, with Π, the β regularizer and
torch's Adam. The kernels' time includes drawing the batches and clipping; the baseline does not clip.
The part "compiled" sets `vmap` with `torch.compile` against them; it needs a C++ compiler, and minutes.
Steps are timed in processor time. With --against, another checkout's retraction step with Adam takes its
turns too, in a process of its own.

For AVX2 alone on a processor with AVX-512, set NUMBA_CPU_NAME=haswell, NUMBA_CPU_FEATURES=+avx,+avx2,+fma,
OPENBLAS_CORETYPE=haswell, MKL_ENABLE_INSTRUCTIONS=AVX2 and ATEN_CPU_CAPABILITY=avx2.
"""

import argparse
import copy
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import compiled_ensemble
import numpy as np
import torch
from biortho.training.backend import choose_engine  # The path that every release has.

from biortho.dynamics import VortexShedding, vortex_data
from biortho.models import GAPLoss, ProjAE, ReconstructionLoss, RVPLoss, Samples, overparam_penalty
from biortho.training import Execution, Member, Recipe, train_ensemble
from biortho.training.ensemble import make_problem
from biortho.training.schedule import Schedule

PAPER = [3, 3, 3, 3, 3, 2]
FIT = [48, 24, *[10] * 6, 2]
BATCH, ENSEMBLE = 400, 64
ARMS = [(optimizer, method) for optimizer in ("adam", "muon") for method in ("retraction", "overparam")]
HEADER = "Eager torch | Adam, retraction | Adam, overparam | Muon, retraction | Muon, overparam"

# It takes so many steps, and returns their seconds.
Stepper = Callable[[int], float]


@dataclass(frozen=True)
class Setup:
    other: "Other | None"
    tiny: bool

    def microseconds(self, *steppers: Stepper) -> list[float]:
        """The median time of a step of each. They take turns, so that they meet the same load."""
        for take in steppers:
            take(1)
        if self.tiny:
            return [1e6 * take(1) for take in steppers]
        lengths = [max(2, round(0.04 * 4 / take(4))) for take in steppers]
        rounds = [[take(n) / n for take, n in zip(steppers, lengths, strict=True)] for _ in range(7)]
        return (1e6 * np.median(rounds, axis=0)).tolist()


def timed(take: Callable[[int], Any], clock: Callable[[], float] = time.thread_time) -> Stepper:
    def stepper(steps: int) -> float:
        start = clock()
        take(steps)
        return clock() - start

    return stepper


def problem(widths: list[int], dtype: str, loss_name: str, method: str, **options: Any) -> tuple[Any, ...]:
    model = ProjAE(widths, method, seed=0, dtype=getattr(torch, dtype), **options)
    system = VortexShedding()
    loss = {"reconstruction": ReconstructionLoss(), "GAP": GAPLoss(system), "RVP": RVPLoss(system)}[loss_name]
    if widths == PAPER:
        return model, loss, loss.samples(vortex_data().training).to(model.dtype)
    x = torch.randn(4000, widths[0], generator=torch.Generator().manual_seed(0)) / widths[0] ** 0.5
    return model, loss, Samples(x, q=x[:, : model.parameter_size]).to(model.dtype)


def eager(model: ProjAE, loss: Any, samples: Samples) -> Stepper:
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3)

    def take(steps: int) -> None:
        for _ in range(steps):
            batch = samples[torch.randint(len(samples), (BATCH,))]
            optimizer.zero_grad()
            (loss(model, batch) + 1e-5 * overparam_penalty(model)).backward()
            optimizer.step()

    return timed(take)


def kernels(optimizer: str, model: ProjAE, loss: Any, samples: Samples) -> Stepper:
    recipe = Recipe(optimizer=optimizer, rate=1e-3, batch_size=BATCH, schedule="constant", warmup=0)
    execution = Execution(backend="kernel")
    prepared = make_problem([Member(model)], loss, samples, samples, execution)
    engine = choose_engine(model, prepared, recipe, execution)(copy.deepcopy(model), prepared, recipe)
    schedule, done = Schedule(recipe, prepared.training, seed=0), 0

    def take(steps: int) -> None:
        nonlocal done
        for start in range(done, done + steps, 1000):
            engine.advance(schedule.plan(start, min(start + 1000, done + steps)))
        done += steps

    return timed(take)


def matrix_products(dtype: str) -> list[Stepper]:
    """A product of 2³⁰ flops by each BLAS that is here."""
    left, right = np.ones((1024, 512), dtype), np.ones((512, 1024), dtype)
    pairs = (left, right), (torch.from_numpy(left), torch.from_numpy(right))
    return [timed(lambda count, a=a, b=b: [a @ b for _ in range(count)]) for a, b in pairs]


class Other:
    """This script on another checkout's package."""

    def __init__(self, checkout: str) -> None:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = os.environ | {"PYTHONPATH": checkout}
        self._process: Any = subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)

    def stepper(self, *case: Any) -> Stepper:
        def ask(steps: int) -> float:
            print(json.dumps([steps, case]), file=self._process.stdin, flush=True)
            return float(self._process.stdout.readline())

        return ask

    @staticmethod
    def serve() -> None:
        steppers: dict[str, Stepper] = {}
        for steps, case in map(json.loads, sys.stdin):
            if str(case) not in steppers:
                steppers = {str(case): kernels("adam", *problem(*case, "retraction"))}
            print(steppers[str(case)](steps), flush=True)


def row(setup: Setup, widths: list[int], dtype: str, loss: str = "reconstruction") -> str:
    """Times; then for Adam and Muon on the manifold, the share of the product rate and the lead."""
    case = widths, dtype, loss
    arms = [kernels(optimizer, *problem(*case, method)) for optimizer, method in ARMS]
    others = [setup.other.stepper(*case)] if setup.other else []
    times = setup.microseconds(eager(*problem(*case, "overparam")), *arms, *matrix_products(dtype), *others)
    ours, rate = (times[1], times[3]), 2**30 / min(times[5:7])
    flops = 12 * BATCH * sum(n * r for n, r in pairwise(widths))
    cells = [f"{t:,.1f}" if t < 100 else f"{t:,.0f}" for t in times[:5]]
    cells.append(", ".join(f"{flops / t / rate:.0%}" for t in ours) + f" of {rate / 1e3:.0f}")
    cells += [", ".join(f"{theirs / t:.2f}×" for t in ours) for theirs in times[7:]]
    return " | ".join(cells)


def table(setup: Setup, first: str, rows: dict[str, Any]) -> None:
    header = f"| {first} | {HEADER} | Share of GFLOP/s |" + (
        " Lead over the other checkout |" if setup.other else ""
    )
    print(f"µs per step\n\n{header}\n" + "|---" * (header.count("|") - 1) + "|")
    for name, case in list(rows.items())[: 1 if setup.tiny else None]:
        print(f"| {name} | {row(setup, *case)} |", flush=True)


def losses(setup: Setup) -> None:
    cases = [(dtype, loss) for dtype in ("float32", "float64") for loss in ("reconstruction", "GAP", "RVP")]
    table(setup, "Loss", {f"{loss}, {dtype}": (PAPER, dtype, loss) for dtype, loss in cases})


def widths(setup: Setup) -> None:
    sizes = (16, 8), (32, 16), (64, 32), (128, 64), (256, 12), (4096, 12)
    rows = {f"{n}, {r}, {r}, {r}, 2": ([n, r, r, r, 2], "float32") for n, r in sizes}
    table(setup, "Widths", rows | {f"48, 24, 6 × 10, 2 in {d}": (FIT, d) for d in ("float32", "float64")})


def options(setup: Setup) -> None:
    shape = [16, 8, 8, 8, 2]
    choices = {"equilibrium": torch.zeros(16), "constraint": torch.ones(1, 16), "parameter_size": 2}
    print(f"Widths {shape}, µs per step\n\n| Option | Eager torch | Muon, retraction |\n|---|---|---|")
    for name, value in choices.items():
        free, pinned = (
            problem(shape, "float32", "reconstruction", m, **{name: value}) for _, m in ARMS[1::-1]
        )
        baseline, ours = setup.microseconds(eager(*free), kernels("muon", *pinned))
        print(f"| {name} | {baseline:,.0f} | {ours:.1f} |")


def threads(setup: Setup) -> None:
    _, loss, samples = problem(PAPER, "float32", "RVP", "retraction")
    recipe = Recipe(steps=1) if setup.tiny else Recipe()
    members = [Member(ProjAE(PAPER, seed=seed), recipe, seed) for seed in range(4)]
    train = timed(
        lambda workers: train_ensemble(members, loss, samples, samples, Execution(workers=workers)),
        time.perf_counter,
    )
    one, two = np.median([[train(1), train(2)] for _ in range(1 if setup.tiny else 3)], axis=0)
    print(f"Four RVP runs, with validation: {one:.2f} s on one thread, {two:.2f} s on two, {one / two:.2f}×")


def compiled(setup: Setup) -> None:
    """At the tiny size the rival runs under `vmap` alone, since compiling it takes a minute."""
    print("µs per network and step of Adam on the reconstruction loss, in float32\n")
    print(
        "| Widths | Eager torch | vmap and compile | Its seconds to compile | Kernels | Lead |\n"
        + "|---" * 6
        + "|"
    )
    cases = [(PAPER, compiled_ensemble.by_broadcasting), ([64, 32, 32, 32, 2], torch.matmul)]
    members = 2 if setup.tiny else ENSEMBLE
    for shape, multiply in cases[: 1 if setup.tiny else None]:
        model, loss, samples = problem(shape, "float32", "reconstruction", "overparam")
        take = compiled_ensemble.training(model, samples.x, BATCH, members, multiply, not setup.tiny)
        seconds = timed(take, time.perf_counter)(1)
        ours = kernels("adam", *problem(shape, "float32", "reconstruction", "retraction"))
        alone, together, ours = setup.microseconds(eager(model, loss, samples), timed(take), ours)
        cells = f"{alone:,.0f} | {together / members:,.0f} | {seconds:.0f} | {ours:.1f}"
        print(f"| {str(shape)[1:-1]} | {cells} | {together / members / ours:.1f}× |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (losses, widths, options, threads, compiled)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--against", metavar="CHECKOUT")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1" and not args.tiny:  # NumPy reads it as it loads.
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if args.serve:
        Other.serve()
    else:
        setup = Setup(Other(args.against) if args.against else None, args.tiny)
        for name in args.parts:
            parts[name](setup)
            print()
