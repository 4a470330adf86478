"""What `fit` returns."""

from dataclasses import dataclass

import numpy as np

from biortho.coordinates.scaling import Scaling
from biortho.coordinates.splits import Split
from biortho.fitting.accuracy import Errors
from biortho.models.projae import ProjAE
from biortho.training.ensemble import Run


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A model and how well it does. `print(result)` gives the verdict.

    Attributes:
        model: a ProjAE on the CPU, in the data's units.
        errors, pod_errors: those of the model, and of POD at the same latent size, centring and scaling.
        pod_curve: POD's `held_out_centred` error with 0, 1, 2, ... modes.
        round_trip_error: the largest entry of |encode(decode(z)) − z| over the snapshots' codes.
        runs: every member's run, in the coordinates it trained in. Empty where POD is exact.
        chosen: the index of the run behind `model`, or None if `model` is POD.
    """

    model: ProjAE
    errors: Errors
    pod_errors: Errors
    pod_curve: np.ndarray
    round_trip_error: float
    split: Split
    scaling: Scaling
    runs: list[Run]
    chosen: int | None

    def __str__(self) -> str:
        ours, pod, latent = self.errors.held_out, self.pod_errors.held_out, self.model.widths[-1]
        figures = f"Held-out relative error at latent size {latent}: {ours:.3g}; POD's: {pod:.3g}."
        return f"{figures} {self._verdict()}"

    def __repr__(self) -> str:
        return f"<FitResult, widths {list(self.model.widths)}. {self}>"

    def _verdict(self) -> str:
        ours, pod = self.errors, self.pod_errors
        if not self.runs and pod.held_out > 100 * max(pod.training, 1e-7):
            return (
                "A linear model is already exact on the training snapshots, so the model is POD. "
                "It misses the held-out ones: there are too few snapshots for this latent size."
            )
        if not self.runs:
            return "A linear model is already exact here, so nothing was trained and the model is POD."
        if self.chosen is None and all(run.failure for run in self.runs):
            return "Every run diverged, so the model is POD. Try a lower learning rate."
        if self.chosen is None:
            return "No network beat POD on the validation snapshots, so the model is POD."
        if ours.held_out >= pod.held_out:
            return "The network beat POD on the validation snapshots, but not on the held-out ones."
        return f"The model is {pod.held_out / ours.held_out:.3g} times as accurate as POD."
