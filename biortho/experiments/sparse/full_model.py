"""The fastest of scipy's stiff solvers for the full Burgers model, at a tolerance of given accuracy."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.integrate import ode, odeint, solve_ivp

from biortho.dynamics.burgers import Burgers

Solver = Callable[..., np.ndarray]  # (system, x0, times, tolerance) to the states at those times
TOLERANCES = tuple(10 ** (-k / 4) for k in range(4, 29))


def _vode(system: Burgers, x0: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    solver = ode(system.ivp_function, system.banded_jacobian)
    solver.set_integrator(
        "vode", method="bdf", rtol=tolerance, atol=tolerance, lband=1, uband=1, nsteps=10**4
    )
    solver.set_initial_value(x0, times[0])
    states = np.empty((len(times), len(x0)))
    states[0] = x0
    for index in range(1, len(times)):
        states[index] = solver.integrate(times[index])
    return states


def _lsoda(system: Burgers, x0: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    limits = {"rtol": tolerance, "atol": tolerance, "mxstep": 10**4}
    return odeint(
        system.ivp_function, x0, times, Dfun=system.banded_jacobian, ml=1, mu=1, tfirst=True, **limits
    )


def _sparse_bdf(system: Burgers, x0: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    def jacobian(t: float, x: np.ndarray) -> scipy.sparse.csc_array:
        return scipy.sparse.dia_array((system.banded_jacobian(t, x), [1, 0, -1]), (len(x), len(x))).tocsc()

    limits = {"rtol": tolerance, "atol": tolerance}
    solution = solve_ivp(system.ivp_function, times[[0, -1]], x0, "BDF", times, jac=jacobian, **limits)
    return solution.y.T if solution.success else np.full((len(times), len(x0)), np.nan)


SOLVERS: dict[str, Solver] = {
    "VODE, banded Jacobian": _vode,
    "LSODA, banded Jacobian": _lsoda,
    "BDF, sparse Jacobian": _sparse_bdf,
}


def loosest_tolerance(
    solver: Solver, system: Burgers, times: np.ndarray, truth: np.ndarray, error: float
) -> float:
    """The last tolerance before the solver gets as accurate as `error`, so that any doubt favours it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A loose tolerance may fail, and then only shows a large error.
        for looser, tolerance in zip((TOLERANCES[0], *TOLERANCES), TOLERANCES, strict=False):
            misses = [
                np.linalg.norm(solver(system, x[0], times, tolerance) - x) / np.linalg.norm(x) for x in truth
            ]
            if np.mean(misses) <= error:
                return looser
    return TOLERANCES[-1]
