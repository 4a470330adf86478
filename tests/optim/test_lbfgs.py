"""L-BFGS and its line search, and balanced truncation found by optimization."""

import copy
import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch
from torch.testing import assert_close

from biortho.errors import InputError
from biortho.optim import NonFiniteGradientError, RiemannianLBFGS
from biortho.optim.line_search import Trial, strong_wolfe

example = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "examples" / "balanced_truncation.py"))
NEAR_START = torch.tensor([-1.2, 1, 0.501], dtype=torch.float64)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def setup(function, optimizer_class=RiemannianLBFGS, **options):
    x = torch.nn.Parameter(torch.tensor([-1.2, 1, 0.5], dtype=torch.float64))
    optimizer = optimizer_class([x], **options)

    def closure():
        optimizer.zero_grad()
        loss = function(x)
        loss.backward()
        return loss.detach()

    return x, optimizer, closure


def test_rosenbrock_takes_about_as_many_evaluations_as_in_torch():
    evaluations = []
    for optimizer_class in RiemannianLBFGS, torch.optim.LBFGS:
        x, optimizer, closure = setup(
            rosenbrock, optimizer_class, max_iter=200, line_search_fn="strong_wolfe"
        )
        optimizer.step(closure)
        assert_close(x.detach(), torch.ones_like(x), atol=1e-4, rtol=0)
        evaluations.append(optimizer.state[x]["func_evals"])
    assert evaluations[0] < 1.3 * evaluations[1]


def test_without_a_line_search_it_equals_torchs():
    ends = []
    for optimizer_class in RiemannianLBFGS, torch.optim.LBFGS:
        options = {"lr": 0.5, "max_iter": 3, "max_eval": 10, "history_size": 2, "line_search_fn": None}
        x, optimizer, closure = setup(
            lambda x: (x.cosh() * torch.arange(1, 4)).sum(), optimizer_class, **options
        )
        optimizer.step(closure)
        optimizer.step(closure)
        ends.append(x)
    assert_close(*ends, rtol=1e-10, atol=0)


@pytest.mark.parametrize("length", [1e-6, 1, 1e6])
def test_the_line_search_meets_the_strong_wolfe_conditions(length):
    def evaluate(t):
        # Undefined from t = 5 on.
        return Trial(t, t**4 - 3 * t, 4 * t**3 - 3) if t < 5 else Trial(t, math.nan, math.nan)

    trial = strong_wolfe(evaluate, evaluate(0), length, 0)
    assert trial.loss <= -3e-4 * trial.length and abs(trial.slope) <= 0.9 * 3


def test_an_interrupted_step_changes_nothing():
    x, optimizer, closure = setup(rosenbrock, max_iter=5)
    optimizer.step(closure)
    before, calls = copy.deepcopy((x, optimizer.state[x])), iter(range(4))
    with pytest.raises(StopIteration):
        optimizer.step(lambda: closure() + 0 * next(calls))
    assert_close((x, optimizer.state[x]), before, rtol=0, atol=0)


def test_misuse_is_named():
    x, optimizer, _ = setup(rosenbrock)
    with pytest.raises(InputError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(InputError, match="must return the loss"):
        optimizer.step(lambda: None)
    with pytest.raises(NonFiniteGradientError, match="loss is not finite"):
        optimizer.step(lambda: math.inf)
    with pytest.raises(InputError, match="one parameter group"):
        optimizer.add_param_group({"params": [x.detach().clone()]})


@pytest.mark.parametrize("solver", ["trust_regions", "lbfgs"])
@pytest.mark.parametrize(("system", "rank"), [("nonnormal_system", 2), ("random_system", 4)])
def test_balanced_truncations_optimum_is_reached(system, rank, solver):
    a, b, c = getattr(example, system)()
    reach = scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T)
    observe = scipy.linalg.solve_continuous_lyapunov(a.T, -c.T @ c)
    optimum = np.sort(scipy.linalg.eigvals(reach @ observe).real)[:-rank].sum()
    task = example.Truncation(a, b, c, rank)
    (phi, psi), _ = getattr(example, solver)(task, task.pod, 100 if solver == "trust_regions" else 2000)
    residual = np.eye(len(a)) - phi @ psi.T
    assert np.trace(observe @ residual @ reach @ residual.T) == pytest.approx(optimum, rel=1e-7)
    assert task.cost(task.pod) > 1.1


def test_preconditioned_trust_regions_reach_the_optimum_on_the_cd_player(shared_data):
    path = shared_data / "CDplayer.mat"
    task = example.Truncation(*example.read_system(path), 10)
    published = np.sort(scipy.io.loadmat(path)["hsv"].ravel())[:-10]
    point, _ = example.trust_regions(task, task.pod, 30, precondition=True)
    (phi, psi), (a, _, c) = point, example.read_system(path)
    residual = example.gramian_factor(a.T, c.T).T @ (task.reach - phi @ (psi.T @ task.reach))
    assert np.sum(residual**2) == pytest.approx(np.sum(published**2), rel=1e-6)


@pytest.mark.parametrize("max_eval", [1, 2, 3, 7])
@pytest.mark.parametrize(
    "function", [lambda x: (x - 1e6).square().sum(), lambda x: 1e4 * (x - NEAR_START).square().sum()]
)
def test_it_keeps_to_max_eval_and_still_gets_on(function, max_eval):
    calls = []
    x, optimizer, closure = setup(function, max_eval=max_eval)
    first = closure()
    for _ in range(12):
        calls.clear()
        optimizer.step(lambda: calls.append(None) or closure())
        assert len(calls) <= max(max_eval, 2)
    assert function(x) < 1e-6 * first
