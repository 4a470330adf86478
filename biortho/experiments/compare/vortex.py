"""The comparison on the vortex-shedding model, judged by the encoder ROM's forecasts."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from biortho.dynamics import Trajectories, VortexShedding, vortex_data
from biortho.experiments.reduce.wake import refined_wake_model
from biortho.experiments.report import COLORS, Report, new_figure
from biortho.experiments.vortex_metrics import (
    GOOD_ERROR,
    LATE,
    manifold_error,
    oracle_forecast,
    prediction_error,
)
from biortho.models import GAPLoss, ProjAE, ReconstructionLoss, RVPLoss
from biortho.models.losses import Loss
from biortho.rom import EncoderROM, TensorROM
from biortho.training import Execution, Recipe, Run

RATES = {
    "muon": (4e-4, 1e-3, 2.5e-3, 6e-3, 1.5e-2),
    "adam": (4e-4, 1e-3, 2.5e-3, 6e-3, 1.5e-2),
    "sgd": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1),
    "lbfgs": (1.0,),
}
_HIDDEN_WIDTHS = (3, 3, 3, 3)


def default_recipe(optimizer: str) -> Recipe:
    steps = 600 if optimizer == "lbfgs" else 70_000
    recipe = Recipe(optimizer=optimizer, steps=steps, batch_size=128, betas=(0.9, 0.99))
    # A few samples have huge gradients. So low a limit gives every batch the same say in the momentum.
    return replace(recipe, clip=1e-4, warmup=0.4) if optimizer == "muon" else recipe


class VortexCase:
    title = "Retraction against over-parametrization: vortex shedding"

    def __init__(
        self,
        loss_name: str,
        hidden: Sequence[int] | None,
        dtype: torch.dtype | None,
        seed: int,
        compiled: bool,
    ) -> None:
        self._system, self._data = VortexShedding(), vortex_data("coarse", seed)
        self._widths, self._dtype = (3, *(hidden or _HIDDEN_WIDTHS), 2), dtype or torch.float32
        self._compiled = compiled
        losses: dict[str, RVPLoss | GAPLoss | ReconstructionLoss] = {
            "rvp": RVPLoss(self._system),
            "gap": GAPLoss(self._system, seed=seed),
            "reconstruction": ReconstructionLoss(),
        }
        self.loss: Loss = losses[loss_name]
        self.training, self.validation = map(losses[loss_name].samples, self._data[:2])
        self.measures = {
            "error": "prediction error",
            "ratio_to_oracle": "ratio to the oracle",
            "late_error": "error for t ≥ 1",
            "manifold_error": "manifold error",
        }
        self._oracle = oracle_forecast(self._system, self._data.test)
        self.baseline = "oracle", self._forecast_errors(self._oracle)

    def start(self, method: str, seed: int) -> ProjAE:
        return ProjAE(self._widths, method, seed=seed, dtype=self._dtype)

    def score(self, run: Run) -> float:
        return prediction_error(self._forecast(run.model, self._data.validation), self._data.validation)

    def finish(self, model: ProjAE) -> ProjAE:
        return model

    def refine(
        self, model: ProjAE, iterations: int, execution: Execution, others: Sequence[ProjAE] = ()
    ) -> ProjAE:
        """The model trained further, on the error of its forecasts; or one of the `others`, if that leads."""
        return refined_wake_model(model, self._system, *self._data[:2], execution, iterations, others=others)

    def measure(self, model: ProjAE) -> dict[str, float]:
        errors = self._forecast_errors(self._forecast(model, self._data.test))
        return errors | {"manifold_error": manifold_error(model, self._system)}

    def good_error(self, best_error: float) -> float:
        return GOOD_ERROR

    def describe(self, report: Report, models: dict[str, ProjAE]) -> None:
        test = self._data.test
        forecasts = {method: self._forecast(model, test) for method, model in models.items()}
        # The trajectory that starts farthest from the slow manifold, among those that spiral outwards.
        height = (test.x[:, 0] - self._oracle[:, 0]).norm(dim=-1)
        shown = int((height * (test.x[:, 0, :2].norm(dim=-1) - 0.4).abs().lt(0.1)).argmax())

        figure, axes = new_figure(1, len(models), subplot_kw={"projection": "3d", "computed_zorder": False})
        figure.set_figheight(4.8)
        for panel, (method, model), color in zip(axes, models.items(), COLORS, strict=False):
            panel.plot_surface(*self._surface(model).unbind(-1), color=color, alpha=0.18, linewidth=0)
            panel.plot(*test.x[shown].T, color="black", linewidth=1.2, label="full model")
            panel.plot(*forecasts[method][shown].T, color=color, linestyle="--", label="encoder ROM")
            panel.set(title=method, xlabel="x₁", ylabel="x₂", zlabel="x₃", zlim=(-1, 1.6))
            panel.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
            panel.view_init(elev=18)
            panel.set_box_aspect(None, zoom=0.92)
            panel.legend(loc="upper left")
        report.figure(figure, "Each chosen model's manifold, with its forecast of one test trajectory.")

        figure, panel = new_figure()
        for name, states in (forecasts | {"oracle": self._oracle}).items():
            panel.semilogy(test.t, (states - test.x).square().sum(-1).mean(0), label=name)
        panel.set(xlabel="t", ylabel="mean squared error")
        panel.legend()
        report.figure(
            figure,
            f"The error along {len(test.x):,} test trajectories. The oracle is the full model, started on "
            "the exact slow manifold straight above or below the initial state.",
        )

    def _forecast_errors(self, states: Tensor) -> dict[str, float]:
        error = prediction_error(states, self._data.test)
        return {
            "error": error,
            "ratio_to_oracle": error / prediction_error(self._oracle, self._data.test),
            "late_error": prediction_error(states, self._data.test, after=LATE),
        }

    def _forecast(self, model: ProjAE, truth: Trajectories) -> Tensor:
        rom = (TensorROM if self._compiled else EncoderROM)(model, self._system)
        return rom.forecast(truth.x[:, 0], truth.dt, truth.steps).x

    @torch.no_grad()
    def _surface(self, model: ProjAE) -> Tensor:
        """The model's projection of a polar grid on the slow manifold."""
        radius, angle = torch.linspace(0, 1.2, 16)[:, None], torch.linspace(0, 2 * torch.pi, 49)
        plane = torch.stack([radius * angle.cos(), radius * angle.sin()], dim=-1)
        return model(self._system.slow_manifold(plane).to(model.center))
