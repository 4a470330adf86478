"""After the search: confirming its choice on more folds, training the winner on all the data, and doubts."""

import math
from dataclasses import replace

import numpy as np

from biortho.reduction.learned import inference, long_run, starts
from biortho.reduction.learned.judge import Judge, Verdict
from biortho.reduction.learned.series import Spans
from biortho.reduction.learned.standings import EXACT, UNSTABLE, Fitted
from biortho.reduction.learned.trainer import Trainer
from biortho.search.search import NUMERICAL_FAILURES, Search, Trial

_FINALISTS, _CLOSE = 3, 4.0  # Kinds of model within this factor of the best score go on to the other folds.
_CLEARLY = 2.0
_POOR, _LUCKY, _NOTICEABLE = 0.25, 0.1, 1e-3  # Squared errors.
_UNCERTAIN = 10.0  # A factor between a model's errors on different data.
_PREDICTED_PERIODS = 2
_CHEAP_ORDER = 6
_QUICK_REFIT = 2.5  # Estimated seconds.


def inputs_are_held(trainer: Trainer, validation: Spans, latent: int) -> bool:
    """Whether cheap models forecast clearly better with each input held until the next sample."""

    def error(held: bool) -> float:
        own = replace(trainer, series=replace(trainer.series, held=held))
        judge = Judge(own.series, own.spans, validation, latent, own.seed)
        psi = next(iter(starts.encoders(own.series, own.spans, latent).values()))
        models = [own.tuned(inference.polynomial(own.series, own.spans, psi, 1), judge)]
        if latent <= _CHEAP_ORDER:
            models += own.by_levenberg_marquardt(models[0], warm=False).models
            models.append(own.tuned(inference.polynomial(own.series, own.spans, psi, 3), judge))
        return min(judge(model).score for model in models)

    try:
        with np.errstate(all="ignore"):
            return _CLEARLY * error(True) < error(False)
    except NUMERICAL_FAILURES:
        return False


def shorter_horizon(trainer: Trainer, best: Trial[Fitted]) -> int | None:
    """A horizon for sustained motion that no candidate follows to its end, as when noise sets its phase.

    Whole trajectories would then choose a model by luck, and train it to fit that luck.
    """
    series, length = trainer.series, round(_PREDICTED_PERIODS * trainer.series.period)
    if series.horizon or 2 * length > max(map(len, trainer.spans)) or trainer.budget.expired():
        return None
    is_lost = max(best.score, best.model.verdict.training_error) > _LUCKY
    return length if is_lost and long_run.is_sustained(series, trainer.spans) else None


def across_folds(
    search: Search[Fitted], trainer: Trainer, folds: list[tuple[Spans, Spans]]
) -> tuple[Trial[Fitted], list[str]]:
    """The finalist with the least geometric mean score over the folds, and notes on that choice."""
    best = search.best()
    # Several whole trajectories settle the choice, unless some are beyond forecasting.
    if search.budget.quick or best.score <= EXACT or (len(folds[0][1]) > 1 and best.score < _LUCKY):
        return best, []
    kinds = {best.model.verdict.model.name: best}
    for trial in sorted(search.trials, key=lambda trial: trial.score):
        model = trial.model.verdict.model
        is_close = trial.score <= _CLOSE * best.score and model.name not in kinds and len(kinds) < _FINALISTS
        if is_close and long_run.is_stable(trainer.series, trainer.spans, model, trainer.seed):
            kinds[model.name] = trial
    finalists = list(kinds.values())

    def score(trial: Trial[Fitted], training: Spans, held: Spans) -> float:
        model = trial.model.verdict.model
        judge = Judge(trainer.series, training, held, model.latent, trainer.seed)
        models = trial.model.retrain(replace(trainer, spans=training), model).models
        return min(judge(model).score for model in models)

    def scores() -> np.ndarray | None:
        table = []
        for trial in finalists:
            if search.budget.expired():
                return None
            search.budget.announce(f"{trial.candidate.name}, on {len(folds)} more folds")
            table.append([trial.score, *(score(trial, *fold) for fold in folds)])
        return np.clip(table, EXACT, 1.0)

    if (table := search.attempt("more folds", scores)) is None:
        return best, []
    winner = int(np.log(table).mean(1).argmin())
    errors = ", ".join(f"{error:.2g}" for error in table[winner])
    notes = [f"The choice went by {len(folds) + 1} folds, on which the winner scored {errors}."]
    beaten = table[winner] > np.maximum(_CLEARLY * table.min(0), _NOTICEABLE)
    if beaten.any() or table[winner].max() > max(_UNCERTAIN * table[winner].min(), _NOTICEABLE):
        notes.append("The choice is uncertain, since the folds disagree. More data would settle it.")
    return finalists[winner], notes


def on_all_data(search: Search[Fitted], best: Trial[Fitted], trainer: Trainer) -> Verdict | None:
    """The winner trained on the trainer's spans, unless that is unstable or clearly worse, or time is up."""
    series, spans, budget, before = trainer.series, trainer.spans, search.budget, best.model.verdict
    if budget.expired() or (budget.quick and best.model.cost > _QUICK_REFIT):
        return None

    def refit() -> Verdict | None:
        budget.announce(f"{best.candidate.name}, on all the data")
        judge = Judge(series, spans, spans, before.model.latent, trainer.seed)
        models = best.model.retrain(replace(trainer, thorough=not budget.quick), before.model).models
        after = min((judge(model, before.decoder) for model in models), key=lambda verdict: verdict.score)
        # Noisy starts blur the score, so only a clear loss counts.
        holds = after.score <= 1.5 * judge(before.model, before.decoder).score + EXACT
        stable = holds and long_run.is_stable(series, spans, after.model, trainer.seed)
        return after if stable else None

    return search.attempt("on all the data", refit)


def warnings(search: Search[Fitted], best: Trial[Fitted], chaotic: bool) -> list[str]:
    notes, verdict = [], best.model.verdict
    rejected = (trial for trial in search.trials if trial.candidate.note == UNSTABLE)
    closest = min(rejected, key=lambda trial: trial.model.verdict.score, default=None)
    if closest is not None and _CLOSE * closest.model.verdict.score < best.score:
        notes.append(
            f"A rejected candidate ({closest.candidate.name}) follows the data far better. They may end "
            f"while still growing: longer trajectories would show where the growth stops."
        )
    if math.inf > verdict.validation_error > max(_UNCERTAIN * verdict.training_error, _NOTICEABLE):
        notes.append(
            "The choice is uncertain: the winner does far worse on validation than in training, so new "
            "trajectories may differ as much. More trajectories, from other starts, would help."
        )
    if (verdict.mismatch if chaotic else best.score) > _POOR:
        notes.append("The forecasts are poor. Try more latent states, more trajectories, or closer samples.")
    return notes
