"""`reduce` against linear methods, on impulse responses of the Ginzburg-Landau equation."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from biortho.dynamics import GinzburgLandau, Trajectories, sample_gradients, simulate
from biortho.dynamics.vortex import DataSets
from biortho.experiments.reduce.report import OURS, Order, Timing, report
from biortho.experiments.study import Study
from biortho.reduction import reduce
from biortho.rom import Forecast, SteppedROM, balanced_truncation, cobras, pod

ORDERS = 4, 5, 6, 8
POINTS, DT, STEPS = 256, 0.5, 400
TRAINING, VALIDATION, TEST = 16, 8, 30
_BASELINE_STEP = DT / 8


def impulses(system: GinzburgLandau, counts: Sequence[int], steps: int, seed: int) -> list[Trajectories]:
    """Sets of so many impulses of random phase, with sizes from U(0, 1)."""
    random = np.random.default_rng(seed)
    sizes = (random.random(k) * np.exp(2j * np.pi * random.random(k)) for k in counts)
    return [system.impulse_responses(own, DT, steps) for own in sizes]


def impulse_data(seed: int) -> tuple[GinzburgLandau, DataSets]:
    system = GinzburgLandau(POINTS)
    return system, DataSets(*impulses(system, (TRAINING, VALIDATION, TEST), STEPS, seed))


def run(orders: Sequence[int], seed: int, study: Study, **budget: Any) -> None:
    """`budget` is the `effort` and `time_limit` of each reduction."""
    study.say(f"Simulating {TRAINING + VALIDATION + TEST} impulse responses of {2 * POINTS} states")
    system, (training, validation, test) = impulse_data(seed)
    substeps, truth = system.stable_substeps(DT), system.g(test.x)
    gradients = sample_gradients(system, training, STEPS // 4, 2, seed, substeps=substeps)
    baselines = {
        "POD": partial(pod, training.x),
        "CoBRAS": partial(cobras, training.x, gradients.gradient, weight=gradients.weight),
        "balanced truncation": partial(balanced_truncation, system.linearization()),
    }
    full_model = _timing(partial(simulate, system, dt=DT, steps=STEPS, substeps=substeps), test, repeats=1)

    found = []
    for order in orders:
        study.say(f"Order {order}")
        started = time.perf_counter()
        result = reduce(
            training,
            order,
            system=system,
            validation=validation,
            seed=seed,
            execution=study.execution,
            **budget,
        )
        seconds = time.perf_counter() - started
        roms = {name: SteppedROM(make(order), system, _BASELINE_STEP) for name, make in baselines.items()}
        forecasts = {
            name: rom.forecast(test.x[:, 0], DT, STEPS) for name, rom in (roms | {OURS: result.rom}).items()
        }
        found.append(
            Order(
                order=order,
                result=result,
                outputs={name: forecast.y for name, forecast in forecasts.items()},
                errors={name: forecast_error(forecast, truth) for name, forecast in forecasts.items()},
                blow_ups={name: int(forecast.blew_up.sum()) for name, forecast in forecasts.items()},
                seconds=seconds,
                timing=_timing(partial(result.rom.forecast, dt=DT, steps=STEPS), test, repeats=5),
            )
        )
        study.save_model(f"order-{order}", result.model)
    best = min(found, key=lambda order: order.result.chosen.validation_error)
    study.save_model("model", best.result.model)
    results = {
        "model_order": best.order,
        "full_model_seconds": full_model._asdict(),
        "orders": list(map(_record, found)),
    }
    study.finish(results, report(test, truth, found, full_model))


def forecast_error(forecast: Forecast, truth: Any) -> float:
    """The mean over trajectories of Σ‖y − ŷ‖² / Σ‖y‖²."""
    shares = (forecast.y - truth).square().sum((1, 2)) / truth.square().sum((1, 2))
    return math.inf if forecast.blew_up.any() else float(shares.mean())


def _timing(forecast: Callable[[Any], object], test: Trajectories, repeats: int) -> Timing:
    def seconds(starts: Any) -> float:
        started = time.perf_counter()
        forecast(starts)
        return time.perf_counter() - started

    return Timing(*(min(seconds(starts) for _ in range(repeats)) for starts in (test.x[0, 0], test.x[:, 0])))


def _record(order: Order) -> dict[str, Any]:
    return {
        "order": order.order,
        "test_errors": order.errors,
        "blow_ups": order.blow_ups,
        "chosen": order.result.chosen.name,
        "max_step": order.result.rom.max_step,
        "candidates": [asdict(candidate) for candidate in order.result.candidates],
        "seconds": order.seconds,
        "forecast_seconds": order.timing._asdict(),
    }
