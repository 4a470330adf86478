"""What a training run does, and where it is done."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import SupportsFloat, get_args

import torch

from biortho.errors import InputError
from biortho.models.samples import Samples


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of one run. They mean the same for both methods and on every backend.

    The objective is the loss over the square of the model's `scale`, plus the two penalties, so a recipe
    does not depend on the data's units.

    Attributes:
        steps: optimizer steps.
        rate: the learning rate. L-BFGS has none: it takes all samples at once and searches along a line.
        outer_rate: the factor on `rate` for a ProjAE's outer layer. Zero holds that layer, under L-BFGS too.
        optimizer: "adam", "muon", "sgd" or "lbfgs". Under Muon, biases take Adam's step.
        batch_size: samples per step, rounded to whole groups. Each epoch drops its incomplete last batch.
        schedule: "linear" holds the rate, then lowers it to zero over the last `decay` share of the steps.
            "plateau" divides it by ten after `patience` validations without gain, as in the paper.
        warmup: the share of steps in which the loss takes over from plain reconstruction.
            Its first third is reconstruction alone.
        clip: the largest norm of the whole gradient, or None. L-BFGS does not clip.
        beta: the factor on the paper's regularizer R of over-parametrized layers.
        frobenius: the factor on ‖Φ‖² + ‖Ψ‖².
        betas: Adam's decay rates. The first is also SGD's momentum.
        second_moment: "oblique", "entrywise" or "scalar", as in `RiemannianAdam`. "auto" is the first,
            but goes on with the second if it finds a checkpoint of that, as earlier releases wrote.
        validate_every: steps between validations; by default a fiftieth of the run.
        momentum: Muon's, which is of Nesterov's kind.

    Raises:
        InputError: if a setting has the wrong type or is out of range.
    """

    steps: int = 30_000
    rate: float = 3e-3
    outer_rate: float = 1.0
    batch_size: int = 400
    optimizer: str = "adam"
    schedule: str = "linear"
    decay: float = 0.5
    patience: int = 50
    warmup: float = 0.2
    clip: float | None = 1.0
    beta: float = 1e-5
    frobenius: float = 0.0
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8
    second_moment: str = "auto"
    validate_every: int | None = None
    momentum: float = 0.98

    def __post_init__(self) -> None:
        _check_types(self)
        _check_choice(self, "optimizer", ("adam", "sgd", "lbfgs", "muon"))
        _check_choice(self, "schedule", ("linear", "constant", "plateau"))
        _check_choice(self, "second_moment", ("auto", "oblique", "scalar", "entrywise"))
        _check_counts(self, "steps", "batch_size", "patience", "validate_every")
        for name in ("rate", "clip", "eps"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive and finite, got {value}")
        limits = {"decay": 1, "warmup": 1, "outer_rate": math.inf, "beta": math.inf, "frobenius": math.inf}
        for name, limit in limits.items():
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"{name} must lie between 0 and {limit}, got {getattr(self, name)}")
        if not 0 <= self.momentum < 1:
            raise InputError(f"momentum must lie in [0, 1), got {self.momentum}")
        pair = isinstance(self.betas, Collection) and len(self.betas) == 2
        if not (pair and all(_is_number(beta) and 0 <= beta < 1 for beta in self.betas)):
            raise InputError(f"betas must be two numbers in [0, 1), got {self.betas}")

    @property
    def validation_interval(self) -> int:
        return self.validate_every or math.ceil(self.steps / 50)

    @property
    def adam_rule(self) -> str:
        """The second moment that a new run takes."""
        return "oblique" if self.second_moment == "auto" else self.second_moment

    def as_first_released(self) -> "Recipe":
        """This recipe with the second moment that the first releases took by default."""
        return replace(self, second_moment="entrywise") if self.second_moment == "auto" else self

    def samples_per_step(self, samples: Samples) -> int:
        """The batch size in whole groups of these samples."""
        groups = len(samples) // samples.group
        wanted = groups if self.optimizer == "lbfgs" else round(self.batch_size / samples.group)
        return min(max(wanted, 1), groups) * samples.group


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and how runs are carried out.

    Attributes:
        backend: "kernel" forces the Numba kernels, "torch" forbids them, "auto" takes the faster.
        device: where torch trains; by default where the model is. Trained models return to their own.
        workers: threads on the kernels, for members or for trajectories; by default one per core.
        progress: show a progress bar on standard error.
        checkpoints: a folder. A run that finds its checkpoint there goes on from it.
        checkpoint_seconds: the least time between two checkpoints of an unfinished run.
        distribute: in a torch.distributed group, "runs" shares the members among the ranks,
            and "data" shares every batch.
    """

    backend: str = "auto"
    device: torch.device | str | None = None
    workers: int | None = None
    progress: bool = False
    checkpoints: Path | str | None = None
    checkpoint_seconds: float = 5.0
    distribute: str | None = None

    def __post_init__(self) -> None:
        _check_types(self)
        _check_choice(self, "backend", ("auto", "kernel", "torch"))
        _check_choice(self, "distribute", (None, "runs", "data"))
        _check_counts(self, "workers")

    def thread_count(self) -> int:
        """`workers`, or else this rank's share of the cores."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if self.distribute else 1
        return self.workers or max(1, cores // neighbours)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) or (getattr(value, "ndim", None) == 0 and isinstance(value, SupportsFloat))


def _check_types(settings: Recipe | Execution) -> None:
    for field in fields(settings):
        value = getattr(settings, field.name)
        if value is None and type(None) in get_args(field.type):
            continue
        if (
            {int, float} & {field.type, *get_args(field.type)}
            and field.name != "betas"
            and not _is_number(value)
        ):
            raise InputError(f"{field.name} must be a number, got {value!r}")


def _check_choice(settings: object, name: str, choices: tuple[str | None, ...]) -> None:
    if (value := getattr(settings, name)) not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def _check_counts(settings: object, *names: str) -> None:
    for name in names:
        if (value := getattr(settings, name)) is not None and not (
            isinstance(value, Integral) and int(value) > 0
        ):
            raise InputError(f"{name} must be a positive whole number, got {value!r}")
