"""`latent="auto"`: the least order whose forecasts meet a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real

from biortho.errors import InputError
from biortho.reduction.result import Reduction
from biortho.reduction.task import Task

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 30)
TOLERANCE = 0.05
_AS_GOOD = 1.2  # If no order meets the tolerance, the least within this factor of the best is taken.


def least_order(task: Task, reduce: Callable[[Task], Reduction], tolerance: float | None) -> Reduction:
    """Quick searches climb until one meets the tolerance. Full ones then descend for as long as they do."""
    tolerance = TOLERANCE if tolerance is None else tolerance
    if not isinstance(tolerance, Real) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a relative error between 0 and 1, got {tolerance!r}.")
    budget, results, refusals = task.budget, {}, []

    def error(order: int) -> float:
        return results[order].relative_error if order in results else math.inf

    def meets(order: int) -> bool:
        """Search at this order, and keep the result if it is the best one there."""
        budget.announce(f"Order {order}")
        try:
            result = reduce(replace(task, latent=order))
        except InputError as refusal:  # The data may have too few directions for it, or no stable model.
            refusals.append(refusal)
        except KeyboardInterrupt:
            if not results:
                raise
            budget.interrupted = True
        else:
            if order not in results or result.relative_error <= error(order):
                results[order] = result
        return error(order) <= tolerance

    def choice() -> int:
        bar = min(map(error, results))
        return min(
            order for order in results if error(order) <= (tolerance if bar <= tolerance else _AS_GOOD * bar)
        )

    with budget.quickly():
        for order in ORDERS:
            if (results and budget.expired()) or meets(order):
                break
    if not results:
        raise refusals[0]
    for order in () if budget.quick else ORDERS[ORDERS.index(choice()) :: -1]:
        if budget.expired() or not meets(order):
            break

    order, errors = choice(), {order: error(order) for order in sorted(results)}
    listed = ", ".join(f"{order}: {value:.2g}" for order, value in errors.items())
    outcome = "is the least that meets" if errors[order] <= tolerance else "is about the best, but misses"
    note = f"Order {order} {outcome} the tolerance of {tolerance:g}. The relative errors by order: {listed}."
    notes = dict.fromkeys((*results[order].notes, note, *budget.notes))
    return replace(results[order], notes=tuple(notes), orders=errors)
