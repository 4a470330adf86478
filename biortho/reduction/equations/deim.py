"""POD-DEIM as a candidate. It calls the true nonlinear term, so no surrogate's error bounds it."""

import numpy as np

from biortho.coordinates.pod import principal_axes
from biortho.dynamics.sparse_system import SparseSystem
from biortho.errors import InputError
from biortho.reduction.equations.rows import q_deim
from biortho.reduction.equations.trials import Found, Problem
from biortho.rom.base import ROM
from biortho.rom.deim import DEIMDynamics
from biortho.rom.learned import LearnedDynamics

_SNAPSHOTS = 500
_ROWS_PER_STATE = 4  # With so many, the interpolation's error is far below the projection's.


def pod_deim(problem: Problem, galerkin: Found) -> ROM:
    """The projection of `galerkin`, with the nonlinear term's change from the center interpolated."""
    system, space, (phi, psi) = problem.full.system, galerkin.trainer.space, galerkin.pair.arrays()
    assert isinstance(system, SparseSystem)
    states = [x for record in problem.records.fitted for x in record.x]
    at_center = system.nonlinear_at(space.center)
    terms = np.array([system.nonlinear_at(x) for x in states[:: 1 + len(states) // _SNAPSHOTS]]) - at_center
    values, modes = principal_axes(terms, _ROWS_PER_STATE * phi.shape[1])
    modes = modes[:, values >= 1e-10 * values[0]]
    rows = q_deim(modes, modes.shape[1])

    basis, test = space.basis @ phi, system.mass.solve_transposed(space.test @ psi)
    weights = np.linalg.solve(modes[rows].T, modes.T @ test)
    linear = np.c_[system.A @ basis, system.B.toarray(), system.A @ space.center + at_center].T @ test
    linear[-1] -= at_center[rows] @ weights
    like = galerkin.rom()
    assert isinstance(like.dynamics, LearnedDynamics)
    decoder, slope = np.vstack([basis.T, space.center]), getattr(like.dynamics, "slope", None)
    arrays = {"decoder": decoder, "linear": linear, "rows": rows, "weights": weights}
    return ROM(like.model, DEIMDynamics(system=system, max_step=like.max_step, slope=slope, **arrays))


def check_stencil(system: SparseSystem, x: np.ndarray) -> None:
    """Compare the stencil with the nonlinear term at rows from across the state x."""
    assert system.stencil is not None
    rows = np.unique(np.linspace(0, len(x) - 1, 200).astype(int))
    try:
        local = np.asarray(system.stencil.f(x[system.stencil.neighbours(rows)], rows, None))
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"The stencil failed for {len(rows)} rows: {error}") from error
    exact = system.nonlinear_at(x)[rows]
    if local.shape != rows.shape or not np.abs(local - exact).max() <= 1e-7 * np.abs(exact).max():
        raise InputError("The stencil does not match nonlinear: it must give that term alone, at its rows.")
