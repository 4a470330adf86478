"""Reduce 2-D incompressible Navier-Stokes, assembled by scikit-fem: a lid-driven cavity that is struck.

    python examples/cavity_flow.py [CELLS]

The state is the velocity less the steady flow, on CELLS × CELLS Taylor-Hood squares. With 44 cells it has
15,138 unknowns, and a run takes minutes. The pressure is no part of it: its gradient is the force of the
constraint. The script writes cavity_flow.html, which shows the fields.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import ddot, div, dot, grad

import biortho
from biortho.dynamics import SparseSystem
from biortho.experiments.report import Report, new_figure

DT, SUBSTEPS = 0.1, 4


@dataclass
class Cavity:
    """E dx/dt = A x + nonlinear(x) + Dᵀp with D x = 0. An impulse starts it from a multiple of `kick`."""

    A: sp.csr_array
    E: sp.csr_array
    D: sp.csr_array
    nonlinear: object
    kick: np.ndarray
    basis: skfem.Basis
    free: np.ndarray

    def system(self):
        return SparseSystem(self.A, E=self.E, nonlinear=self.nonlinear, constraint=self.D)

    def solver(self):
        """Backward differences of second order, explicit in the nonlinear term, on two factorizations."""
        h = DT / SUBSTEPS
        first, later = (saddle_solver(self.E * (factor / h) - self.A, self.D) for factor in (1, 1.5))

        def run(x, steps):
            states, before, term_before = [x], None, None
            for step in range(1, steps * SUBSTEPS + 1):
                term = self.nonlinear(x)
                if before is None:
                    after = first(self.E @ x / h + term)
                else:
                    after = later(self.E @ (2 * x - before / 2) / h + 2 * term - term_before)
                x, before, term_before = after, x, term
                if step % SUBSTEPS == 0:
                    states.append(x)
            return np.array(states)

        return run


def saddle_solver(matrix, divergence):
    """Takes b to the x of M x + Dᵀp = b, D x = 0. One row of D follows from the others."""
    factors = splu(sp.block_array([[matrix, divergence[1:].T], [divergence[1:], None]], format="csc"))
    return lambda b: factors.solve(np.r_[b, np.zeros(divergence.shape[0] - 1)])[: len(b)]


def at_quadrature_points(basis, values):
    """The matrix that takes the unknowns to `values` of the field at all quadrature points."""
    entries = np.array([values(function[0]) for function in basis.basis])
    rows = np.broadcast_to(np.arange(basis.dx.size).reshape(basis.dx.shape), entries.shape)
    columns = np.broadcast_to(basis.element_dofs[..., None], entries.shape)
    kept = entries != 0
    return sp.csr_array((entries[kept], (rows[kept], columns[kept])), (basis.dx.size, basis.N))


def cavity(cells, reynolds):
    ticks = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementVector(skfem.ElementTriP2()))
    mass = sp.csr_array(skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis))
    viscous = (
        sp.csr_array(skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))).assemble(basis)) / reynolds
    )
    pressure = basis.with_element(skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    divergence = sp.csr_array(skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(basis, pressure))
    value = [at_quadrature_points(basis, lambda f, i=i: f.value[i]) for i in range(2)]
    slope = [
        [at_quadrature_points(basis, lambda f, i=i, j=j: f.grad[i, j]) for j in range(2)] for i in range(2)
    ]
    tests, pairs = [part.T @ sp.diags_array(basis.dx.ravel()) for part in value], list(np.ndindex(2, 2))

    def convection(u):
        """(u·∇)u, tested with every basis function."""
        along = [part @ u for part in value]
        return sum(tests[i] @ (along[0] * (slope[i][0] @ u) + along[1] * (slope[i][1] @ u)) for i in range(2))

    def linearized(u):
        parts = (
            sp.diags_array(value[j] @ u) @ slope[i][j] + sp.diags_array(slope[i][j] @ u) @ value[j]
            for i, j in pairs
        )
        return (viscous + sum(tests[i] @ part for (i, _), part in zip(pairs, parts, strict=True)))[free][
            :, free
        ]

    # The steady flow under a lid whose speed falls to zero at the corners, by Newton's method.
    (x, y), horizontal = basis.doflocs, np.isin(np.arange(basis.N), basis.split_indices()[0])
    steady = np.where(horizontal & (y == 1), 1 - (2 * x - 1) ** 4, 0)
    steady[free] -= sp.linalg.lsqr(divergence[:, free], divergence @ steady, atol=1e-12, btol=1e-12)[0]
    for share in (0, 0.1, 0.3, 0.6, 1, 1, 1, 1, 1):  # The Reynolds number rises to its own.
        residual = (viscous @ steady + share * convection(steady))[free]
        steady[free] -= saddle_solver(linearized(share * steady), divergence[:, free])(residual)

    def nonlinear(perturbation):
        u = np.zeros(basis.N)
        u[free] = perturbation
        return -convection(u)[free]

    force = mass @ np.where(horizontal, np.exp(-((x - 0.7) ** 2 + (y - 0.75) ** 2) / 0.02), 0)
    mass, divergence = mass[free][:, free], divergence[:, free]
    return Cavity(
        -linearized(steady),
        mass,
        divergence,
        nonlinear,
        saddle_solver(mass, divergence)(force[free]),
        basis,
        free,
    )


def report(flow, truth, forecast, result):
    page, times = (
        Report("A cavity's response to an impulse"),
        [len(truth) // 10, len(truth) // 3, 2 * len(truth) // 3],
    )
    figure, axes = new_figure(3, 3)
    figure.set_size_inches(10, 8.5)
    for panels, k in zip(axes.T, times, strict=True):
        fields = {"solver": truth[k], "ROM": forecast[k], "their difference": forecast[k] - truth[k]}
        for panel, (name, state) in zip(panels, fields.items(), strict=True):
            u = np.zeros(flow.basis.N)
            u[flow.free] = state
            speed = np.hypot(*u[flow.basis.nodal_dofs])
            colors = panel.tripcolor(
                *flow.basis.mesh.p, flow.basis.mesh.t.T, speed, shading="gouraud", vmin=0
            )
            panel.set(title=f"{name}, t = {k * DT:.1f}", aspect="equal", xticks=[], yticks=[])
            figure.colorbar(colors)
    page.figure(figure, "The speed of the perturbation, after an impulse that the ROM has not seen.")
    page.table("Candidates", *result.table())
    return page


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] and sys.argv[1].isdigit() else 6
    flow, steps = cavity(cells, reynolds=min(300, 15 * cells)), min(80, 4 * cells)
    solve = flow.solver()
    runs = [solve(size * flow.kick, steps) for size in (-2, -1.2, -0.4, 0.4, 1.2, 2)]
    effort = "quick" if cells < 10 else "full"
    result = biortho.reduce(runs, 6, system=flow.system(), dt=DT, weights=flow.E, effort=effort)

    truth = solve(1.6 * flow.kick, steps)
    forecast = result.rom.forecast(truth[0], DT, steps).x[0].numpy()
    print(f"Error on a new impulse: {np.linalg.norm(forecast - truth) / np.linalg.norm(truth):.2%}")
    print(f"Largest divergence of the forecast: {np.abs(flow.D @ forecast.T).max():.1e}")
    Path("cavity_flow.html").write_text(report(flow, truth, forecast, result).html(), encoding="utf-8")
