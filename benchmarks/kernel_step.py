"""Time per network and training step: the kernels against eager torch.

    python benchmarks/kernel_step.py [losses] [threads] [widths]

The baseline is Algorithm 1 of the paper: one over-parametrized network, with Π, the β regularizer and
torch's Adam. The kernels' time includes drawing the batches and clipping; the baseline does not clip.
"""

import copy
import sys
import time
from collections.abc import Callable

import torch

from biortho.dynamics import VortexShedding, vortex_data
from biortho.models import GAPLoss, ProjAE, ReconstructionLoss, RVPLoss, Samples, overparam_penalty
from biortho.models.losses import Loss
from biortho.training import Execution, Member, Recipe, train_ensemble
from biortho.training.engines.choice import choose_engine
from biortho.training.ensemble import make_problem
from biortho.training.schedule import Schedule

PAPER_WIDTHS = [3, 3, 3, 3, 3, 2]
RECIPE = Recipe(rate=1e-3, batch_size=400, schedule="constant", warmup=0)
ROUNDS = 7

Stepper = Callable[[int], None]


def eager(model: ProjAE, loss: Loss, samples: Samples) -> Stepper:
    optimizer = torch.optim.Adam(model.parameters(), lr=RECIPE.rate)
    samples = samples.to(model.dtype)

    def take(steps: int) -> None:
        for _ in range(steps):
            batch = samples[torch.randint(len(samples), (RECIPE.batch_size,))]
            optimizer.zero_grad()
            (loss(model, batch) + RECIPE.beta * overparam_penalty(model)).backward()
            optimizer.step()

    return take


def trainer(model: ProjAE, loss: Loss, samples: Samples, backend: str = "kernel") -> Stepper:
    execution = Execution(backend=backend)
    problem = make_problem([Member(model)], loss, samples, samples, execution)
    engine = choose_engine(model, problem, RECIPE, execution)(copy.deepcopy(model), problem, RECIPE)
    schedule, done = Schedule(RECIPE, problem.training, seed=0), 0

    def take(steps: int) -> None:
        nonlocal done
        engine.advance(schedule.plan(done, done + steps))
        done += steps

    return take


def microseconds(*steppers: Stepper) -> list[float]:
    """The median time of a step of each. They take turns, so that they meet the same load."""

    def timed(take: Stepper, steps: int) -> float:
        start = time.perf_counter()
        take(steps)
        return (time.perf_counter() - start) / steps

    for take in steppers:
        take(2)
    lengths = [max(2, round(0.15 / timed(take, 8))) for take in steppers]
    rounds = [[timed(*job) for job in zip(steppers, lengths, strict=True)] for _ in range(ROUNDS)]
    return (1e6 * torch.tensor(rounds).median(dim=0).values).tolist()


def both_methods(widths: list[int], loss: Loss, samples: Samples) -> str:
    free, on_manifold = (ProjAE(widths, method, seed=0) for method in ("overparam", "retraction"))
    steppers = trainer(free, loss, samples), trainer(on_manifold, loss, samples), eager(free, loss, samples)
    *kernels, baseline = microseconds(*steppers)
    return f"{baseline:,.0f} µs | " + " | ".join(f"{t:,.1f} µs, {baseline / t:.3g}×" for t in kernels)


def losses() -> None:
    system, data = VortexShedding(), vortex_data().training
    print("| Loss | Eager torch | Kernel, overparam | Kernel, retraction |\n|---|---|---|---|")
    for name, loss in (
        ("reconstruction", ReconstructionLoss()),
        ("GAP", GAPLoss(system)),
        ("RVP", RVPLoss(system)),
    ):
        print(f"| {name} | {both_methods(PAPER_WIDTHS, loss, loss.samples(data))} |")


def threads() -> None:
    data, loss = vortex_data(), RVPLoss(VortexShedding())
    training, validation = loss.samples(data.training), loss.samples(data.validation)
    members = [Member(ProjAE(PAPER_WIDTHS, seed=seed), Recipe(), seed) for seed in range(4)]

    def seconds(workers: int) -> float:
        start = time.perf_counter()
        train_ensemble(members, loss, training, validation, Execution(workers=workers))
        return time.perf_counter() - start

    one, two = torch.tensor([[seconds(1), seconds(2)] for _ in range(3)]).median(dim=0).values.tolist()
    print(f"Four RVP runs, with validation: {one:.2f} s on one thread, {two:.2f} s on two, {one / two:.2f}×")


def widths() -> None:
    print("| Widths | Eager torch | Kernel, overparam | Kernel, retraction |\n|---|---|---|---|")
    for n, r in ((8, 4), (16, 8), (32, 16), (64, 32), (128, 64), (256, 12), (1024, 12), (4096, 12)):
        samples = Samples(torch.randn(4000, n) / n**0.5)
        print(f"| {n}, {r}, {r}, {r}, 2 | {both_methods([n, r, r, r, 2], ReconstructionLoss(), samples)} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    parts = {part.__name__: part for part in (losses, threads, widths)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
