"""The candidates of the route with equations, from the simplest to the costliest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from biortho.dynamics.sparse_system import SparseSystem
from biortho.errors import InputError
from biortho.reduction.equations import networks, rows
from biortho.reduction.equations.deim import pod_deim
from biortho.reduction.equations.freeing import freed
from biortho.reduction.equations.space import Space
from biortho.reduction.equations.starts import Starts
from biortho.reduction.equations.trainer import Trainer
from biortho.reduction.equations.trials import Found, Problem
from biortho.search.candidates import Candidate
from biortho.search.search import Entry, Search, Trial
from biortho.training import ranks

Outcome = Trial[Found] | Candidate | None

_MARGIN = 0.05  # A later model must win by this share, since its iterations were chosen on the same runs.
_EXACT = 1e-14
# Estimated seconds: of a start without its adjoints, and of the refinements at each effort.
_START = 0.4
_PAIR = {"quick": 1.0, "full": 10.0}
_FREE = {"quick": 1.0, "full": 20.0}
_OTHER_PAIRS = 0.4  # The share of that which a start gets if it is not the best.
_MOST_QUICK_ADJOINT = 1.0


class Plan:
    """Runs the candidates, and keeps their lines in `candidates`, and the sparse pairs in `choices`."""

    def __init__(self, problem: Problem, starts: Starts, free: bool) -> None:
        self._problem, self._starts, self._free, self._budget = problem, starts, free, problem.task.budget
        self._sparse = isinstance(problem.full.system, SparseSystem)
        self._begun: list[Trial[Found]] = []
        self.candidates: list[Candidate] = []
        self.choices: list[Trial[Found]] = []

    def dense(self) -> Trial[Found]:
        """The best model that reads the whole state."""
        search: Search[Found] = Search(self._budget, _MARGIN, _EXACT)
        later = self._free_entries(search)
        if self._sparse:
            later.append(Entry("POD-DEIM", _START, self._deim))
        else:
            later.insert(0, Entry("ProjAE", _PAIR["full"], partial(self._network, search)))
        return self._best(search, self._linear_entries() + later)

    def sparse(self, wanted: int | np.ndarray) -> Trial[Found]:
        """The best model that reads so many rows, or those rows. It starts from the best dense pair."""
        dense = self._best(Search(self._budget, 0, _EXACT), self._linear_entries()).model
        self.candidates = [replace(line, name=f"dense: {line.name}") for line in self.candidates]
        self._problem.bar = np.inf  # A sparse model need not beat a dense start.
        seconds = _PAIR[self._budget.effort]
        choices: dict[str, Callable[[], np.ndarray]] = {"the given rows": lambda: np.asarray(wanted)}
        if isinstance(wanted, int):
            modes = {"adjoint modes": self._starts.adjoint_modes, "POD modes": self._starts.modes}
            found = {name: own for name, own in modes.items() if own is not None}
            choices = {f"Q-DEIM on {name}": partial(rows.q_deim, own, wanted) for name, own in found.items()}
            choices["R₁,₂"] = partial(
                rows.by_penalty, dense, list(found.values()), wanted, self._budget.quick
            )

        def refit(name: str) -> Outcome:
            try:
                return rows.refitted(name, dense, choices[name](), seconds)
            except InputError as error:
                return Candidate(name, note=str(error))

        search: Search[Found] = Search(self._budget, _MARGIN, _EXACT)
        entries = [Entry(name, seconds, partial(refit, name)) for name in choices]
        best = self._best(search, entries + self._free_entries(search))
        self.choices = [trial for trial in search.trials if trial.candidate.name in choices]
        return best

    def _best(self, search: Search[Found], entries: list[Entry[Found]]) -> Trial[Found]:
        # An entry needs those before it, so it counts as no cheaper than they are.
        costs = accumulate((entry.cost for entry in entries), max)
        search.run([replace(entry, cost=cost) for entry, cost in zip(entries, costs, strict=True)])
        self.candidates += search.candidates
        return search.best("Try another latent size, or train on trajectories more like those of validation.")

    def _linear_entries(self) -> list[Entry[Found]]:
        starts, adjoint = self._starts, self._starts.adjoint_seconds
        methods = [
            ("POD-Galerkin" if self._sparse else "POD", starts.pod, 0),
            ("CoBRAS", starts.cobras, adjoint),
            ("balanced", starts.balanced, starts.balancing_seconds),
        ]
        if self._sparse and self._problem.full.system.observes_state:
            methods.pop()  # For whole states, a second sweep of adjoints gives about the same start.
        entries: list[Entry[Found]] = [
            Entry(name, _START, partial(self._start, name, method))
            for name, method, seconds in methods
            if not self._budget.quick or seconds <= _MOST_QUICK_ADJOINT
        ]
        seconds, places = _PAIR[self._budget.effort], range(1 if self._budget.quick else len(entries))
        return entries + [
            Entry("linear pair", seconds, partial(self._pair, place, seconds)) for place in places
        ]

    def _free_entries(self, search: Search[Found]) -> list[Entry[Found]]:
        seconds = _FREE[self._budget.effort]
        return [Entry("free dynamics", seconds, partial(self._freed, search, seconds))] if self._free else []

    def _start(self, name: str, method: Callable[[], Space]) -> Outcome:
        space = self._space(name, method)
        if isinstance(space, Candidate):
            return space
        trial = Trainer(self._problem, space).start(name)
        self._begun.append(trial)
        return trial

    def _space(self, name: str, method: Callable[[], Space]) -> Space | Candidate:
        """The method's space, or why it has none. Ranks take that of the first, so that they agree."""
        task = self._problem.task
        shared = task.execution.distribute is not None
        found: Space | Candidate = Candidate(name)
        if not shared or ranks.rank_and_size()[0] == 0:
            try:
                found = method()
                if (width := found.basis.shape[1]) < task.latent:
                    found = Candidate(name, note=f"it finds only {width} directions, fewer than latent")
            except InputError as error:
                found = Candidate(name, note=str(error))
        return ranks.gather(found)[0] if shared else found

    def _pair(self, place: int, seconds: float) -> Outcome:
        """From the start that holds this place among them."""
        ranked = sorted(self._begun, key=lambda trial: (trial.score, trial.candidate.training_error))
        if place >= len(ranked):
            return None
        found = ranked[place].model
        if found.trainer.space.basis.shape[1] == self._problem.task.latent:  # The pair has no room to move.
            return None
        name = f"linear pair from {ranked[place].candidate.name}"
        return found.trainer.refined_pair(name, [found.pair], seconds * (_OTHER_PAIRS if place else 1))

    def _freed(self, search: Search[Found], seconds: float) -> Outcome:
        best = _best_pair(search)
        if best is None or best.model.trainer.form.is_linear:
            return None
        return freed("free dynamics", best.model, seconds)

    def _network(self, search: Search[Found]) -> Outcome:
        best = _best_pair(search)
        if best is None or not best.candidate.name.startswith("linear pair"):
            return None
        return networks.refined(best.candidate.name.replace("linear pair", "ProjAE"), best.model)

    def _deim(self) -> Outcome:
        if not self._begun or self._begun[0].candidate.name != "POD-Galerkin":
            return None
        if (galerkin := self._begun[0].model).trainer.form.is_exact:
            return Candidate("POD-DEIM", note="not needed: POD-Galerkin has exact tensors")
        try:
            return self._problem.trial_of("POD-DEIM", Found(partial(pod_deim, self._problem, galerkin)))
        except InputError as error:  # The nonlinear term may refuse a decoded state.
            return Candidate("POD-DEIM", note=f"left out: {error}")


def _best_pair(search: Search[Found]) -> Trial[Found] | None:
    pairs = [trial for trial in search.trials if trial.model.pair is not None]
    return min(pairs, key=lambda trial: (trial.score, trial.candidate.training_error), default=None)
