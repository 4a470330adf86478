"""Exported C, compiled, and exported ONNX, in onnxruntime, against Python."""

import ctypes
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
from numpy.testing import assert_allclose

import biortho
from biortho import InputError
from biortho.cli.main import main
from biortho.data.layout import StateLayout
from biortho.rom import EncoderROM

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
ROWS, DT = [5, 0], 0.12


def compiled(source):
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", source.with_suffix(".so"), "-lm"], check=True)
    library = ctypes.CDLL(str(source.with_suffix(".so")))

    def call(name, size, *arguments):
        arrays = [*arguments, np.zeros(size)]
        getattr(library, name)(*(None if a is None else a.ctypes.data_as(ctypes.c_void_p) for a in arrays))
        return arrays[-1]

    return call


def in_python(rom, z, u, q=None):
    """Each function's arguments and result."""
    x = rom.decode(z, q) + 0.01
    found = {
        "encode": ({"x": x, "q": q}, rom.encode(x, q)),
        "step": ({"z": z, "u": u, "q": q}, rom.step(z, DT, u, q)),
        "decode": ({"z": z, "q": q}, rom.decode(z, q)[..., ROWS]),
    }
    return (
        found if rom.observes_state else found | {"output": ({"z": z, "u": u, "q": q}, rom.output(z, u, q))}
    )


@needs_compiler
def test_c_and_onnx_compute_what_python_does(case, tmp_path):
    rom, z, drives = case
    if type(rom) is EncoderROM:
        with pytest.raises(InputError, match=r"calls Ring\.f.*SurrogateROM"):
            biortho.export(rom, tmp_path / "rom.c", dt=DT)
        return
    for name in ("rom.c", "rom.onnx"):
        biortho.export(rom, tmp_path / name, dt=DT, rows=ROWS)
    call, expected = compiled(tmp_path / "rom.c"), in_python(rom, z, **drives)
    onnx.checker.check_model(tmp_path / "rom.onnx", full_check=True)
    feed = {
        name: np.stack([a, 0.9 * a])
        for own, _ in expected.values()
        for name, a in own.items()
        if a is not None
    }
    results = onnxruntime.InferenceSession(tmp_path / "rom.onnx").run(list(expected), feed)
    for (name, (arguments, result)), batch in zip(expected.items(), results, strict=True):
        assert np.isfinite(result).all()
        assert_allclose(call(f"rom_{name}", len(result), *arguments.values()), result, rtol=0, atol=1e-10)
        assert_allclose(batch[0], result, rtol=0, atol=1e-10)
    assert_allclose(results[1][1], rom.step(feed["z"][1], DT, feed["u"][1], feed.get("q", [None] * 2)[1]))


@needs_compiler
def test_loops_and_hostile_names(learned, tmp_path, monkeypatch):
    monkeypatch.setattr("biortho.io.export.c_source._MOST_UNROLLED", 0)
    monkeypatch.setattr("biortho.io.export.c_source._MOST_ON_STACK", 0)
    names = ("*/ oops /*", "a\\", "??/", "b\n#error", "température", "{0}", '"', "%s")
    learned.model.layout = StateLayout((8,), names=names)
    rom, source = replace(learned, drive_names=names[:2]), tmp_path / "2 */ é-int.c".replace("/", "")
    biortho.export(rom, source, dt=DT, rows=[names[row] for row in ROWS])
    call = compiled(source)
    for name, (arguments, result) in in_python(
        rom, np.array([0.2, 0.1]), np.array([9.0]), np.array([2.2])
    ).items():
        assert_allclose(call(f"rom_2_int_{name}", len(result), *arguments.values()), result, atol=1e-10)
    biortho.export(rom, source)
    compiled(source)


def test_the_command(learned, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    biortho.save(learned, "plant.safetensors")
    assert main(["export", "plant.safetensors"]) == 0
    assert "void plant_step(" in (tmp_path / "plant.c").read_text()
    assert main(["export", "plant.safetensors"]) == 2
    assert (
        main(["export", "plant.safetensors", "--out", "a.onnx", "--rows", "1-3", "--functions", "decode"])
        == 0
    )
    (x,) = onnxruntime.InferenceSession("a.onnx").run(None, {"z": [[0.1, 0.2]], "q": [[2.0]]})
    assert_allclose(x[0], learned.decode([0.1, 0.2], 2)[1:4])
    assert main(["export", "plant.safetensors", "--out", "a.py"]) == 2
    assert "must end in .c or .onnx" in capsys.readouterr().err
