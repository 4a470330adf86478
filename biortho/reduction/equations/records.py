"""Trajectories as the route with equations holds them."""

from dataclasses import dataclass

import numpy as np
import torch

from biortho.dynamics.integrate import Trajectories, by_interval


@dataclass(frozen=True, eq=False)
class Record:
    """States (steps + 1, n), and inputs (steps, 3, m) at the start, middle and end of each step."""

    x: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, item: Trajectories, held: bool, inputs: int) -> "Record":
        """From one trajectory. If it has no inputs, they are `inputs` zeros."""
        stages = item.stage_inputs()
        u = np.zeros((item.steps, 3, inputs)) if stages is None else by_interval(stages)[0].numpy()
        return cls(item.x[0].numpy(), u[:, [0, 0, 0]] if held else u)

    def trajectory(self, dt: float) -> Trajectories:
        """For inputs that do not jump."""
        t, x = dt * torch.arange(len(self.x), dtype=torch.float64), torch.from_numpy(self.x[None])
        if not self.u.shape[2]:
            return Trajectories(t, x)
        u = torch.from_numpy(np.r_[self.u[:, 0], self.u[-1:, 2]][None])
        return Trajectories(t, x, u, u_midpoint=torch.from_numpy(self.u[None, :, 1]))


@dataclass(frozen=True, eq=False)
class Records:
    """The given trajectories, and the simulated ones that join the training and the judging."""

    training: list[Record]
    validation: list[Record]
    simulated_training: list[Record]
    simulated_validation: list[Record]

    @property
    def fitted(self) -> list[Record]:
        return self.training + self.simulated_training

    @property
    def judged(self) -> list[Record]:
        return self.validation + self.simulated_validation
