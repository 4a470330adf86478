"""The error and trajectory figures of the vortex-shedding study."""

from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure

from biortho.dynamics import Trajectories
from biortho.experiments.report import COLORS, Report, new_figure
from biortho.experiments.reproduce.evaluation import SYSTEM
from biortho.experiments.reproduce.protocol import LOSSES, MODELS, ROMS, Cell

Models = Mapping[Cell, Mapping[str, Any]]
SHOWN = 50


@torch.no_grad()
def add_figures(report: Report, models: Models, test: Trajectories) -> None:
    """Figures around the paper's best cell, or the nearest one to it that was run."""
    preferred = ("fine", "rvp", "gap", "retraction", "overparam")
    base = max(models, key=lambda cell: [name in cell for name in preferred])
    report.heading("Figures")
    report.figure(
        _errors(base, models, test),
        f"Squared error on {SHOWN} test trajectories (thin) and its mean (thick). Blue: {base.label}, "
        "encoder ROM. Each panel changes one thing. A curve ends where its forecast blows up.",
    )
    same_model = {
        cell.loss: models[cell]["encoder"] for cell in models if cell == base._replace(loss=cell.loss)
    }
    report.figure(
        _trajectories(same_model, test),
        f"{MODELS[base.model]}, {base.data} data, encoder ROM. Above: the slow manifold (pink), its "
        "projection (green), a test trajectory and its forecast; the dotted line joins x(0) to its "
        "projection. Below: the same in the latent space.",
    )


def _errors(base: Cell, models: Models, test: Trajectories) -> Figure:
    changes = [(base, "decoder", "decoder ROM")]
    if base.loss != "reconstruction":
        changes.append((base._replace(loss="reconstruction"), "encoder", "reconstruction loss"))
    if base.model != "standae":
        changes.append((base._replace(model="standae"), "encoder", "StandAE"))
    changes = [change for change in changes if change[0] in models]

    def squared_error(cell: Cell, rom: str) -> torch.Tensor:
        forecast = ROMS[rom](models[cell][rom], SYSTEM).forecast(test.x[:SHOWN, 0], test.dt, test.steps)
        return (forecast.x - test.x[:SHOWN]).square().sum(-1)

    figure, axes = new_figure(1, len(changes), sharey=True, squeeze=False)
    reference = squared_error(base, "encoder")
    for panel, (cell, rom, name) in zip(axes[0], changes, strict=True):
        for error, color in ((reference, COLORS[0]), (squared_error(cell, rom), COLORS[1])):
            panel.semilogy(test.t, error.T, color=color, alpha=0.15, linewidth=0.6)
            panel.semilogy(test.t, error.mean(0), color=color, linewidth=2, zorder=3)
        panel.set(xlabel="t", ylim=(1e-8, 1e2))
        panel.set_title(name, color=COLORS[1])
    axes[0, 0].set_ylabel("‖x̂ − x‖²")
    return figure


def _trajectories(models: Mapping[str, Any], test: Trajectories) -> Figure:
    # A start well off the slow manifold shows the direction of the fibres.
    starts = test.x[:SHOWN, 0]
    x = test.x[(starts - SYSTEM.slow_manifold(starts[:, :2])).norm(dim=1).argsort()[3 * SHOWN // 4]]
    radius, angle = torch.meshgrid(
        torch.linspace(0, 1.2, 13), torch.linspace(0, 2 * torch.pi, 41), indexing="ij"
    )
    slow = SYSTEM.slow_manifold(torch.stack([radius * angle.cos(), radius * angle.sin()], dim=-1))

    figure, axes = new_figure(2, len(models), squeeze=False)
    for (loss, model), (flat, latent) in zip(models.items(), axes.T, strict=True):
        forecast = ROMS["encoder"](model, SYSTEM).forecast(x[0], test.dt, test.steps)
        inside = forecast.x[0].abs().amax(dim=1) < 3  # A blow-up would shrink the rest to a dot.
        space = figure.add_subplot(flat.get_subplotspec(), projection="3d")
        flat.remove()
        space.plot_surface(*slow.numpy().transpose(2, 0, 1), color=COLORS[3], alpha=0.15, linewidth=0)
        learned = model(slow.to(model.dtype)).numpy().transpose(2, 0, 1)
        space.plot_wireframe(*learned, color=COLORS[2], alpha=0.4, linewidth=0.4)
        space.plot(*x.T, color=COLORS[0])
        space.plot(*forecast.x[0, inside].T, color=COLORS[1], linestyle="--")
        space.plot(*torch.stack([x[0], forecast.x[0, 0].to(x)]).T, color="black", linestyle=":", marker=".")
        ticks = {f"{axis}ticks": (-1, 0, 1) for axis in "xyz"}
        space.set(xlabel="x₁", ylabel="x₂", zlabel="x₃", title=LOSSES[loss], **ticks)
        space.view_init(elev=14, azim=float(torch.atan2(x[0, 1], x[0, 0]).rad2deg()) - 90)
        latent.plot(*model.encode(x.to(model.dtype)).T, label="encoded trajectory")
        latent.plot(*forecast.z[0, inside].T, linestyle="--", label="forecast")
        latent.set(xlabel="z₁", ylabel="z₂")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
