"""Example 2: second-order models of a nonnormal linear system."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from biortho.dynamics import LinearSystem
from biortho.experiments.report import Report, new_figure
from biortho.experiments.study import Study
from biortho.models import GAPLoss, LinearProjection, RVPLoss, Samples
from biortho.rom import balanced_truncation, cobras, h2_error, hankel_singular_values, pod
from biortho.training import Member, Recipe, Run, train_ensemble

SYSTEM = LinearSystem([[-1, 0, 100], [0, -2, 100], [0, 0, -5]], [1, 1, 1], [1, 1, 1])
RANK, STARTS = 2, 6
TIME_STEP, STEPS = 0.02, 300  # to the paper's final time of 6
DRAWS = 80
RECIPE = Recipe(optimizer="lbfgs", steps=100, validate_every=25, warmup=0, clip=None)
BALANCED = "balanced truncation"


def run(study: Study, seed: int) -> None:
    impulse = SYSTEM.impulse_response(TIME_STEP, STEPS)
    rvp, gap = RVPLoss(SYSTEM, gamma=1.0), GAPLoss(SYSTEM, horizon=STEPS, draws=DRAWS, seed=seed)
    # Twice as long, so that a whole horizon follows each state of the impulse response.
    gradients = gap.samples(SYSTEM.impulse_response(TIME_STEP, 2 * STEPS))
    assert gradients.gradient is not None
    runs = {
        "RVP": _train(study, "RVP", rvp, rvp.samples(impulse), seed),
        "GAP": _train(study, "GAP", gap, gradients, seed),
    }
    models = {
        "POD": pod(SYSTEM, RANK),
        BALANCED: balanced_truncation(SYSTEM, RANK),
        "CoBRAS": cobras(impulse.x, gradients.gradient, RANK, gradients.weight),
        **{name: min(starts, key=lambda run: run.validation_loss).model for name, starts in runs.items()},
    }
    errors = {name: h2_error(SYSTEM, model) for name, model in models.items()}
    hankel = hankel_singular_values(SYSTEM).tolist()
    starts = {
        name: [
            {"seed": r.member.seed, "loss": r.validation_loss, "h2_error": h2_error(SYSTEM, r.model)}
            for r in found
        ]
        for name, found in runs.items()
    }

    report = Report("Example 2: a nonnormal linear system")
    report.text(
        "dx₁/dt = −x₁ + 100x₃ + u, dx₂/dt = −2x₂ + 100x₃ + u, dx₃/dt = −5x₃ + u and y = x₁ + x₂ + x₃, "
        "from Otto, Macchio and Rowley (2023). "
        f"Its Hankel singular values are {', '.join(f'{v:.5g}' for v in hankel)}. "
        f"RVP (γ = 1, L = 1/6) and GAP train ΦΨᵀ on the impulse response by Riemannian L-BFGS, from {STARTS} "
        "random starts. The lowest loss chooses among them."
    )
    rows = [(name, f"{error:.4g}", error / errors[BALANCED]) for name, error in errors.items()]
    report.table(f"Models of order {RANK}", ("Method", "Relative H₂ error", f"/ {BALANCED}"), rows)
    report.figure(_responses(models), "Impulse response, its error, and frequency response.")
    every_start = [(name, *start.values()) for name, found in starts.items() for start in found]
    report.table(
        "Every start", ("Loss", "Seed", "Final loss", "Relative H₂ error"), every_start, printed=False
    )
    for name, model in models.items():
        study.save_model(name.lower().replace(" ", "-"), model)
    study.finish({"h2_errors": errors, "hankel_singular_values": hankel, "starts": starts}, report)


def _train(study: Study, name: str, loss: Any, samples: Samples, seed: int) -> list[Run]:
    seeds = range(seed * STARTS, (seed + 1) * STARTS)
    members = [Member(LinearProjection(3, RANK, seed=s, dtype=torch.float64), RECIPE, s) for s in seeds]
    # Two subspaces have four degrees of freedom, which cannot overfit: no samples are held out.
    return train_ensemble(members, loss, samples, samples, study.execution, name)


def _responses(models: dict[str, LinearProjection]) -> Figure:
    omega = np.logspace(-1, 2, 200)
    figure, (impulse, error, gain) = new_figure(1, 3)
    true = SYSTEM.impulse_response(TIME_STEP, STEPS)
    y = SYSTEM.g(true.x).flatten()
    wide = {"color": "#c4c9ce", "linewidth": 6, "label": "full model"}
    impulse.plot(true.t, y, **wide)
    gain.loglog(omega, SYSTEM.frequency_response(omega).abs().flatten(), **wide)
    for name, model in models.items():
        reduced = SYSTEM.projected(*model.pair())
        response = reduced.g(reduced.impulse_response(TIME_STEP, STEPS).x).flatten()
        impulse.plot(true.t, response, linewidth=1.2, label=name)
        error.semilogy(true.t, (response - y).abs(), linewidth=1.2)
        gain.loglog(omega, reduced.frequency_response(omega).abs().flatten(), linewidth=1.2)
    impulse.set(xlabel="t", ylabel="y")
    error.set(xlabel="t", ylabel="|ŷ − y|", ylim=(1e-4, 1e2))
    gain.set(xlabel="ω", ylabel="|G(iω)|")
    impulse.legend(frameon=False)
    return figure
