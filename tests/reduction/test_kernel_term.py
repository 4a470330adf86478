"""The kernel term in the decoder of a learned ROM."""

import copy

import numpy as np
import torch

import biortho

LINE, TIMES = np.linspace(0, 1, 20), 0.25 * np.arange(60)


def run(radius, phase):
    """A damped oscillator, and a faint narrow pulse that follows it."""
    a, b = (radius * np.exp(-0.05 * TIMES) * wave(TIMES + phase) for wave in (np.cos, np.sin))
    return np.c_[a, b, 0.05 * np.exp(-(((LINE - 0.5 - 0.45 * a[:, None]) / 0.05) ** 2))]


def test_it_decodes_what_no_polynomial_can_and_keeps_the_projection(tmp_path):
    runs, new = [run(1 - 0.03 * number, number) for number in range(6)], run(0.9, 2.6)
    result = biortho.reduce(runs[:5], 2, dt=0.25, dynamics="linear", validation=runs[5:])
    rom, plain = result.rom, copy.deepcopy(result.rom)
    plain.model.kernel_sum = None
    ours, without = (
        np.linalg.norm(np.asarray(r.forecast(new[0], 0.25, 59).x)[0] - new) for r in (rom, plain)
    )
    assert "kernel term" in str(result) and ours < without / 2

    z = rom.encode(torch.tensor(new))
    torch.testing.assert_close(rom.encode(rom.decode(z)), z)
    difference = (rom.decode(z + 1e-5) - rom.decode(z - 1e-5)) / 2e-5
    torch.testing.assert_close(
        rom.model.decode_tangent(z, torch.ones_like(z))[1], difference, atol=1e-4, rtol=0
    )
    for item in rom, rom.model:
        biortho.save(item, tmp_path / "rom.safetensors")
        assert torch.equal(biortho.load(tmp_path / "rom.safetensors").decode(z), rom.decode(z))
    biortho.export(rom, tmp_path / "rom.c")
    assert "exp(" in (tmp_path / "rom.c").read_text() or "sqrt(" in (tmp_path / "rom.c").read_text()
