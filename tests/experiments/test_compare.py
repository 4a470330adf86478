import json
import math
from statistics import median

import numpy as np
import pytest
import torch

import biortho
from biortho.cli.main import main
from biortho.dynamics import VortexShedding, vortex_data
from biortho.rom import EncoderROM

METHODS = ("retraction", "overparam")


def compare(out, *arguments):
    assert main(["compare", *map(str, arguments), "--out", str(out), "--quiet"]) == 0
    return json.loads((out / "results.json").read_text())


@pytest.fixture(scope="module")
def vortex(tmp_path_factory):
    out = tmp_path_factory.mktemp("compare")
    return out, compare(out, "--seeds", 3, "--steps", 12_000, "--rates", "0.003,0.01", "--refine", 4)


@pytest.fixture
def wave(tmp_path):
    x, t = np.linspace(0, 1, 24), np.linspace(0.2, 0.8, 60)[:, None]
    np.save(tmp_path / "<b>wave$^$.npy", np.exp(-30 * (x - t) ** 2))
    return tmp_path / "<b>wave$^$.npy"


def test_both_methods_start_alike_and_search_the_same_rates(vortex):
    ours, theirs = (vortex[1]["runs"][method] for method in METHODS)
    assert len(ours) == 12
    for first, second in zip(ours, theirs, strict=True):
        assert all(first[name] == second[name] for name in ("seed", "rate", "optimizer"))
        assert first["history"]["losses"][0] == pytest.approx(second["history"]["losses"][0], rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_choices_follow_the_validation_error(vortex, method):
    runs, summary = vortex[1]["runs"][method], vortex[1]["methods"][method]

    def score(run):
        return run["validation_error"] or math.inf

    def setting(run):
        return run["optimizer"], run["rate"]

    best = min(map(setting, runs), key=lambda s: median(score(x) for x in runs if setting(x) == s))
    assert setting(summary) == best
    assert (
        summary["before_refinement"] == min((x for x in runs if x["optimizer"] == best[0]), key=score)["test"]
    )
    assert summary["chosen"]["late_error"] < summary["before_refinement"]["late_error"]


def test_the_gains_of_optimizer_and_manifold_are_told_apart(vortex):
    def error(optimizer, method):
        rate = vortex[1]["optimizers"][optimizer][method]["rate"]
        runs = (x for x in vortex[1]["runs"][method] if (x["optimizer"], x["rate"]) == (optimizer, rate))
        return median(run["test"]["error"] or math.inf for run in runs)

    gains, page = vortex[1]["gains"], (vortex[0] / "report.html").read_text()
    assert gains["manifold"]["muon"] == pytest.approx(
        error("muon", "overparam") / error("muon", "retraction")
    )
    assert gains["optimizer"]["overparam"] == pytest.approx(
        error("adam", "overparam") / error("muon", "overparam")
    )
    assert "What the manifold gains with Muon" in page
    assert "What the optimizer gains on the manifold" in page


@pytest.mark.parametrize("method", METHODS)
def test_the_saved_model_has_the_reported_error_in_plain_torch(vortex, method):
    model, truth = biortho.load(vortex[0] / f"{method}.safetensors"), vortex_data().test
    states = EncoderROM(model, VortexShedding()).forecast(truth.x[:, 0], 0.1, 200).x
    squares, reported = (states - truth.x).square().sum(-1), vortex[1]["methods"][method]["chosen"]
    assert model.method == method
    assert float(squares.mean()) == pytest.approx(reported["error"], rel=1e-3)
    assert float(squares[:, 10:].mean()) == pytest.approx(reported["late_error"], rel=1e-2)
    assert reported["error"] < 0.02
    z = model.encode(truth.x[0])
    torch.testing.assert_close(model.encode(model.decode(z)), z, rtol=1e-4, atol=1e-4)


def test_the_report_holds_its_plots(vortex):
    assert (vortex[0] / "report.html").read_text().count("data:image/png;base64,") == 3


@pytest.mark.parametrize(
    ("optimizer", "steps"), [("muon", 500), ("adam", 1500), ("sgd", 3000), ("lbfgs", 80)]
)
def test_a_file_with_each_optimizer(wave, tmp_path, optimizer, steps):
    out = tmp_path / "out"
    results = compare(out, wave, "--latent", 1, "--seeds", 1, "--steps", steps, "--optimizer", optimizer)
    for method in METHODS:
        assert results["methods"][method]["chosen"]["error"] < results["baseline"]["error"] / 2
        assert biortho.load(out / f"{method}.safetensors").widths[0] == 24
    assert "&lt;b&gt;wave$^$.npy" in (out / "report.html").read_text()


@pytest.mark.parametrize("rates", ["1e300", "0.01,1e300"])
def test_divergence_is_reported(wave, tmp_path, capsys, rates):
    results = compare(tmp_path / "out", wave, "--seeds", 2, "--steps", 50, "--rates", rates)
    printed = capsys.readouterr().out
    assert "runs diverged (learning rate 1e+300)" in printed
    assert ("no verdict" in printed) == (rates == "1e300")
    assert results["methods"]["overparam"]["rate"] == float(rates.split(",")[0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--latent", "3"], "need a FILE"),
        (["--widths", "4"], "must not grow"),
        (["data.npy", "--loss", "rvp"], "needs a system"),
        (["--optimizer", "lbfgs", "--rates", "0.1"], "line search"),
        (["data.npy", "--refine", "3"], "needs a system"),
        (["absent.npy"], "absent.npy"),
    ],
)
def test_bad_input(arguments, cause, tmp_path, capsys):
    assert main(["compare", *arguments, "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("flags, counts", [([], [1, 1, 2, 3, 4]), (["--all-rates"], [4] * 5)])
def test_every_arm_drops_its_poor_rates_alike(wave, tmp_path, capsys, flags, counts):
    rates = "1e-8,1e-6,1e-5,1e-4,1e-2"
    options = "--seeds", 4, "--steps", 60, "--optimizer", "adam", "--rates", rates
    results = compare(tmp_path / "out", wave, *options, *flags)
    for method in METHODS:
        tried = [run["rate"] for run in results["runs"][method]]
        assert [tried.count(float(rate)) for rate in rates.split(",")] == counts
        assert results["methods"][method]["rate"] == 1e-2 and results["methods"][method]["seeds"] == 4
    printed = capsys.readouterr().out
    assert printed.strip().splitlines()[-1].startswith("Verdict: ") and "What the" not in printed
