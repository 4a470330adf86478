import json

import pytest

import biortho
from biortho.cli.main import main
from biortho.experiments.reproduce.nonnormal import SYSTEM
from biortho.rom import h2_error


def reproduce(name, folder):
    assert main(["reproduce", name, "--out", str(folder), "--quiet"]) == 0
    return json.loads((folder / "results.json").read_text()), (folder / "report.html").read_text()


def test_slow_fast(tmp_path):
    results, page = reproduce("slow-fast", tmp_path)
    assert results["decay_rates"] == pytest.approx({"orthogonal": 0.2, "vertical": 10}, rel=1e-3)
    growth = results["growth_rates"]
    assert growth["vertical"] == growth["system"] == pytest.approx([-0.2, 0.1, -0.2])
    # Projected orthogonally, dz/dt = -0.85 z (1 - z²) / (1 + 3.61 z²).
    assert growth["orthogonal"] == pytest.approx([1.7 / 4.61, -0.85, 1.7 / 4.61])
    assert results["reversed"] == {"orthogonal": 3, "vertical": 0}
    assert page.count("<img") == 3


def test_nonnormal(tmp_path):
    results, page = reproduce("nonnormal", tmp_path)
    errors = results["h2_errors"]
    assert errors["POD"] == pytest.approx(1.289, abs=5e-4)
    assert errors["balanced truncation"] == pytest.approx(0.01329, abs=5e-6)
    for name in ("RVP", "GAP"):
        assert errors[name] <= 3 * errors["balanced truncation"]
        assert errors[name] == min(results["starts"][name], key=lambda start: start["loss"])["h2_error"]
        saved = biortho.load(tmp_path / f"{name.lower()}.safetensors")
        assert h2_error(SYSTEM, saved) == pytest.approx(errors[name])
    assert "<img" in page
