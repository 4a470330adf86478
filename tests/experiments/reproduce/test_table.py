import json
from math import inf

import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.dynamics import VortexShedding, vortex_data
from biortho.experiments.reproduce import table
from biortho.experiments.reproduce.evaluation import CellResult, SeedErrors, SelectedErrors, best_seed
from biortho.experiments.reproduce.findings import disagreements, findings
from biortho.experiments.reproduce.protocol import Cell, Protocol
from biortho.experiments.reproduce.table_report import table_report
from biortho.experiments.vortex_metrics import prediction_error
from biortho.models import Samples
from biortho.rom import EncoderROM
from biortho.training import Recipe
from biortho.training.engines import kernel_engine


def reproduce(folder, options):
    return main(["reproduce", "table", "--data", "coarse", "--out", str(folder), "--quiet", *options.split()])


def cells_in(folder):
    return json.loads((folder / "results.json").read_text())["cells"]


def seed(validation, loss=1.0, test=1.0):
    return SeedErrors(0, None, loss, {"encoder": validation, "decoder": inf}, 1e-3, test, test)


def outcome(encoder, decoder=inf, surviving=None, seeds=()):
    chosen = {
        "encoder": SelectedErrors(0, 1e-3, encoder, encoder, 3 * (encoder == inf), surviving or encoder),
        "decoder": SelectedErrors(0, 1e-3, decoder, decoder, 3 * (decoder == inf), 1.0),
    }
    return CellResult(Recipe(), [seed(error) for error in seeds or [encoder]], chosen, 1.0)


def test_the_findings_hold_in_a_short_run(tmp_path, capsys):
    assert reproduce(tmp_path, "--model retraction --seeds 2") == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert [finding["holds"] for finding in results["findings"]] == [True] * 3
    assert "quoted" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text()
    assert "Reduced protocol: 2 seeds" in page
    assert page.count("<img") == 2
    assert len(list(tmp_path.glob("*.safetensors"))) == 6

    model, test = biortho.load(tmp_path / "coarse-rvp-retraction-encoder.safetensors"), vortex_data().test
    forecast = EncoderROM(model, VortexShedding()).forecast(test.x[:, 0], 0.1, 200)
    reported = results["cells"][2]["chosen"]["encoder"]["prediction"]
    assert prediction_error(forecast.x, test) == pytest.approx(reported, rel=1e-3)


def test_an_interrupted_run_goes_on_to_the_same_results(tmp_path, monkeypatch, capsys):
    options = "--full --loss rvp --seeds 1 --steps 324 --model standae overparam"
    monkeypatch.setattr(table, "add_figures", lambda *arguments: None)
    assert reproduce(tmp_path / "whole", options) == 0

    advance, calls = kernel_engine.KernelEngine.advance, []

    def interrupted_in_the_second_cell(engine, plan):
        calls.append(engine)
        if len(calls) == 4:
            raise KeyboardInterrupt
        advance(engine, plan)

    monkeypatch.setattr(kernel_engine.KernelEngine, "advance", interrupted_in_the_second_cell)
    assert reproduce(tmp_path / "parts", options) == 130
    assert reproduce(tmp_path / "parts", options + " --seed 1 --resume") == 2
    assert "--seed was 0" in capsys.readouterr().err
    assert reproduce(tmp_path / "parts", options + " --resume") == 0
    assert len(calls) == 4 + 3  # The finished cell is not trained again.
    for whole, parts in zip(cells_in(tmp_path / "whole"), cells_in(tmp_path / "parts"), strict=True):
        assert whole["seeds"] == parts["seeds"]


@pytest.mark.parametrize(
    ("count", "group", "epoch"), [(43_416, 1, 108), (43_416, 201, 108), (201_000, 201, 500)]
)
def test_the_full_protocol_is_the_paper_s(count, group, epoch):
    protocol, samples = Protocol(full=True, seeds=3), Samples(torch.empty(count, 3), group=group)
    recipe = protocol.recipe("retraction", samples)
    assert (recipe.steps, recipe.validate_every) == (900 * epoch, epoch)
    assert (recipe.rate, recipe.schedule, recipe.warmup, recipe.clip) == (1e-3, "plateau", 0, None)
    assert "Changed to 3 seeds" in protocol.describe()
    x = torch.ones(3)
    for a, b in zip(
        protocol.members("overparam", samples), protocol.members("retraction", samples), strict=True
    ):
        torch.testing.assert_close(a.model(x), b.model(x))


def test_models_are_chosen_on_validation_data():
    seeds = [seed(0.3, loss=0.2, test=0.1), seed(0.2, loss=0.3, test=inf), seed(inf, loss=0.1)]
    assert best_seed(seeds, "encoder") == 1
    assert best_seed(seeds, "decoder") == 2


@pytest.mark.parametrize(
    ("reconstruction", "gap", "rvp", "holds"),
    [
        (6, 1.15, 1.05, [True] * 3),
        (6, 1.25, 1.05, [False, False, True]),
        (5, 1.0, 1.15, [False, True, False]),
    ],
)
def test_findings_can_fail_and_a_blow_up_proves_nothing(reconstruction, gap, rvp, holds):
    outcomes = {
        "reconstruction": outcome(inf, surviving=reconstruction),
        "gap": outcome(gap),
        "rvp": outcome(rvp),
    }
    cells = {Cell("fine", loss, "retraction"): value for loss, value in outcomes.items()}
    assert [finding.holds for finding in findings(cells, oracle=1.0)] == holds


def test_cells_that_disagree_are_named():
    agreeing, other = Cell("coarse", "gap", "retraction"), Cell("coarse", "reconstruction", "overparam")
    outcomes = {agreeing: outcome(0.006), other: outcome(inf, 0.06, 0.07, seeds=[0.01, 0.05, 0.1, inf])}
    (found,) = disagreements(outcomes)
    assert (found.cell, found.rom, found.ours, found.quoted) == (other, "encoder", inf, 0.0578)
    assert (found.seeds_below, found.seeds_near, found.seeds_above) == (1, 2, 1)
    page = table_report(Protocol(full=False, seeds=4), outcomes, 0.0057, 5e-5).html()
    assert "1 of 4 entries differ" in page
    assert "over-parametrized, encoder ROM</td><td>prediction</td><td>∞</td><td>0.0578" in page


@pytest.mark.parametrize("options", ["--loss mse", "--seeds 0", "--steps -3"])
def test_bad_options_leave_nothing_behind(tmp_path, capsys, options):
    with pytest.raises(SystemExit, match="2"):
        reproduce(tmp_path / "out", options)
    assert options.split()[0] in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
