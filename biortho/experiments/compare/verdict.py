"""What a comparison shows, in sentences."""

import math
from statistics import median

from scipy.stats import binomtest

from biortho.experiments.compare.protocol import Arms, Outcome, best_optimizers

OPTIMIZERS = {"adam": "Adam", "muon": "Muon", "sgd": "SGD", "lbfgs": "L-BFGS"}
_NAMES = {"retraction": "retraction", "overparam": "over-parametrization"}
_PLACES = {"retraction": "on the manifold", "overparam": "over-parametrized"}


def gains(arms: Arms) -> dict[str, dict[str, float]]:
    """Ratios of median test errors: what the manifold gains under each optimizer, and Muon in each method."""
    found = {"manifold": {name: _ratio(arm["overparam"], arm["retraction"]) for name, arm in arms.items()}}
    if {"adam", "muon"} <= arms.keys():
        found["optimizer"] = {
            method: _ratio(arms["adam"][method], arms["muon"][method]) for method in _PLACES
        }
        found["both"] = {"muon": _ratio(arms["adam"]["overparam"], arms["muon"]["retraction"])}
    return found


def verdict(arms: Arms, measure: str) -> str:
    """Which method leads, each with its best optimizer; and what that choice of optimizer gains."""
    if _all_failed(arms):
        return (
            "There is no verdict: in both methods, half of the seeds or more diverged or blew up. "
            "Try more --steps, or other --rates."
        )
    best = best_optimizers(arms)
    ours, theirs = ((f"{_NAMES[m]} with {OPTIMIZERS[best[m]]}", arms[best[m]][m]) for m in _NAMES)
    text = f"Verdict: {_contrast(measure, ours, theirs)}"
    if "optimizer" in (found := gains(arms)):
        ratios = " and ".join(f"{ratio:.3g} {_PLACES[m]}" for m, ratio in found["optimizer"].items())
        text += f" Adam's error over Muon's is {ratios}."
    return text


def contrasts(arms: Arms, measure: str) -> list[str]:
    """What the manifold gains under each optimizer, and the optimizer in each method."""
    if _all_failed(arms):
        return []
    sentences = [
        f"What the manifold gains with {OPTIMIZERS[name]}: "
        + _contrast(measure, ("retraction", arm["retraction"]), ("over-parametrization", arm["overparam"]))
        for name, arm in arms.items()
    ]
    if {"adam", "muon"} <= arms.keys():
        adam, muon = arms["adam"], arms["muon"]
        sentences += [
            f"What the optimizer gains {place}: "
            + _contrast(measure, ("Muon", muon[method]), ("Adam", adam[method]))
            for method, place in _PLACES.items()
        ]
        ours, theirs = ("Muon on the manifold", muon["retraction"]), ("the paper's way", adam["overparam"])
        sentences.append(f"Both together: {_contrast(measure, ours, theirs)}")
    return sentences


def divergence(outcome: Outcome) -> str | None:
    failed = [entry for entry in outcome.entries if entry.run.failure]
    at = ", ".join(f"{rate:g}" for rate in sorted({entry.rate for entry in failed}))
    return f"{len(failed)} of {len(outcome.entries)} runs diverged (learning rate {at})." if failed else None


def edge_of_search(outcome: Outcome) -> str | None:
    rates = list(outcome.by_rate())
    if len(rates) > 1 and outcome.rate in (rates[0], rates[-1]):
        return f"its best rate, {outcome.rate:g}, lies at the edge of the search; --rates can widen that."
    return None


def _all_failed(arms: Arms) -> bool:
    return all(math.isinf(_error(outcome)) for arm in arms.values() for outcome in arm.values())


def _error(outcome: Outcome) -> float:
    return median(outcome.values("error"))


def _ratio(first: Outcome, second: Outcome) -> float:
    return _error(first) / _error(second) if _error(second) else math.nan


def _contrast(measure: str, first: tuple[str, Outcome], second: tuple[str, Outcome]) -> str:
    """Who leads, by how much, and how surely. The seeds are paired by their starts."""
    (name, ahead), (other, behind) = sorted((first, second), key=lambda side: _error(side[1]))
    pairs = list(zip(ahead.values("error"), behind.values("error"), strict=True))
    wins, losses = sum(a < b for a, b in pairs), sum(a > b for a, b in pairs)
    if not wins + losses:
        return "no difference, since every seed has the same error in both."
    chance = binomtest(wins, wins + losses).pvalue
    return (
        f"{name} has a median {measure} of {_error(ahead):.4g}, and {other} {_ratio(behind, ahead):.4g} "
        f"times that. It is ahead from {wins} of {len(pairs)} starts (sign test: p = {chance:.2g}"
        f"{', so more seeds could turn this' if chance > 0.05 else ''})."
    )
