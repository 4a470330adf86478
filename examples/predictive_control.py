"""Predictive control through a ROM's differentiable forecast: hold a flow at a level, under a bound on u."""

import numpy as np
import torch
from scipy.optimize import minimize

from biortho.dynamics import Burgers, simulate
from biortho.rom import TensorROM, pod

DT, HORIZON, BOUND, PROBE, TARGET = 0.2, 4, 1.0, 10, 0.3

system = Burgers(24, viscosity=0.1)
pushes = np.random.default_rng(0).uniform(-BOUND, BOUND, (8, 1, 1))
data = simulate(system, np.zeros((8, 24)), DT, 8, pushes, substeps=6)
rom = TensorROM(pod(data.x, 3), system)


def cost(plan, state):
    """That of the inputs `plan`, each held for one step, and its gradient."""
    u = torch.tensor(plan, requires_grad=True)
    forecast = rom.forecast(state, DT, HORIZON, u[:, None], held=True)
    total = (forecast.x[0, 1:, PROBE] - TARGET).square().sum() + 1e-3 * u.square().sum()
    return total.item(), torch.autograd.grad(total, u)[0].numpy()


state, plan = np.zeros(24), np.zeros(HORIZON)
for step in range(1, 7):
    plan = minimize(cost, plan, (state,), jac=True, bounds=[(-BOUND, BOUND)] * HORIZON, tol=1e-4).x
    state = simulate(system, state, DT, 1, plan[:1], substeps=6).x[0, -1].numpy()  # The full model.
    print(f"t = {step * DT:.1f}: u = {plan[0]:5.2f}, and the probe reads {state[PROBE]:.3f} of {TARGET}")
    plan = np.r_[plan[1:], plan[-1]]
