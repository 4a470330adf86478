"""Reduce a system of your own: write f and g, simulate, train, and forecast under a new input.

The system is a driven pendulum whose restoring force follows sin θ with a short lag. Its three states
settle quickly onto a curved surface, which a linear model of order two cannot follow.
"""

import torch

from biortho.dynamics import System, simulate
from biortho.models import GAPLoss, ProjAE, initialize_from_data
from biortho.rom import EncoderROM, cobras, pod
from biortho.training import Member, Recipe, train_ensemble

DT, STEPS = 0.1, 100


class LaggingPendulum(System):
    def f(self, x, u):
        angle, speed, force = x.unbind(-1)
        acceleration = u[..., 0] - force - 0.5 * speed
        return torch.stack([speed, acceleration, (angle.sin() - force) / 0.1], dim=-1)

    def g(self, x):
        return x[..., :1]


def trajectories(system, count, seed):
    """Random starts, each driven at its own frequency."""
    random = torch.rand(count, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    starts, frequency = (2 * random[:, :3] - 1) * torch.tensor([2.0, 0.8, 1.0]), 2 * random[:, 3:]

    def torque(t):
        return 0.3 * torch.sin(frequency * t)

    return simulate(system, starts, DT, STEPS, u=torque), torque


def main():
    system = LaggingPendulum()
    training, _ = trajectories(system, 100, seed=0)
    validation, _ = trajectories(system, 30, seed=1)
    test, torque = trajectories(system, 30, seed=2)

    loss = GAPLoss(system, horizon=20)
    samples = loss.samples(training)
    members = []
    for seed in range(4):
        start = initialize_from_data(ProjAE([3, 3, 3, 2], dtype=torch.float64), samples.x, seed=seed)
        members.append(Member(start, Recipe(steps=8000, rate=1e-2), seed))
    runs = train_ensemble(members, loss, samples, loss.samples(validation))

    models = {
        "POD": pod(training.x, 2),
        "CoBRAS": cobras(training.x, samples.gradient, 2, samples.weight),
        "ProjAE": min(runs, key=lambda run: run.validation_loss).model,
    }
    angle = system.g(test.x)
    print("Relative error of the forecast angle")
    for name, model in models.items():
        forecast = EncoderROM(model, system).forecast(test.x[:, 0], DT, STEPS, u=torque)
        print(f"  {name:7} {(forecast.y - angle).norm() / angle.norm():.3f}")


if __name__ == "__main__":
    main()
