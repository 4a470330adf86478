"""The step of evenly spaced times, and the samples that stand at given times."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from biortho.data.clock import DAY, Clock
from biortho.errors import InputError

_JITTER = 0.01  # Of a step: gaps that differ by less are equal.
_SAME_STEP = 1e-4  # Between trajectories, whose mean steps are known far better than single gaps.
_MONTH_JITTER = 0.12  # In months. The first working day of one may be its fourth day.
_SHORTEST_MONTH = 27 * DAY
_DIGITS = 12  # Times with more digits than this were not rounded in print.


def even_step(runs: Sequence[np.ndarray], clock: Clock, name: str = "trajectory") -> tuple[float, Clock]:
    """The common step of the trajectories' times, and the clock on which it is even.

    Times that were rounded in print count as even, and so do the calendar's months and years.

    Args:
        runs: the times of each trajectory, at least two.
        clock: what they mean.
        name: what messages call a trajectory.

    Raises:
        InputError: if the times do not rise, are uneven, or differ in step.

    Example:
        >>> even_step([np.array([0.0, 31, 60, 91])], Clock.parse("days since 2000-01-01"))[1].unit
        'months'
    """
    for index, times in enumerate(runs):
        if not (gaps := np.diff(times)).min() > 0:
            raise InputError(
                f"The times of {name} {index} must increase, but sample {gaps.argmin() + 1} is not later."
            )
    step = _exact_step(runs)
    if step is not None and all(np.ptp(np.diff(times)) <= 1e-9 * step for times in runs):
        return step, clock
    if months := _step_in_months(runs, clock):
        # Years are nearly even in the data's own unit, so their step is given in it.
        return step or months, replace(_in_months(runs[0], clock), scale=months / (step or months))
    if step := step or _rounded_step(runs, clock):
        return step, clock
    raise _uneven(runs, clock, name)


def contradicts(dt: float, step: float, tolerance: float = 1e-3) -> bool:
    """Whether `dt` is another step than this one. Rounded times give their step to about three digits."""
    return abs(dt - step) > tolerance * step


def usual_step(times: np.ndarray) -> float | None:
    """The median gap between times in any order, or None for a single time."""
    return float(np.median(np.diff(np.sort(times)))) if len(times) > 1 else None


def stepping_clock(times: np.ndarray, clock: Clock, steps: Clock) -> Clock:
    """The clock that counts from the origin of these times, in the unit of `steps`, such as a ROM's."""
    if steps.unit in ("months", "years") and clock.origin is not None and clock.unit != steps.unit:
        clock = _in_months(times, clock)
    return replace(clock, unit=steps.unit or clock.unit, scale=steps.scale)


def samples_at(wanted: np.ndarray, times: np.ndarray, clock: Clock | None = None) -> np.ndarray:
    """The index in `times` of each of the rising times `wanted`, up to the rounding of printed numbers.

    Raises:
        InputError: naming the first time that has no sample, or a time that has two, in words of `clock`.
    """
    clock, order = clock or Clock(), np.argsort(times, kind="stable")
    times = times[order]
    tolerance = _tolerance(wanted, times)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    misses = np.abs(times[nearest] - wanted) > tolerance
    # A step that is known to a few digits drifts from the samples' own, though each gap agrees.
    following = np.arange(nearest[0], min(nearest[0] + len(wanted), len(times)))
    if misses.any() and not misses[0] and len(following) == len(wanted):
        nearest = following
        misses &= np.r_[False, np.cumsum(np.abs(np.diff(times[following] - wanted)) > tolerance) > 0]
    if misses.any():
        raise InputError(
            f"There is no sample at {clock.label(wanted[misses][0])}. Times from {clock.label(wanted[0])} to "
            f"{clock.label(wanted[-1])} are needed, and the {len(times):,} samples reach from "
            f"{clock.label(times[0])} to {clock.label(times[-1])}."
        )
    if len(twice := np.intersect1d(times[1:][np.diff(times) == 0], times[nearest])):
        raise InputError(f"There are several samples at {clock.label(twice[0])}.")
    return order[nearest]


def _tolerance(wanted: np.ndarray, times: np.ndarray) -> float:
    """How far two spellings of one time may be apart. Rounding shows as small differences among gaps."""
    steps, scatter = [], 0.0
    for gaps in (np.diff(wanted), np.diff(times)):
        if len(gaps):
            steps.append(float(np.median(gaps)))
            differences = np.abs(gaps - steps[-1])
            scatter = max(scatter, differences[differences < 0.4 * steps[-1]].max(initial=0))
    return _JITTER * min(steps, default=0) + min(scatter, 0.4 * min(steps, default=0))


def _mean_gap(times: np.ndarray) -> float:
    return float(times[-1] - times[0]) / (len(times) - 1)


def _exact_step(runs: Sequence[np.ndarray]) -> float | None:
    step = _mean_gap(runs[0])
    is_even = all(np.abs(np.diff(times) - _mean_gap(times)).max() <= _JITTER * step for times in runs)
    return (
        step if is_even and all(abs(_mean_gap(times) - step) <= _SAME_STEP * step for times in runs) else None
    )


def _rounded_step(runs: Sequence[np.ndarray], clock: Clock) -> float | None:
    """The slope of the least-squares lines through the times, if rounding explains all that they miss."""
    counts = [np.arange(len(times)) - (len(times) - 1) / 2 for times in runs]
    offsets = [times - times.mean() for times in runs]
    count, offset = np.concatenate(counts), np.concatenate(offsets)
    step = float(count @ offset / (count @ count))
    # On a coarser scale, a missing sample would pass for rounding.
    resolution = max(size for size in _resolutions(np.concatenate(runs), clock) if size < step / 2)
    allowed = _JITTER * step + 0.75 * resolution  # Half is the rounding, and the line is off by a little.
    return step if (np.abs(offset - step * count) <= allowed).all() else None


def _resolutions(times: np.ndarray, clock: Clock) -> Iterator[float]:
    """The spacing of numbers in each form that these times may have been stored in."""
    yield 0.0
    if np.array_equal(times, times.astype(np.float32)):
        yield float(np.spacing(np.float32(np.abs(times).max())))
    if clock.origin is not None and clock.unit == "seconds" and not (times % 60).any():
        yield 60.0
        if getattr(clock.origin, "tzinfo", None):
            yield 7200.0  # Summer time moves a date by up to an hour from the mean.
    numbers = np.abs(times[times != 0])
    sizes = 10.0 ** np.floor(np.log10(numbers))
    # A fixed number of decimals, or at least three significant digits.
    for places, fewest in ((np.ones(1), 0), (sizes, 2)):
        for digits in range(fewest, _DIGITS):
            scaled = numbers / places * 10.0**digits
            if np.allclose(scaled, scaled.round(), rtol=1e-14, atol=0):
                yield places.max() / 10.0**digits
                break


def _in_months(times: np.ndarray, clock: Clock) -> Clock:
    """Months from one of the first dates. A single date may hide that it means a month's end or middle."""
    choices = [Clock("months", date, clock.calendar) for date in clock.dates(times[:3])]
    return min(choices, key=lambda months: _fraction(months.convert(times, clock)))


def _fraction(months: np.ndarray) -> float:
    return float(np.abs(months - months.round()).max())


def _step_in_months(runs: Sequence[np.ndarray], clock: Clock) -> float | None:
    if clock.origin is None or Clock("seconds").duration(_mean_gap(runs[0]), clock) < _SHORTEST_MONTH:
        return None
    months = [_in_months(times, clock).convert(times, clock) for times in runs]
    steps = np.unique(np.concatenate([np.diff(own.round()) for own in months]))
    return float(steps[0]) if len(steps) == 1 and max(map(_fraction, months)) <= _MONTH_JITTER else None


def _uneven(runs: Sequence[np.ndarray], clock: Clock, name: str) -> InputError:
    for index, times in enumerate(runs):
        if not (_exact_step([times]) or _rounded_step([times], clock) or _step_in_months([times], clock)):
            gaps = np.diff(times)
            worst = np.abs(gaps - np.median(gaps)).argmax()
            return InputError(
                f"The times of {name} {index} are uneven: the step after {clock.label(times[worst])} is "
                f"{clock.span_label(gaps[worst])}, and the usual one is {clock.span_label(np.median(gaps))}. "
                "Interpolate the samples to evenly spaced times."
            )
    steps = np.array([_mean_gap(times) for times in runs])
    index = np.abs(steps - steps[0]).argmax()
    return InputError(
        f"The time steps are unequal: {name} {index} has {clock.span_label(steps[index])}, "
        f"but {name} 0 has {clock.span_label(steps[0])}."
    )
