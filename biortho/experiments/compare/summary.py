"""The tables, verdict and plots that every comparison has."""

import math
from statistics import median
from typing import Any

import numpy as np
from scipy.stats import binomtest

from biortho.experiments.compare.protocol import Case, Outcome
from biortho.experiments.report import COLORS, Report, new_figure


def summarize(
    case: Case, outcomes: dict[str, Outcome], accuracy: float | None
) -> tuple[dict[str, Any], Report]:
    """The figures for results.json, and the report. `accuracy` is the validation loss to time."""
    if accuracy is None:
        accuracy = 2 * max(median(e.run.validation_loss for e in o.tuned) for o in outcomes.values())
    good = case.good_error(min(min(outcome.values("error")) for outcome in outcomes.values()))
    methods = {method: _figures(case, outcome, good, accuracy) for method, outcome in outcomes.items()}

    report = Report(case.title)
    report.text(
        "Both methods train from the same starts, on the same batches, with the same recipe, at the same "
        "learning rates. Rates and models are chosen on validation data. The tables give test errors."
    )
    _add_tables(report, case, methods, good, accuracy)
    report.finding(_verdict(case, outcomes))
    for method, outcome in outcomes.items():
        for text in _warnings(outcome):
            report.finding(f"{method}: {text}")
    report.heading("Training")
    _plot_training(report, outcomes, accuracy)
    report.heading("The chosen models")
    case.describe(report, {method: outcome.model for method, outcome in outcomes.items()})

    results = {
        "good_error": good,
        "accuracy": accuracy,
        "baseline": {"name": case.baseline[0], **case.baseline[1]},
        "methods": methods,
        "runs": {method: outcome.records() for method, outcome in outcomes.items()},
    }
    return results, report


def _figures(case: Case, outcome: Outcome, good: float, accuracy: float) -> dict[str, Any]:
    steps, seconds = outcome.time_to(accuracy)
    return {
        "chosen": outcome.figures,
        "rate": outcome.rate,
        "median": {name: median(outcome.values(name)) for name in case.measures},
        "seeds": len(outcome.tuned),
        "good_seeds": sum(error <= good and math.isfinite(error) for error in outcome.values("error")),
        "steps_to_accuracy": steps,
        "seconds_to_accuracy": seconds,
        "constraint_error": max(entry.run.constraint_error for entry in outcome.tuned),
    }


def _add_tables(report: Report, case: Case, methods: dict[str, Any], good: float, accuracy: float) -> None:
    def row(title: str, name: str, part: str | None = None) -> list[Any]:
        values = [(figures[part] if part else figures)[name] for figures in methods.values()]
        # Near one, the usual three digits would hide the difference.
        return [title, *(f"{v:.3f}" if name.startswith("ratio") and 0.1 < v < 10 else v for v in values)]

    baseline, baseline_figures = case.baseline
    chosen = [
        [*row(title, name, "chosen"), baseline_figures.get(name)] for name, title in case.measures.items()
    ]
    report.table("The model chosen on validation data", ["", *methods, baseline], chosen)
    report.table(
        "All seeds, at each method's best learning rate",
        ["", *methods],
        [
            row("learning rate", "rate"),
            *(row(f"median {title}", name, "median") for name, title in case.measures.items()),
            [
                f"good seeds (error ≤ {good:.3g})",
                *(f"{m['good_seeds']} of {m['seeds']}" for m in methods.values()),
            ],
            row(f"median steps to a validation loss of {accuracy:.3g}", "steps_to_accuracy"),
            row("median seconds to that loss", "seconds_to_accuracy"),
            row("largest ‖ΨᵀΦ − I‖", "constraint_error"),
        ],
    )


def _verdict(case: Case, outcomes: dict[str, Outcome]) -> str:
    ours, theirs = (outcomes[method].values("error") for method in ("retraction", "overparam"))
    if math.isinf(min(median(ours), median(theirs))):
        return (
            "There is no verdict: in both methods, half of the seeds or more diverged or blew up. "
            "Try more --steps, or other --rates."
        )
    wins = sum(a < b for a, b in zip(ours, theirs, strict=True))
    losses = sum(a > b for a, b in zip(ours, theirs, strict=True))
    if not wins + losses:
        return "The two methods cannot be told apart: every seed has the same error in both."
    leader = "Retraction" if median(ours) <= median(theirs) else "Over-parametrization"
    chance = binomtest(wins, wins + losses).pvalue
    return (
        f"{leader} has the lower median {case.measures['error']}: "
        f"{min(median(ours), median(theirs)):.4g} against {max(median(ours), median(theirs)):.4g}. "
        f"Retraction is ahead from {wins} of {len(ours)} starts (sign test: p = {chance:.2g}"
        f"{', so more seeds could turn this' if chance > 0.05 else ''})."
    )


def _warnings(outcome: Outcome) -> list[str]:
    texts, rates = [], list(outcome.by_rate())
    if failed := [entry for entry in outcome.entries if entry.run.failure]:
        at = ", ".join(f"{rate:g}" for rate in sorted({entry.rate for entry in failed}))
        texts.append(f"{len(failed)} of {len(outcome.entries)} runs diverged (learning rate {at}).")
    if len(rates) > 1 and outcome.rate in (rates[0], rates[-1]):
        texts.append(
            f"its best rate, {outcome.rate:g}, lies at the edge of the search; --rates can widen that."
        )
    return texts


def _plot_training(report: Report, outcomes: dict[str, Outcome], accuracy: float) -> None:
    figure, (curves, search) = new_figure(1, 2)
    for (method, outcome), color, nudge in zip(outcomes.items(), COLORS, (0.96, 1.04), strict=False):
        histories = [entry.run.history for entry in outcome.tuned]
        steps = max((history.steps for history in histories), key=len)
        # A run that diverged keeps its last loss.
        losses = np.array([np.pad(h.losses, (0, len(steps) - len(h.losses)), "edge") for h in histories])
        curves.plot(steps, np.median(losses, axis=0), color=color, label=f"{method}, rate {outcome.rate:g}")
        curves.fill_between(steps, losses.min(0), losses.max(0), color=color, alpha=0.15, linewidth=0)

        scores = {rate: [entry.score for entry in group] for rate, group in outcome.by_rate().items()}
        for rate, values in scores.items():
            search.plot([rate * nudge] * len(values), values, ".", color=color, alpha=0.45)
        search.plot(
            [rate * nudge for rate in scores],
            [*map(median, scores.values())],
            "o-",
            color=color,
            label=method,
        )
    curves.axhline(accuracy, color="black", linestyle=":", linewidth=1, label="the timed accuracy")
    curves.set(xlabel="step", ylabel="validation loss", yscale="log")
    if 0 < 1e3 * accuracy < curves.get_ylim()[1]:
        # A random start's loss is ten decades above the last.
        lowest = min(entry.run.validation_loss for outcome in outcomes.values() for entry in outcome.tuned)
        curves.set_ylim(lowest / 1.5 or None, 1e3 * accuracy)
    search.set(xlabel="learning rate", ylabel="validation error")
    finite = [e.score for outcome in outcomes.values() for e in outcome.entries if 0 < e.score < math.inf]
    if finite:
        # A few failed seeds must not flatten the differences between the others.
        ceiling = min(1.3 * max(finite), 10 * median(finite))
        search.set(xscale="log", yscale="log", ylim=(min(finite) / 1.1, ceiling))
        rates = list(next(iter(outcomes.values())).by_rate())
        search.set_xticks(rates, [f"{rate:g}" for rate in rates])
        search.set_xticks([], minor=True)
    curves.legend()
    search.legend()
    report.figure(
        figure,
        "Left: the median seed at each method's best rate, in a band from the best seed to the worst. "
        "Right: every seed at every rate, and the medians. Seeds that failed lie above the frame.",
    )
