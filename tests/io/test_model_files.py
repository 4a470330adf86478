import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch

import biortho
from biortho import container
from biortho.errors import InputError
from biortho.models import LinearProjection, ProjAE, StandAE

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    biortho.save(ProjAE([5, 3, 2], seed=0), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ProjAE([5, 3, 2], alpha=0.2, rows=[0, 2, 3, 4], seed=3),
        lambda: ProjAE([5, 3, 2], "overparam", seed=3),
        lambda: StandAE([5, 3, 2], seed=3),
        lambda: LinearProjection(5, 2, seed=3),
    ],
)
def test_round_trip(make, dtype, path):
    model, x = make().to(dtype), torch.linspace(-1, 1, 20, dtype=dtype).reshape(4, 5)
    model.center += 1
    model.scale *= 2
    state = torch.get_rng_state()
    biortho.save(model, path)
    loaded = biortho.load(str(path))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(loaded(x), model(x))
    assert repr(loaded) == repr(model)
    assert [type(p) for p in loaded.parameters()] == [type(p) for p in model.parameters()]


def test_format_1_still_opens_whole():
    model = biortho.load(FIXTURES / "model-format-1.safetensors")
    stored = json.loads((FIXTURES / "model-format-1.json").read_text())
    x, q, z, projected = (
        torch.tensor(stored[name], dtype=torch.float64) for name in ("x", "q", "z", "projected")
    )
    torch.testing.assert_close(model.encode(x, q), z, rtol=0, atol=1e-12)
    torch.testing.assert_close(model(x, q), projected, rtol=0, atol=1e-12)
    assert model.rows.tolist() == [0, 1, 3, 4]


def test_every_truncation_is_refused(path):
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 37), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            biortho.load(path)


def test_a_pickle_is_refused_without_running(path):
    marker = path.with_name("ran")

    class Touching:
        def __reduce__(self):
            return Path.touch, (marker,)

    for write in (lambda: path.write_bytes(pickle.dumps(Touching())), lambda: torch.save(Touching(), path)):
        write()
        with pytest.raises(InputError, match="not a safetensors file"):
            biortho.load(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (safetensors.torch.save({"weight": torch.zeros(3)}), "not a biortho model"),
        (container.pack({}, "model", 3), "format 3.*newer biortho"),
        (container.pack({}, "checkpoint", 1), "checkpoint, not a model"),
        (container.pack({}, "model", 1), "damaged"),
    ],
    ids=["foreign", "newer", "checkpoint", "hollow"],
)
def test_other_files_are_named(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        biortho.load(path)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        biortho.load(tmp_path / "absent")


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    before, model = path.read_bytes(), ProjAE([5, 2], seed=1)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        biortho.save(model, path)
    model.center[0] = torch.nan
    with pytest.raises(InputError, match="NaN"):
        biortho.save(model, path)
    with pytest.raises(InputError, match="Linear"):
        biortho.save(torch.nn.Linear(2, 2), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_complex_model_round_trips(path):
    model = LinearProjection(5, 2, seed=3, dtype=torch.complex128)
    biortho.save(model, path)
    torch.testing.assert_close(biortho.load(path).state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_stored_layout_opens_whole():
    layout = biortho.load(FIXTURES / "model-format-1-layout.safetensors").layout
    assert layout.shape == (2, 3) and layout.mask.tolist() == [[False, True, False], [False] * 3]
    assert [layout.label(row) for row in (0, 1)] == ["sst at lat=10, site=a", "sst at lat=10, site=c"]


def test_a_layout_of_other_states_is_damage(path):
    content = container.read(FIXTURES / "model-format-1-layout.safetensors", "model", 1)
    content["layout"]["mask"] = None
    path.write_bytes(container.pack(content, "model", 1))
    with pytest.raises(InputError, match="damaged: its layout"):
        biortho.load(path)
