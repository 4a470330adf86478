"""The members that `fit` trains: their starts, recipes and seeds."""

from dataclasses import dataclass, replace

import numpy as np

from biortho.errors import InputError
from biortho.fitting.checks import check_count
from biortho.fitting.plan import choose_gain, choose_recipe
from biortho.fitting.task import Task
from biortho.models.layers import METHODS
from biortho.training.ensemble import Member
from biortho.training.recipe import Recipe

MEMBERS = 4
# Below this POD error, steps of the usual size lose more accuracy than the run wins back.
_NEARLY_LINEAR = 2e-3
_RATE_PER_ERROR = 3.0


def default_optimizer(rate: float | None) -> str:
    """A rate that is given without an optimizer is Adam's, whose rates are several times Muon's."""
    return "muon" if rate is None else "adam"


@dataclass(frozen=True, kw_only=True)
class EnsembleSettings:
    """The training settings of `fit`, checked before any data is read. None stands for the default.

    Attributes:
        is_named: whether the user asked for these networks, so that no other model is to be tried.
    """

    method: str
    optimizer: str
    steps: int | None
    count: int | None
    rate: float | None
    batch_size: int | None
    seed: int
    is_named: bool = True

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be 'retraction' or 'overparam', got {self.method!r}")
        check_count("members", self.size)
        check_count("seed", self.seed, least=0)
        self._recipe(0)
        if self.optimizer == "lbfgs" and (self.rate or self.batch_size):
            raise InputError(
                "L-BFGS takes no rate and no batch size: it searches along a line on all snapshots"
            )

    @property
    def size(self) -> int:
        return MEMBERS if self.count is None else self.count

    def members(self, task: Task) -> list[Member]:
        """Where POD is nearly exact, the first half start as POD and take steps of its error's size."""
        pod_error = float(task.modes.errors[task.widths[-1]])
        members = []
        for index, seed in enumerate(np.random.SeedSequence(self.seed).generate_state(self.size).tolist()):
            recipe, gentle = self._recipe(index), pod_error < _NEARLY_LINEAR and index < self.size / 2
            if gentle and self.optimizer in ("adam", "muon") and self.rate is None:
                recipe = replace(recipe, rate=_RATE_PER_ERROR * pod_error)
            gain = 1.0 if gentle else choose_gain(self.optimizer, index)
            members.append(Member(task.start(self.method, seed, gentle, gain), recipe, seed))
        return members

    def _recipe(self, index: int) -> Recipe:
        recipe = choose_recipe(self.optimizer, self.steps, index)
        return replace(
            recipe,
            rate=recipe.rate if self.rate is None else self.rate,
            batch_size=recipe.batch_size if self.batch_size is None else self.batch_size,
        )
