"""Give your own system's stencil, and forecast with f evaluated at a few rows.

The system is heat conduction with a saturating source on a ring. It is no polynomial.
"""

import numpy as np
import torch
from scipy.integrate import solve_ivp

from biortho.dynamics import Stencil, System, simulate
from biortho.models import ProjAE, ReconstructionLoss, initialize_from_data
from biortho.rom import SparseROM
from biortho.sensing import sparsify
from biortho.training import Recipe, train

N, DIFFUSION = 100, 10.0


class Ring(System):
    def f(self, x, u):
        return DIFFUSION * (x.roll(1, -1) - 2 * x + x.roll(-1, -1)) + (3 * x).tanh() - x


class RingStencil(Stencil):
    def neighbours(self, rows):
        return (rows[:, None] + [-1, 0, 1]) % N

    def f(self, values, rows, u):
        left, centre, right = values.T
        return DIFFUSION * (left - 2 * centre + right) + np.tanh(3 * centre) - centre


def trajectories(heights):
    wave = torch.cos(torch.arange(N, dtype=torch.float64) * 2 * torch.pi / N)
    return simulate(Ring(), torch.as_tensor(heights)[:, None] * (0.3 + wave), dt=0.02, steps=75)


loss = ReconstructionLoss()
training, validation = (loss.samples(trajectories(h)) for h in (np.linspace(0.1, 0.4, 10), [0.15, 0.35]))
start = initialize_from_data(ProjAE([N, 6, 6, 2], seed=0, dtype=torch.float64), training.x, seed=0)
dense = train(start, loss, training, validation, Recipe(steps=4000, rate=1e-2, batch_size=64)).model
sparse = sparsify(dense, loss, training, validation, rows=10).model

rom = SparseROM(sparse, Ring(), RingStencil())  # Raises if the stencil does not match f.
truth = trajectories([0.27]).x[0].numpy()
solution = solve_ivp(rom.ivp_function(), (0, 1.5), rom.encode(truth[0]), rtol=1e-6)
error = np.linalg.norm(rom.decode(solution.y[:, -1]) - truth[-1]) / np.linalg.norm(truth[-1])
print(f"f is evaluated at {len(rom.rows)} rows, from {len(rom.neighbours)} of {N} entries")
print(f"relative error at t = 1.5 from an unseen start: {error:.2%}")
