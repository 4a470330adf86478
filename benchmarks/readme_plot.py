"""Draws the README's plot: an unseen Burgers shock from three numbers, by `biortho.fit` and by POD."""

import argparse
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import biortho
from biortho.dynamics import Burgers

LATENT = 3
SHOWN = (0, 15, 50)
COLOURS = {"POD": "#d55e00", "biortho": "#0072b2"}
TARGET = Path(__file__).parents[1] / "docs" / "images" / "burgers.png"


def main(tiny: bool) -> None:
    system = Burgers(n=32 if tiny else 256)
    options = {"steps": 10, "members": 1} if tiny else {}
    training = system.simulate(system.random_initial_conditions(2 if tiny else 20, seed=0), dt=0.02, steps=50)
    unseen = system.simulate(system.random_initial_conditions(1, seed=1), dt=0.02, steps=50)
    snapshots, truth = training.x.flatten(0, 1).numpy(), unseen.x[0].numpy()

    mean = snapshots.mean(0)
    modes = np.linalg.svd(snapshots - mean, full_matrices=False).Vh[:LATENT]
    estimates = {
        "POD": mean + (truth - mean) @ modes.T @ modes,
        "biortho": biortho.fit(snapshots, latent=LATENT, **options).model(truth).detach().numpy(),
    }

    figure = Figure(figsize=(9, 3.1), layout="constrained")
    states, errors = figure.subplots(1, 2, width_ratios=(3, 2))
    states.plot(system.grid, truth[SHOWN, :].T, color="0.8", linewidth=5)[0].set_label("simulation")
    for name, estimate in estimates.items():
        states.plot(system.grid, estimate[SHOWN, :].T, color=COLOURS[name], linewidth=1.2)[0].set_label(name)
        relative = np.linalg.norm(estimate - truth, axis=1) / np.linalg.norm(truth, axis=1)
        errors.semilogy(unseen.t, relative, color=COLOURS[name])
        print(f"{name}: mean relative error {relative.mean():.2g}")
    times = ", ".join(f"{unseen.t[step]:g}" for step in SHOWN)
    states.set(xlabel="position", ylabel="velocity", title=f"States at t = {times}")
    errors.set(xlabel="time t", title="Relative error")
    states.legend(frameon=False)
    for axes in (states, errors):
        axes.spines[["top", "right"]].set_visible(False)
    TARGET.parent.mkdir(exist_ok=True)
    figure.savefig(io.BytesIO() if tiny else TARGET, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs, and keep the picture")
    main(parser.parse_args().tiny)
