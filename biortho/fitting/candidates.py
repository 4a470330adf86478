"""The models that `fit` tries, as entries of a search. All work in the coordinates of the POD modes."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from biortho.coordinates.space import Coordinates
from biortho.fitting import plan
from biortho.fitting.lifting import lifted
from biortho.fitting.members import EnsembleSettings
from biortho.fitting.pairs import Pair, least_squares_partner, sample_of
from biortho.fitting.starts import encoder_starts
from biortho.fitting.task import Task
from biortho.models.closing import Residuals
from biortho.models.losses import ReconstructionLoss
from biortho.models.projae import ProjAE
from biortho.models.regression import TRIAL_POINTS, Kernel, choose_kernel, homography, spread_over
from biortho.models.tuning import FEW_POINTS
from biortho.search.budget import Budget
from biortho.search.candidates import Candidate
from biortho.search.search import Entry, Search, Trial
from biortho.training.ensemble import Member, Run, train_ensemble
from biortho.training.loop import History
from biortho.training.recipe import Recipe

# A start is POD or nearly so, and rounding alone must not make it the winner.
_MARGIN = 5e-4
# Little can be gained below this error, since a kernel regression in float64 rounds at about a tenth of it.
_FLOOR = 1e-8
# A network's weights and member are chosen on the validation snapshots, which flatters it there. A plain one
# gains nothing from the refit on all snapshots either. Each is a reason to want this much less error.
_HANDICAP = 1.25
# A pair trains in rounds, on ever more snapshots, until the validation error stalls.
_ROUND, _MOST_ROUNDS, _PATIENCE, _GAIN = 26, 10, 2, 0.03
_MOST_POINTS = 1000
# The starts that get one round before one is chosen, since the first error ranks them only roughly.
_FINALISTS = 3
SHORT_STEPS = 2500
# A full training gains about this much on a short one.
_LONG_GAIN = 5.0


@dataclass(frozen=True, eq=False)
class Fitted:
    """A candidate's model of the coordinates, and how to fit it to other snapshots.

    Attributes:
        model: None for POD.
        run: the place of its training in the list of runs.
        kernel: that of a closed model. `pair` is there if its encoder is linear.
    """

    model: ProjAE | None = None
    run: int | None = None
    kernel: Kernel | None = None
    pair: Pair | None = None


class Candidates:
    """A search among the models of a task.

    An error is the mean of ‖x − P(x)‖, relative to the spread of the snapshots about their mean. In a mean of
    squares, one snapshot at the edge of the data would decide among the models.

    Attributes:
        runs: the trainings so far. A kernel regression counts as one without steps.
    """

    def __init__(self, task: Task, ensemble: EnsembleSettings, budget: Budget) -> None:
        self.task, self.ensemble, self.budget = task, ensemble, budget
        self.search: Search[Fitted] = Search(budget, _MARGIN, _FLOOR)
        self.coordinates = Coordinates(task.scaling, task.modes)
        self.runs: list[Run] = []
        self._started: dict[str, Pair] = {}
        self._networks_fall_short = False

    def run(self) -> Trial[Fitted]:
        """Try the networks that the settings name, or without such settings all models."""
        named = partial(self._networks, "network", self.ensemble, self.task.closed)
        entries = [Entry("POD", 0.0, self._pod)]
        if not self.task.pod_is_exact():
            tries_all = self.task.closed and not self.ensemble.is_named
            entries += self._all_entries() if tries_all else [Entry("network", 0.0, named)]
        self.search.run(entries)
        return self.search.best()

    def refitted(self, fitted: Fitted, c: Tensor, labels: np.ndarray | None, turn: Tensor | None) -> Fitted:
        """A closed model fitted to more snapshots. `turn` maps its coordinates to theirs, if they differ."""
        assert fitted.model is not None and fitted.kernel is not None
        if (pair := fitted.pair) is None:
            network = fitted.model.opened()
            if turn is not None:
                network = lifted(network, turn.cpu().numpy()).to(c.device)
                network.outer.reproject()
            return replace(fitted, model=Residuals.of(network, c).closed(fitted.kernel))
        if turn is not None:
            pair = replace(pair, phi=turn @ pair.phi, psi=turn @ pair.psi)
        # Snapshots that the encoder has not seen have rougher codes, which would spoil a regression on them.
        if len(self._training) < _MOST_POINTS and not self.budget.expired():
            if pair.iterations and not self.task.is_one_path:
                pair = pair.trained(c, labels, self._training_points, _ROUND, self.budget.expired)
            pair = pair.with_best_kernel(c, labels, self._trial_points, any_kind=False)
        return Fitted(self._closed(pair, c), fitted.run, pair.kernel, pair)

    def on_device(self, c: np.ndarray) -> Tensor:
        return torch.from_numpy(c).to(self.budget.execution.device)

    def _all_entries(self) -> list[Entry[Fitted]]:
        """The costs are those of a few hundred snapshots, beyond which the trials take samples."""
        short = replace(self.ensemble, steps=SHORT_STEPS)
        methods: list[tuple[str, float, Callable[[], Trial[Fitted] | None]]] = [
            ("kernel regression", 0.5, self._regression),
            ("linear pair, as started", 1.5, self._best_start),
            ("linear pair, trained", 3.0, self._trained_pair),
            ("short network", 6.0, partial(self._networks, "short network", short, True)),
            ("network", 20.0, self._long_networks),
        ]
        return [Entry(name, cost, partial(self._unless_exact, run)) for name, cost, run in methods]

    def _unless_exact(self, run: Callable[[], Trial[Fitted] | None]) -> Trial[Fitted] | None:
        return None if self._best_error <= _FLOOR else run()

    def _pod(self) -> Trial[Fitted]:
        """POD which, like the other candidates, has only the training snapshots."""
        mean = self._training.mean(0)
        axes = self.task.training_axes.to(mean)
        kept = torch.nn.functional.pad(axes, (0, 0, 0, len(mean) - len(axes)))
        return self._judged("POD", lambda c: mean + (c - mean) @ kept @ kept.mT, Fitted())

    def _regression(self) -> Trial[Fitted]:
        """From the leading POD coordinates, as they are or whitened."""
        c = self._training
        psi = torch.eye(c.shape[1], self.task.widths[-1]).to(c)
        phi = least_squares_partner(psi, c)
        sample = sample_of(phi, psi, c, self._labels, FEW_POINTS)
        views = (None, homography(sample.points, psi.mT @ psi))
        kernel = min((choose_kernel(sample, view) for view in views), key=lambda kernel: kernel.error)
        return self._pair_trial("kernel regression", Pair(phi, psi, kernel))

    def _best_start(self) -> Trial[Fitted] | None:
        c, task = self._training, self.task
        few = c[spread_over(len(c), self._training_points)].cpu().numpy()
        starts = encoder_starts(few, task.modes.basis, task.scaling, task.widths[-1], task.is_one_path)
        for name, psi in starts.items():
            if self.budget.expired():
                break
            start = partial(Pair.started, self.on_device(psi), c, self._labels)
            if (pair := self.search.attempt(f"linear pair from {name}", start)) is not None:
                self._started[name] = pair
        if not self._started:
            return None
        name = min(self._started, key=lambda name: self._started[name].kernel.error)
        pair = self._started[name].with_best_kernel(c, self._labels, FEW_POINTS)
        return self._pair_trial(f"linear pair from {name}", pair)

    def _trained_pair(self) -> Trial[Fitted] | None:
        c, labels, is_brief = self._training, self._labels, self.budget.quick or self.task.is_one_path
        ranked = sorted(self._started, key=lambda name: self._started[name].kernel.error)
        finalists = {
            name: self._started[name].trained(c, labels, self._trial_points, _ROUND, self.budget.expired)
            for name in ranked[: 1 if is_brief else _FINALISTS]
        }
        if not finalists:
            return None
        name = min(finalists, key=lambda name: finalists[name].kernel.error)
        pairs, history, began = [finalists[name]], History(), self.budget.seconds
        points = self._training_points
        while True:
            error = self._error(self._closed(pairs[-1], c[spread_over(len(c), points)]), validation=True)
            history.add(pairs[-1].iterations, self.budget.seconds - began, error**2)
            if _has_stalled(history.losses, 1 if is_brief else _PATIENCE) or self.budget.quick:
                break
            if len(pairs) == _MOST_ROUNDS or self.budget.expired():
                break
            further = partial(pairs[-1].trained, c, labels, points, _ROUND, self.budget.expired)
            if (pair := self.search.attempt("linear pair, further training", further)) is None:
                break
            pairs.append(pair)
        pair = pairs[int(np.argmin(history.losses))].with_best_kernel(c, labels, self._trial_points)
        return self._pair_trial(f"linear pair from {name}, trained", pair, history)

    def _networks(self, name: str, ensemble: EnsembleSettings, closed: bool) -> Trial[Fitted]:
        """The best member on the validation snapshots, closed if that is asked for and helps."""
        task, budget = self.task, self.budget
        if budget.quick and ensemble.steps is None:
            ensemble = replace(ensemble, steps=min(SHORT_STEPS, plan.choose_recipe(ensemble.optimizer).steps))
        data = (ReconstructionLoss(), task.training, task.validation)
        train = partial(
            train_ensemble, ensemble.members(task), *data, budget.execution, name, stop=self._is_late
        )
        runs = train() if budget.execution.distribute else _until_interrupted(train, budget)
        best = min(runs, key=lambda run: run.validation_loss)
        self.runs += runs
        fitted, steps = (
            Fitted(best.model, [run is best for run in self.runs].index(True)),
            best.history.steps[-1],
        )
        if not task.compressed:
            x = task.validation.x
            error = float((best.model(x) - x).detach().norm(dim=1).mean())
            return Trial(Candidate(name, math.nan, error, steps), fitted, error)
        padding = np.eye(self.coordinates.size, best.model.widths[0])
        network = lifted(best.model.opened().double(), padding).to(self._training.device)
        plain = self._judged(name, network, fitted, steps)
        if not closed or budget.interrupted:
            return plain
        residuals = Residuals.of(network, self._training)
        kernel = residuals.kernel(self._labels, self._trial_points)
        model = residuals.closed(kernel)
        trial = self._judged(f"{name}, closed", model, replace(fitted, model=model, kernel=kernel), steps)
        self._networks_fall_short = self._falls_short(network, model)
        if _HANDICAP * plain.score < trial.score:
            return replace(plain, score=_HANDICAP**2 * plain.score)
        return replace(trial, score=_HANDICAP * trial.score)

    def _falls_short(self, network: ProjAE, closed: ProjAE) -> bool:
        """Whether the encoder folds the data, which closing cannot mend but longer training may.

        A fold spoils few snapshots, so it shows in the root mean square and not in the mean.
        """
        leader = self.search.best().model
        rival = network if leader.kernel is None or leader.model is None else leader.model
        plain, *others = (np.linalg.norm(self._misses(model, True)) for model in (network, closed, rival))
        reach = _LONG_GAIN if self.task.is_one_path else 1 / _HANDICAP
        return bool(plain < 2 * others[0] and (rival is network or plain < reach * others[1]))

    def _is_late(self) -> bool:
        """Ranks that train different members cannot ask together, so each reads its own clock."""
        if self.budget.execution.distribute == "runs":
            return self.budget.seconds >= (self.budget.time_limit or math.inf)
        return self.budget.expired()

    def _long_networks(self) -> Trial[Fitted] | None:
        # No network gets far below POD at its outer width, nor below the noise.
        rows, outer = self.task.split.validation, self.task.widths[1]
        width = min(outer, plan.signal_modes(self.task.modes.values) or outer)
        beyond = np.square(self.task.compressed_data[rows, width:]).sum(1) + self.task.outside[rows]
        is_at_bound = self._best_error < 1.5 * np.sqrt(beyond).mean()
        if is_at_bound or not self._networks_fall_short:
            return None
        return self._networks("network", self.ensemble, True)

    def _pair_trial(self, name: str, pair: Pair, history: History | None = None) -> Trial[Fitted]:
        model = self._closed(pair, self._training)
        trial = self._judged(name, model, Fitted(model, len(self.runs), pair.kernel, pair), pair.iterations)
        member = Member(model.opened(), Recipe(optimizer="lbfgs", steps=max(1, pair.iterations)))
        history = history or History([0], [0.0], [trial.score**2])
        self.runs.append(Run(member, model, history, None, model.constraint_error(), "torch"))
        return trial

    def _closed(self, pair: Pair, c: Tensor) -> ProjAE:
        return Residuals.of(pair.network(self.ensemble.method), c).closed(pair.kernel)

    def _judged(
        self, name: str, project: Callable[[Tensor], Tensor], fitted: Fitted, iterations: int = 0
    ) -> Trial[Fitted]:
        training, validation = self._error(project, False), self._error(project, True)
        return Trial(Candidate(name, training, validation, iterations), fitted, validation)

    def _error(self, project: Callable[[Tensor], Tensor], validation: bool) -> float:
        return float(np.nan_to_num(self._misses(project, validation).mean(), nan=math.inf, posinf=math.inf))

    @torch.no_grad()
    def _misses(self, project: Callable[[Tensor], Tensor], validation: bool) -> np.ndarray:
        rows = self.task.split.validation if validation else self.task.split.training
        c = self.on_device(self.task.compressed_data[rows])
        return np.sqrt((project(c) - c).square().sum(1).cpu().numpy() + self.task.outside[rows])

    @property
    def _best_error(self) -> float:
        return self.search.best().score

    @property
    def _trial_points(self) -> int:
        """A path needs fewer points than a family to show how smooth it is."""
        return FEW_POINTS if self.budget.quick or self.task.is_one_path else TRIAL_POINTS

    @property
    def _training_points(self) -> int:
        return _MOST_POINTS if self._trial_points == TRIAL_POINTS else FEW_POINTS

    @cached_property
    def _training(self) -> Tensor:
        return self.on_device(self.task.compressed_data[self.task.split.training])

    @property
    def _labels(self) -> np.ndarray | None:
        return self.task.labels(self.task.split.training)


def _until_interrupted(train: Callable[[], list[Run]], budget: Budget) -> list[Run]:
    """In a thread of its own, a training is not unwound by Ctrl-C, and ends with its best weights."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(train)
        try:
            while not future.done():
                wait([future], timeout=0.1)  # Not every system interrupts an endless wait.
        except KeyboardInterrupt:
            budget.interrupted = True
        return future.result()


def _has_stalled(squares: list[float], patience: int) -> bool:
    return len(squares) > patience and min(squares[-patience:]) > (1 - _GAIN) ** 2 * min(squares[:-patience])
