"""The comparison on a user's snapshots, prepared as `fit` prepares them and judged by reconstruction."""

import math
from functools import partial

import numpy as np

from biortho.experiments.report import Report, new_figure
from biortho.fitting.plan import choose_recipe
from biortho.fitting.task import Task
from biortho.models import ProjAE, ReconstructionLoss
from biortho.models.losses import Loss
from biortho.training import Recipe, Run

RATES = {
    "muon": (0.001, 0.002, 0.004, 0.008, 0.016),
    "adam": (0.004, 0.008, 0.016, 0.032, 0.064),
    "sgd": (0.025, 0.05, 0.1, 0.2),
    "lbfgs": (1.0,),
}


def default_recipe(optimizer: str, steps: int | None = None) -> Recipe:
    """`fit`'s, but Muon takes no more steps than Adam."""
    return choose_recipe(optimizer, steps or (choose_recipe("adam").steps if optimizer == "muon" else None))


class SnapshotCase:
    def __init__(self, task: Task, file_name: str, gain: float = 1.0) -> None:
        self._task, self._pod_errors = task, task.errors(task.pod())
        self.title = f"Retraction against over-parametrization: {file_name}"
        self.loss: Loss = ReconstructionLoss()
        self.training, self.validation = task.training, task.validation
        self.measures = {"error": "held-out error", "ratio_to_pod": "ratio to POD"}
        self.baseline = "POD", {"error": self._pod_errors.held_out, "ratio_to_pod": 1.0}
        self.start, self.finish = partial(task.start, gain=gain), task.lift

    def score(self, run: Run) -> float:
        return math.sqrt(run.validation_loss)

    def measure(self, model: ProjAE) -> dict[str, float]:
        error, pod = self._task.errors(model).held_out, self._pod_errors.held_out
        return {"error": error, "ratio_to_pod": error / pod if pod else math.nan}

    def good_error(self, best_error: float) -> float:
        return 2 * best_error

    def describe(self, report: Report, models: dict[str, ProjAE]) -> None:
        if self._task.pod_is_exact():
            report.finding("A linear model is already exact at this latent size, so neither method can gain.")
        errors = {method: self._task.errors(model) for method, model in models.items()}
        held_out = np.sort(self._task.split.held_out)
        figure, panel = new_figure()
        for name, error in (errors | {"POD": self._pod_errors}).items():
            panel.plot(held_out, error.by_snapshot[held_out], marker=".", label=name)
        panel.set(
            xlabel="snapshot",
            ylabel="relative error",
            yscale="log" if self._pod_errors.held_out else "linear",
        )
        panel.legend()
        report.figure(
            figure, f"The chosen models, of widths {list(self._task.widths)}, on each held-out snapshot."
        )
