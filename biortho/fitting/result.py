"""What `fit` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from biortho.coordinates.scaling import Scaling
from biortho.coordinates.splits import Split
from biortho.errors import InputError
from biortho.fitting.accuracy import Errors
from biortho.fitting.predictor import Predictor
from biortho.models.projae import ProjAE
from biortho.search.candidates import Candidate, table_lines
from biortho.training.ensemble import Run


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A model and how well it does. `print(result)` gives the verdict.

    Attributes:
        model: a ProjAE on the CPU, in the data's units.
        errors, pod_errors: those of `tested_model`, and of POD at the same latent size, centring and scaling.
        pod_curve: POD's `held_out_centred` error with 0, 1, 2, ... modes.
        round_trip_error: the largest entry of |encode(decode(z)) − z| over the snapshots' codes.
        runs: every candidate's training, in the coordinates it trained in. Empty where POD is exact.
        chosen: the index of the run behind `model`, or None if `model` is POD.
        tested_model: the model before it was fitted to the held-out snapshots too. It is `model` itself for
            POD, for a plain network, and for a `split` of the user's. Otherwise large data has none.
        novelty: what the held-out snapshots stand for, such as "new runs" or "new times".
        candidates, winner: the models that were tried, and the chosen one. Their errors are centred.
        notes: whether the search was cut short.
        predictor, tested_predictor: with parameters q, the map from them to states, after and before that.
        prediction_errors: then each held-out snapshot's error when it is predicted from its parameters, over
            the root mean square of those snapshots' norms.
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
    tested_model: ProjAE | None = None
    novelty: str = "new times"
    candidates: list[Candidate] = field(default_factory=list)
    winner: Candidate | None = None
    notes: list[str] = field(default_factory=list)
    predictor: Predictor | None = None
    tested_predictor: Predictor | None = None
    prediction_errors: np.ndarray | None = None

    def predict(self, q: Any, *, times: Any = None, return_error: bool = False) -> Any:
        """The states for new parameters q: see `Predictor.predict`."""
        if self.predictor is None:
            raise InputError("this fit has no parameters: give them as fit(x, latent, q=q)")
        return self.predictor.predict(q, times=times, return_error=return_error)

    @property
    def prediction_error(self) -> float | None:
        """‖X − predict(q)‖ / ‖X‖ over the held-out snapshots, or None without parameters."""
        return None if self.prediction_errors is None else float(np.mean(self.prediction_errors**2) ** 0.5)

    def table(self) -> str:
        """The candidates, one in each line."""
        return "\n".join(table_lines(self.candidates, self.winner))

    def __str__(self) -> str:
        ours, pod, latent = self.errors.held_out, self.pod_errors.held_out, self.model.widths[-1]
        figures = f"Held-out relative error at latent size {latent}: {ours:.3g}; POD's: {pod:.3g}."
        sentences = [figures, self._verdict(), f"These errors are for {self.novelty}."]
        if self.predictor is not None:
            sentences.append(f"From the parameters alone, the error is {self.prediction_error:.3g}.")
        return " ".join(sentences + self.notes)

    def __repr__(self) -> str:
        return f"<FitResult, widths {list(self.model.widths)}. {self}>"

    def _verdict(self) -> str:
        ours, pod = self.errors, self.pod_errors
        if not self.runs and len(self.candidates) + len(self.notes) > 1 + (self.predictor is not None):
            return "No other candidate was finished, so the model is POD."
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
            return "The model beat POD on the validation snapshots, but not on the held-out ones."
        return f"The model is {pod.held_out / ours.held_out:.3g} times as accurate as POD."
