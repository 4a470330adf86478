"""The tables and findings of `reproduce table`."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np

from biortho.experiments.report import Report
from biortho.experiments.reproduce.evaluation import CellResult
from biortho.experiments.reproduce.findings import TOLERANCES, disagreements, findings
from biortho.experiments.reproduce.protocol import LOSSES, MODELS, ROMS, Cell, Protocol
from biortho.experiments.text import format_cell
from biortho.experiments.vortex_metrics import GOOD_ERROR

Outcomes = Mapping[Cell, CellResult]


def number(value: float) -> str:
    return "∞" if math.isinf(value) else format_cell(float(value))


def table_report(protocol: Protocol, outcomes: Outcomes, oracle: float, late_oracle: float) -> Report:
    report = Report("The vortex-shedding table of Otto, Macchio and Rowley (2023)")
    report.text(protocol.describe())
    report.text(
        "Each ROM takes the seed that forecasts the validation data best. Errors are mean squares on "
        "1,000 test trajectories, and ∞ means that at least one of them blew up. Columns marked 'quoted' are "
        "the paper's own values; its ProjAE is over-parametrized."
    )
    report.finding(
        f"The oracle, the true system started on the slow manifold straight above or below x(0), has a "
        f"prediction error of {number(oracle)}, and of {number(late_oracle)} for t ≥ 1."
    )
    for data in dict.fromkeys(cell.data for cell in outcomes):
        _add_errors(report, data, outcomes, oracle)
    _add_seeds(report, outcomes)
    if claims := findings(outcomes, oracle):
        rows = [(claim.claim, number(claim.measured), claim.holds) for claim in claims]
        report.table("The paper's findings, with the encoder ROM", ("Claim", "Measured", "Holds"), rows)
    _add_disagreements(report, outcomes)
    return report


def _add_errors(report: Report, data: str, outcomes: Outcomes, oracle: float) -> None:
    rows = []
    for rom, model, loss in product(ROMS, MODELS, LOSSES):
        if (cell := Cell(data, loss, model)) in outcomes:
            ours, quoted = outcomes[cell].chosen[rom], cell.quoted(rom)
            values = (ours.manifold, quoted.manifold, ours.prediction, quoted.prediction)
            extras = (ours.prediction / oracle, ours.late)
            lost = f"{ours.blown_up} (others: {number(ours.surviving)})" if ours.blown_up else "0"
            rows.append((MODELS[model], rom, LOSSES[loss], *map(number, values + extras), lost))
    header = (
        "Model",
        "ROM",
        "Loss",
        "Manifold",
        "quoted",
        "Prediction",
        "quoted",
        "/ oracle",
        "t ≥ 1",
        "Blow-ups",
    )
    report.table(f"Errors of the chosen models, {data} data", header, rows)


def _add_seeds(report: Report, outcomes: Outcomes) -> None:
    rows = []
    for cell, outcome in outcomes.items():
        errors = np.array([seed.prediction for seed in outcome.seeds])
        # No interpolation, which would make NaN of ∞.
        quartiles = np.quantile(errors, (0.25, 0.5, 0.75), method="inverted_cdf")
        late = np.quantile([seed.late for seed in outcome.seeds], 0.5, method="inverted_cdf")
        good = int((errors <= GOOD_ERROR).sum())
        diverged = sum(seed.failure is not None for seed in outcome.seeds)
        counts = (f"{good} of {len(errors)}", int(np.isinf(errors).sum()), diverged)
        rows.append((cell.label, *map(number, (*quartiles, late)), *counts))
    header = (
        "Cell",
        "25%",
        "Median",
        "75%",
        "Median, t ≥ 1",
        f"At most {GOOD_ERROR}",
        "Blow up",
        "Training diverged",
    )
    report.table("Prediction error of the encoder ROM over all seeds", header, rows)


def _add_disagreements(report: Report, outcomes: Outcomes) -> None:
    found = disagreements(outcomes)
    rule = ", ".join(f"a factor of {factor:g} in {error} error" for error, factor in TOLERANCES.items())
    entries = len({(entry.cell, entry.rom) for entry in found})
    report.finding(
        f"{entries} of {len(ROMS) * len(outcomes)} entries differ from the paper's by more than {rule}."
    )
    if not found:
        return
    rows = [
        (
            f"{entry.cell.label}, {entry.rom} ROM",
            entry.error,
            number(entry.ours),
            number(entry.quoted),
            f"{entry.seeds_below} / {entry.seeds_near} / {entry.seeds_above}",
        )
        for entry in found
    ]
    header = ("Entry", "Error", "Ours", "quoted", "Seeds below / near / above")
    report.table("Entries that disagree with the paper", header, rows)
    report.text(
        "The last column counts the cell's seeds against the quoted value, within the same factors and with "
        "prediction errors on validation data. Where some are near it, the paper's result does occur here, "
        "and the disagreement lies in which seed was the best."
    )
