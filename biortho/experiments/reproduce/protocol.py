"""What the table consists of, how its networks are trained, and what the paper found."""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import torch

from biortho.dynamics import System
from biortho.models import GAPLoss, ProjAE, ReconstructionLoss, RVPLoss, Samples, StandAE
from biortho.rom import DecoderROM, EncoderROM
from biortho.training import Member, Recipe

LOSSES = {"reconstruction": "Rec.", "gap": "GAP", "rvp": "RVP"}
MODELS = {"overparam": "ProjAE over-parametrized", "retraction": "ProjAE by retraction", "standae": "StandAE"}
ROMS: dict[str, type[EncoderROM | DecoderROM]] = {"encoder": EncoderROM, "decoder": DecoderROM}
WIDTHS = (3, 3, 3, 3, 3, 2)
BATCH_SIZE = 400
PAPER_SEEDS, PAPER_EPOCHS = 64, 900
REDUCED_SEEDS, REDUCED_STEPS = 12, 70_000
# Chosen on the validation data of another seed. In a short run, StandAE stalls at the paper's rate.
_REDUCED_RATES = {"overparam": 1e-3, "retraction": 1e-3, "standae": 1e-2}


class Errors(NamedTuple):
    manifold: float
    prediction: float


# Quoted from Table I of Otto, Macchio and Rowley (2023), in the order of LOSSES.
_QUOTED = {
    ("fine", "projae", "encoder"): [(0.00031, 0.08339), (0.00030, 0.00584), (0.00218, 0.00566)],
    ("fine", "standae", "encoder"): [(0.00469, 0.07078), (0.00196, 0.00646), (0.78596, 0.84948)],
    ("fine", "projae", "decoder"): [(0.00031, 0.08565), (0.00019, 0.02084), (3.67335, 27.1888)],
    ("fine", "standae", "decoder"): [(0.00068, 0.08484), (0.00165, inf), (0.79029, inf)],
    ("coarse", "projae", "encoder"): [(0.00091, 0.05780), (0.00023, 0.00658), (0.00281, 0.00570)],
    ("coarse", "standae", "encoder"): [(0.00201, 0.07553), (0.00390, 0.01381), (0.78988, 0.84743)],
    ("coarse", "projae", "decoder"): [(0.00091, 0.06229), (0.00024, inf), (0.00109, 0.3701)],
    ("coarse", "standae", "decoder"): [(0.00201, 0.12626), (0.22420, inf), (0.80293, inf)],
}


class Cell(NamedTuple):
    """One ensemble of networks. Each kind of ROM chooses its own model from it."""

    data: str
    loss: str
    model: str

    @property
    def label(self) -> str:
        return f"{self.data}, {LOSSES[self.loss]}, {MODELS[self.model]}"

    def quoted(self, rom: str) -> Errors:
        """The paper's errors. Its ProjAE is over-parametrized, and stands beside both of ours."""
        architecture = "standae" if self.model == "standae" else "projae"
        return Errors(*_QUOTED[self.data, architecture, rom][list(LOSSES).index(self.loss)])


@dataclass(frozen=True)
class Protocol:
    """The paper's training if `full`, else a shorter one. `steps`, if given, replaces either's length."""

    full: bool
    seeds: int
    steps: int | None = None
    seed: int = 0

    def loss(self, name: str, system: System, offset: int = 0) -> Any:
        if name == "gap":
            return GAPLoss(system, horizon=20, draws=10, seed=2 * self.seed + offset)
        return RVPLoss(system) if name == "rvp" else ReconstructionLoss()

    def recipe(self, model: str, samples: Samples) -> Recipe:
        if not self.full:
            steps, rate = self.steps or REDUCED_STEPS, _REDUCED_RATES[model]
            return Recipe(
                steps=steps, rate=rate, batch_size=BATCH_SIZE, betas=(0.9, 0.99), second_moment="entrywise"
            )
        epoch = len(samples) // samples.group // round(BATCH_SIZE / samples.group)
        return Recipe(
            steps=self.steps or PAPER_EPOCHS * epoch,
            rate=1e-3,
            batch_size=BATCH_SIZE,
            schedule="plateau",
            patience=50,
            validate_every=epoch,
            warmup=0,
            clip=None,
            beta=1e-5,
            second_moment="entrywise",
        )

    def members(self, model: str, samples: Samples) -> list[Member]:
        """Every cell gets the same seeds, so the two kinds of ProjAE share starts and batches."""
        recipe, first = self.recipe(model, samples), self.seed * self.seeds
        return [Member(_start(model, seed), recipe, seed) for seed in range(first, first + self.seeds)]

    def describe(self) -> str:
        paper = (
            f"{PAPER_SEEDS} seeds, {PAPER_EPOCHS} epochs, rate 0.001 with the plateau schedule, "
            "no warm-up, no clipping, RVP batches of two whole trajectories"
        )
        if not self.full:
            return (
                f"Reduced protocol: {self.seeds} seeds, {self.steps or REDUCED_STEPS:,} steps, "
                f"a rate of {_REDUCED_RATES['retraction']} (StandAE: {_REDUCED_RATES['standae']}) "
                "that falls linearly to zero, Adam's β₂ = 0.99, a warm-up on "
                "reconstruction, gradients clipped to norm 1, RVP batches of single states. Data, widths and "
                f"the choice of models are the paper's. --full has {paper}."
            )
        changes = [f"{self.seeds} seeds"] * (self.seeds != PAPER_SEEDS)
        changes += [f"{self.steps:,} steps"] if self.steps else []
        return f"The paper's protocol: {paper}." + (
            f" Changed to {' and '.join(changes)}." if changes else ""
        )


def _start(model: str, seed: int) -> ProjAE | StandAE:
    if model == "standae":
        return StandAE(WIDTHS, seed=seed, dtype=torch.float32)
    return ProjAE(WIDTHS, model, seed=seed, dtype=torch.float32)
