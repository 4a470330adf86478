"""Time Levenberg-Marquardt on the forecast error: one iteration on the wake model, and the three-state toy.

    python benchmarks/forecast_training.py

An iteration is the Jacobian's normal equations, their solution, and the trial forecasts.
"""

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

    print(f"One iteration on the wake model, {len(short.x)} trajectories of {short.steps} steps")
    for stride, name in ((5, "every fifth sample"), (1, "every sample")):
        fast, plain = milliseconds("kernel", stride, 20), milliseconds("torch", stride, 4)
        print(f"  {name:18}  kernels {fast:4.0f} ms, torch {plain:5.0f} ms: {plain / fast:.0f} times")


def toy():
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

    print("Three-state toy at order 2, trained on impulses of size 0.5 and 1; error on 100 test impulses")
    run, seconds = timed(pair)
    error = test_error(SteppedROM(run.model, system, 0.005))
    print(f"  linear pair  {error:.2e} after {len(run.history) - 1} iterations, {seconds:.1f} s")
    result, seconds = timed(lambda: biortho.reduce(training, 2, system=system, execution=Execution()))
    print(f"  reduce       {test_error(result.rom):.2e} by the {result.chosen.name}, {seconds:.1f} s")


if __name__ == "__main__":
    wake()
    toy()
