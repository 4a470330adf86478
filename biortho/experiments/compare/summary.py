"""The tables and plots that every comparison has."""

import math
from collections.abc import Mapping
from statistics import median
from typing import Any

import numpy as np

from biortho.experiments.compare import verdict
from biortho.experiments.compare.protocol import Arms, Case, Outcome, best_optimizers
from biortho.experiments.report import COLORS, Report, new_figure
from biortho.models import ProjAE


def summarize(
    case: Case, outcomes: dict[str, Outcome], accuracy: float | None
) -> tuple[dict[str, Any], Report]:
    """`summarize_arms` for the outcomes of one optimizer."""
    optimizer = outcomes["retraction"].chosen.run.member.recipe.optimizer
    return summarize_arms(case, {optimizer: outcomes}, accuracy, {})


def summarize_arms(
    case: Case, arms: Arms, accuracy: float | None, refined: Mapping[str, ProjAE]
) -> tuple[dict[str, Any], Report]:
    """The figures for results.json, and the report.

    Args:
        accuracy: the validation loss to time.
        refined: each method's chosen model after refinement, if there was one.
    """
    named = {
        f"{method}, {verdict.OPTIMIZERS[name]}": outcome
        for name, arm in arms.items()
        for method, outcome in arm.items()
    }
    if accuracy is None:
        accuracy = 2 * max(median(e.run.validation_loss for e in o.tuned) for o in named.values())
    good = case.good_error(min(min(outcome.values("error")) for outcome in named.values()))
    optimizers = {
        name: {method: _figures(case, outcome, good, accuracy) for method, outcome in arm.items()}
        for name, arm in arms.items()
    }
    best = best_optimizers(arms)
    methods = {method: optimizers[name][method] | {"optimizer": name} for method, name in best.items()}
    for method, model in refined.items():
        methods[method] |= {"before_refinement": methods[method]["chosen"], "chosen": case.measure(model)}

    report = Report(case.title)
    report.text(
        "All networks train from the same starts, on the same batches, and both methods with the same recipe "
        "and the same search over learning rates. Validation data chooses rates and models. The tables "
        "give test errors."
    )
    _add_chosen(report, case, methods)
    columns = [figures for arm in optimizers.values() for figures in arm.values()]
    for name, outcome in named.items():
        if text := verdict.divergence(outcome):
            report.finding(f"{name}: {text}")
    report.finding(verdict.verdict(arms, case.measures["error"]))
    report.heading("In detail")
    _add_seeds(report, case, dict(zip(named, columns, strict=True)), good, accuracy)
    for sentence in verdict.contrasts(arms, case.measures["error"]):
        report.text(sentence)
    for name, outcome in named.items():
        if text := verdict.edge_of_search(outcome):
            report.text(f"{name}: {text}")
    report.heading("Training")
    _plot_training(report, named, accuracy)
    report.heading("The chosen models")
    case.describe(report, {method: arms[name][method].model for method, name in best.items()} | dict(refined))

    results = {
        "good_error": good,
        "accuracy": accuracy,
        "baseline": {"name": case.baseline[0], **case.baseline[1]},
        "methods": methods,
        "optimizers": optimizers,
        "gains": verdict.gains(arms),
        "runs": {method: [run for arm in arms.values() for run in arm[method].records()] for method in best},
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
        "seconds": median(entry.run.seconds for entry in outcome.tuned),
        "constraint_error": max(entry.run.constraint_error for entry in outcome.tuned),
    }


def _row(title: str, name: str, columns: list[dict[str, Any]]) -> list[Any]:
    values = [column.get(name) for column in columns]
    # Near one, the usual three digits would hide the difference.
    return [title, *(f"{v:.3f}" if name.startswith("ratio") and v and 0.1 < v < 10 else v for v in values)]


def _add_chosen(report: Report, case: Case, methods: dict[str, Any]) -> None:
    columns = {}
    for method, figures in methods.items():
        name = f"{method}, {verdict.OPTIMIZERS[figures['optimizer']]}"
        columns[name] = figures.get("before_refinement", figures["chosen"])
        if "before_refinement" in figures:
            columns[f"{method}, refined"] = figures["chosen"]
    columns[case.baseline[0]] = case.baseline[1]
    rows = [_row(title, name, list(columns.values())) for name, title in case.measures.items()]
    report.table("The model chosen on validation data", ["", *columns], rows)


def _add_seeds(report: Report, case: Case, arms: dict[str, Any], good: float, accuracy: float) -> None:
    columns = list(arms.values())
    report.table(
        "All seeds, at each one's best learning rate",
        ["", *arms],
        [
            _row("learning rate", "rate", columns),
            *(
                _row(f"median {title}", name, [column["median"] for column in columns])
                for name, title in case.measures.items()
            ),
            [f"good seeds (error ≤ {good:.3g})", *(f"{c['good_seeds']} of {c['seeds']}" for c in columns)],
            _row(f"median steps to a validation loss of {accuracy:.3g}", "steps_to_accuracy", columns),
            _row("median seconds to that loss", "seconds_to_accuracy", columns),
            _row("median seconds of a run", "seconds", columns),
            _row("largest ‖ΨᵀΦ − I‖", "constraint_error", columns),
        ],
        printed=False,
    )


def _plot_training(report: Report, outcomes: dict[str, Outcome], accuracy: float) -> None:
    figure, (by_steps, by_seconds, search) = new_figure(1, 3)
    nudges = np.linspace(0.94, 1.06, len(outcomes))
    for (name, outcome), color, nudge in zip(outcomes.items(), COLORS, nudges, strict=False):
        histories = [entry.run.history for entry in outcome.tuned]
        steps = max((history.steps for history in histories), key=len)
        # A run that diverged keeps its last readings.
        losses, seconds = (
            np.array([np.pad(getattr(h, part), (0, len(steps) - len(h.steps)), "edge") for h in histories])
            for part in ("losses", "seconds")
        )
        for panel, x in ((by_steps, steps), (by_seconds, np.median(seconds, axis=0))):
            panel.plot(x, np.median(losses, axis=0), color=color, label=name)
            panel.fill_between(x, losses.min(0), losses.max(0), color=color, alpha=0.12, linewidth=0)

        scores = {rate * nudge: [entry.score for entry in group] for rate, group in outcome.by_rate().items()}
        for rate, values in scores.items():
            search.plot([rate] * len(values), values, ".", color=color, alpha=0.4)
        search.plot(list(scores), [*map(median, scores.values())], "o-", color=color)

    lowest = min(entry.run.validation_loss for outcome in outcomes.values() for entry in outcome.tuned)
    for panel, label in ((by_steps, "step"), (by_seconds, "seconds")):
        panel.axhline(accuracy, color="black", linestyle=":", linewidth=1, label="the timed loss")
        panel.set(xlabel=label, ylabel="validation loss", yscale="log")
        if 0 < 1e3 * accuracy < panel.get_ylim()[1]:
            # A random start's loss is ten decades above the last.
            panel.set_ylim(lowest / 1.5 or None, 1e3 * accuracy)
    by_seconds.legend(fontsize="small")
    search.set(xlabel="learning rate", ylabel="validation error")
    finite = [e.score for outcome in outcomes.values() for e in outcome.entries if 0 < e.score < math.inf]
    if finite:
        # A few failed seeds must not flatten the differences between the others.
        ceiling = min(1.3 * max(finite), 10 * median(finite))
        search.set(xscale="log", yscale="log", ylim=(min(finite) / 1.1, ceiling))
    report.figure(
        figure,
        "Left and middle: the median seed at each one's best rate, in a band from the best to the worst. "
        "Right: every run, and each rate's median. A rate that was dropped early has fewer seeds. "
        "Seeds that failed lie above the frame.",
    )
