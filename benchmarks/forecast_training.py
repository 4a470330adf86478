"""Time Levenberg-Marquardt on the forecast error: one iteration on the wake model, and the three-state toy.

    python benchmarks/forecast_training.py

An iteration is the Jacobian's normal equations, their solution, and the trial forecasts.
"""

import argparse
import statistics
import time
from itertools import pairwise

import torch

import biortho
from biortho.dynamics import ThreeStateToy, Trajectories, VortexShedding, sample_gradients, vortex_data
from biortho.models import ProjAE, RVPLoss
from biortho.reduction import ForecastError, refine
from biortho.rom import SteppedROM, cobras
from biortho.training import Execution, Recipe, train


def timed(work):
    """The result, and the seconds of a second run, when all is compiled."""
    work()
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def wake():
    system, data = VortexShedding(), vortex_data()
    loss, recipe = RVPLoss(system), Recipe(steps=30_000, batch_size=128)
    model = train(ProjAE([3, 3, 3, 3, 3, 2], seed=0), loss, *map(loss.samples, data[:2]), recipe).model
    short = Trajectories(data.training.t[:101], data.training.x[:, :101])

    def milliseconds(backend, stride, iterations):
        weights = 1.0 * (torch.arange(101) % stride == 0)
        error = ForecastError(system, short, time_weights=weights, execution=Execution(backend=backend))
        stamps = []

        def stamp(model):
            stamps.append(time.perf_counter())
            return error(model)

        refine(model, error, stamp, iterations=iterations, tolerance=0)
        return 1e3 * statistics.median(b - a for a, b in pairwise(stamps[1:]))

    print(f"| One iteration, {len(short.x)} runs of {short.steps} steps | Kernels | torch |\n|---|---|---|")
    for stride, name in ((5, "every fifth sample"), (1, "every sample")):
        fast, plain = milliseconds("kernel", stride, 20), milliseconds("torch", stride, 4)
        print(f"| {name} | {fast:.0f} ms | {plain:.0f} ms |")


def toy(effort):
    system = ThreeStateToy()
    training = system.impulse_responses([0.5, 1.0])
    test = system.impulse_responses(torch.rand(100, generator=torch.Generator().manual_seed(0)))
    truth = system.g(test.x)

    def test_error(rom):
        y = rom.forecast(test.x[:, 0], test.dt, test.steps).y
        return float(((y - truth).square().sum((1, 2)) / truth.square().sum((1, 2))).mean())

    def pair():
        samples = sample_gradients(system, training, horizon=2, substeps=16)
        start = cobras(training.x, samples.gradient, 2, samples.weight)
        return refine(start, ForecastError(system, training, substeps=32), iterations=20)

    print("\n| Three-state toy at order 2 | Error on 100 test impulses | Seconds |\n|---|---|---|")
    run, seconds = timed(pair)
    error = test_error(SteppedROM(run.model, system, 0.005))
    print(f"| `refine` on a linear pair | {error:.2e} | {seconds:.1f} |")
    result, seconds = timed(
        lambda: biortho.reduce(training, 2, system=system, effort=effort, execution=Execution())
    )
    print(f"| `reduce`: {result.chosen.name} | {test_error(result.rom):.2e} | {seconds:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiny", action="store_true", help="only the toy, at quick effort")
    tiny = parser.parse_args().tiny
    if not tiny:
        wake()
    toy("quick" if tiny else "full")
