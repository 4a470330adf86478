import math

import numpy as np
import pytest

from biortho import InputError
from biortho.search import budget as budgets
from biortho.search.budget import Budget
from biortho.search.candidates import Candidate, table_lines
from biortho.search.search import Entry, Search, Trial
from biortho.training import Execution


def scoring(name, cost, score):
    return Entry(name, cost, lambda: Trial(Candidate(name, score, score), name, score))


def raising(name, cost, error):
    def run():
        raise error

    return Entry(name, cost, run)


def searched(entries, budget=None, **options):
    search = Search(budget or Budget(), **options)
    search.run(entries)
    return search


def names(search):
    return [candidate.name for candidate in search.candidates]


def test_cheap_entries_come_first_and_the_least_score_wins():
    search = searched([scoring("slow", 9, 0.2), scoring("fast", 1, 0.3), scoring("middle", 2, 0.1)])
    assert names(search) == ["fast", "middle", "slow"]
    assert search.best().model == "middle"
    assert table_lines(search.candidates, search.best().candidate)[2].endswith("chosen")


@pytest.mark.parametrize("options", [{"margin": 0.1}, {"floor": 1.0}])
def test_a_costlier_model_must_win_clearly(options):
    assert searched([scoring("a", 1, 0.5), scoring("b", 2, 0.48)], **options).best().model == "a"


def test_quick_stops_at_its_allowance_but_not_before_it_has_a_model():
    entries = [scoring("a", 1, 0.3), scoring("b", 3, 0.2), scoring("c", 4, 0.1)]
    assert names(searched(entries, Budget("quick"))) == ["a", "b"]
    entries = [scoring("a", 10, math.inf), scoring("b", 30, 0.2), scoring("c", 40, 0.1)]
    assert names(searched(entries, Budget("quick"))) == ["a", "b"]


def test_the_time_limit_gives_the_best_so_far_and_says_so(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(budgets.time, "monotonic", lambda: now[0])
    slow = Entry("slow", 2, lambda: now.__setitem__(0, 61.0))
    search = searched([scoring("a", 1, 0.3), slow, scoring("c", 3, 0.1)], Budget(time_limit=60))
    assert search.best().model == "a"
    assert "time limit of 60 s" in search.budget.notes[0]


def test_ctrl_c_gives_the_best_so_far_if_there_is_one():
    search = searched([scoring("a", 1, 0.3), raising("b", 2, KeyboardInterrupt), scoring("c", 3, 0.1)])
    assert search.best().model == "a"
    assert "interrupted" in search.budget.notes[0]
    with pytest.raises(KeyboardInterrupt):
        searched([raising("b", 2, KeyboardInterrupt)])


def test_a_numerical_failure_is_noted_and_a_bug_is_not_hidden():
    search = searched([raising("a", 1, np.linalg.LinAlgError("Singular matrix")), scoring("b", 2, 0.1)])
    assert search.candidates[0].note == "dropped: Singular matrix"
    assert search.best().model == "b"
    with pytest.raises(TypeError):
        searched([raising("a", 1, TypeError)])


def test_without_a_usable_model_the_error_says_why():
    search = searched([scoring("a", 1, math.inf), scoring("b", 2, math.nan)])
    with pytest.raises(InputError, match=r"a: blew up.*Try less"):
        search.best("Try less.")


def test_progress_reaches_a_log_file(capsys):
    searched([scoring("a", 1, 0.3)], Budget(execution=Execution(progress=True)))
    assert "a: 0.3" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"effort": "hard"}, {"time_limit": 0}, {"time_limit": "1"}])
def test_a_bad_budget_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Budget(**options)
