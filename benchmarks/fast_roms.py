"""Time one right-hand side of each ROM of Burgers' equation as the grid grows.

    OMP_NUM_THREADS=1 python benchmarks/fast_roms.py

The models have the widths and the 24 rows of `biortho sparse`. They are untrained, which costs the same.
"""

import argparse
import time
from functools import partial

import numpy as np
import torch

from biortho.dynamics import Burgers, Stencil
from biortho.models import ProjAE
from biortho.rom import EncoderROM, SparseROM, TensorROM

SIZES, WIDTHS, ROWS = (1000, 10_000, 100_000), (16, 16, 16, 16, 3), 24


class InnerStencil(Stencil):
    """What a user without a polynomial would write. The rows stay clear of the boundary."""

    def __init__(self, system):
        self.viscosity, self.spacing = system.viscosity, 2 / (system.n + 1)

    def neighbours(self, rows):
        return rows[:, None] + [-1, 0, 1]

    def f(self, values, rows, u):
        left, centre, right = values.T
        diffusion = self.viscosity * (left - 2 * centre + right) / self.spacing**2
        velocity = diffusion + (left**2 - right**2) / (4 * self.spacing)
        return velocity + u[0] * np.sin(np.pi * (rows + 1) * self.spacing / 2)


def right_hand_sides(n):
    system, z = Burgers(n), np.full(WIDTHS[-1], 0.1)
    model = ProjAE((n, *WIDTHS), rows=np.linspace(1, n - 2, ROWS).astype(int), seed=0, dtype=torch.float64)
    roms = {
        "sparse ROM": SparseROM(model, system),
        "sparse ROM, NumPy stencil": SparseROM(model, system, InnerStencil(system)),
        "tensor ROM": TensorROM(model, system),
        "encoder ROM": EncoderROM(model, system),
    }
    calls = {name: partial(rom.ivp_function(), 0.0, z) for name, rom in roms.items()}
    return calls | {"full model": partial(system.ivp_function, 0.0, system.initial_conditions(1.0).numpy())}


def microseconds(call, seconds):
    call()
    count, began = 0, time.process_time()
    while (elapsed := time.process_time() - began) < seconds:
        call()
        count += 1
    return 1e6 * elapsed / count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiny", action="store_true", help="a few seconds, to see that it runs")
    sizes, seconds = ((50, 100), 0.001) if parser.parse_args().tiny else (SIZES, 0.05)
    cases = [right_hand_sides(n) for n in sizes]
    print("| µs per call | " + " | ".join(f"n = {n:,}" for n in sizes) + " | largest / smallest |")
    print("|---" * (len(sizes) + 2) + "|")
    for name in cases[0]:
        # The sizes take turns, so that they meet the same load.
        times = np.median([[microseconds(case[name], seconds) for case in cases] for _ in range(9)], axis=0)
        print(f"| {name} | " + " | ".join(f"{t:,.1f}" for t in times) + f" | {max(times) / min(times):.2f} |")
