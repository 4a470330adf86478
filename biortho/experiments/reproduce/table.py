"""The paper's table: data sets × losses × models × ROMs on the vortex-shedding system."""

import time
from collections.abc import Sequence

from biortho.dynamics import vortex_data
from biortho.experiments.reproduce.evaluation import SYSTEM, run_cell
from biortho.experiments.reproduce.findings import disagreements, findings
from biortho.experiments.reproduce.protocol import ROMS, Cell, Protocol
from biortho.experiments.reproduce.table_figures import add_figures
from biortho.experiments.reproduce.table_report import number, table_report
from biortho.experiments.study import Study
from biortho.experiments.vortex_metrics import LATE, oracle_forecast, prediction_error


def run(study: Study, cells: Sequence[Cell], protocol: Protocol) -> None:
    cpu_at_start = time.process_time()
    study.say(protocol.describe())
    data = {name: vortex_data(name, protocol.seed) for name in {cell.data for cell in cells}}
    test = data[cells[0].data].test
    oracle = oracle_forecast(SYSTEM, test)
    floor, late_floor = prediction_error(oracle, test), prediction_error(oracle, test, after=LATE)

    outcomes, models = {}, {}
    for index, cell in enumerate(cells, start=1):
        outcomes[cell], models[cell] = run_cell(cell, data[cell.data], protocol, study.execution)
        for rom, model in models[cell].items():
            study.save_model("-".join([*cell, rom]), model)
        errors = (f"{rom} ROM {number(choice.prediction)}" for rom, choice in outcomes[cell].chosen.items())
        study.say(f"Cell {index} of {len(cells)} ({cell.label}): {', '.join(errors)}")

    report = table_report(protocol, outcomes, floor, late_floor)
    add_figures(report, models, test)
    results = {
        "protocol": protocol.describe(),
        "cpu_seconds": time.process_time() - cpu_at_start,
        "oracle": {"prediction": floor, "late": late_floor},
        "cells": [
            {**cell._asdict(), **vars(outcome), "quoted": {rom: cell.quoted(rom)._asdict() for rom in ROMS}}
            for cell, outcome in outcomes.items()
        ],
        "findings": findings(outcomes, floor),
        "disagreements": disagreements(outcomes),
    }
    study.finish(results, report)
