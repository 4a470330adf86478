"""`reduce` on a solver's sparse model, beside POD-DEIM, POD-Galerkin and operator inference.

    python benchmarks/solvers.py [reactor] [--orders 4 6 10] [--cells 71]
    python benchmarks/solvers.py cavity [--orders 8] [--cells 44]

The reactor is stiff convection-diffusion-reaction with an exponential term, under two random heaters. The
cavity is that of examples/cavity_flow.py. scikit-fem assembles both, and pyMOR finds the rivals' POD and
DEIM bases. Each rival is tuned on the validation runs. An error is the root of the mean over test runs of
Σ‖x − x̂‖² / Σ‖x‖², in the mass matrix's norm. Times are CPU seconds.
"""

import argparse
import resource
import runpy
import time
import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import biortho
from biortho.dynamics import SparseSystem
from biortho.training import Execution

SUBSTEPS = 4  # Of the solvers, and of the rivals, within a sample.


@dataclass
class Problem:
    """`parts` holds the states and the inputs, or None, for training, validation and test."""

    system: SparseSystem
    dt: float
    parts: list
    solve: object

    def error(self, forecast, part):
        truth, mass = self.parts[part][0], self.system.E
        sizes = [
            [np.vdot(x.T, mass @ x.T) for x in (ours - run, run)]
            for ours, run in zip(forecast, truth, strict=True)
        ]
        return float(np.nan_to_num(np.sqrt(np.mean([miss / size for miss, size in sizes])), nan=np.inf))


def backward_differences(solvers, mass, force, x, u, h, steps):
    """Second-order steps of x (n, K) under inputs (K, N, m): implicit in A, and explicit in `force`."""
    states, before, force_before = [x], None, None
    for step in range(steps * SUBSTEPS):
        sample, share = step // SUBSTEPS, (step % SUBSTEPS + 1) / SUBSTEPS
        term, drive = force(
            x, None if u is None else ((1 - share) * u[:, sample] + share * u[:, sample + 1]).T
        )
        if before is None:
            after = solvers[0](mass @ x / h + term + drive)
        else:
            after = solvers[1](mass @ (2 * x - before / 2) / h + 2 * term - force_before + drive)
        x, before, force_before = after, x, term
        if share == 1:
            states.append(x)
    return np.transpose(states, (2, 0, 1))


def heat_release(x):
    return 0.6 * (1 - x) * np.exp(3 * x) - 0.6


def reactor(cells, steps, counts):
    ticks, dt = np.linspace(0, 1, cells + 1), 0.04
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))

    def assembled(form):
        return sp.csr_array(skfem.BilinearForm(form).assemble(basis))[free][:, free]

    mass = assembled(lambda u, v, _: u * v)
    a = -assembled(
        lambda u, v, w: 0.03 * dot(grad(u), grad(v)) + (4 * w.x[1] * (1 - w.x[1]) * grad(u)[0] + u) * v
    )
    x, y = basis.doflocs[:, free]
    b = (
        8
        * mass
        @ np.stack([np.exp(-((x - p) ** 2 + (y - q) ** 2) / 0.02) for p, q in ((0.2, 0.35), (0.4, 0.7))], 1)
    )
    h = dt / SUBSTEPS
    solvers = [splu(sp.csc_array(mass * (factor / h) - a), "MMD_AT_PLUS_A").solve for factor in (1, 1.5)]

    def solve(start, u):
        return backward_differences(
            solvers, mass, lambda x, u: (mass @ heat_release(x), b @ u), start.T, u, h, steps
        )

    random, t, parts = np.random.default_rng(0), dt * np.arange(steps + 1)[:, None], []
    for count in counts:
        size, frequency, phase = random.random((3, count, 1, 2))
        u = (0.2 + 0.8 * size) * (1 + np.sin((1 + 4 * frequency) * t + 2 * np.pi * phase)) / 2
        parts.append((solve(np.zeros((count, len(free))), u), u))
    return Problem(SparseSystem(a, b, E=mass, nonlinear=lambda x: mass @ heat_release(x)), dt, parts, solve)


def cavity(cells, steps, counts):
    example = runpy.run_path(Path(__file__).parents[1] / "examples" / "cavity_flow.py")
    flow, random = example["cavity"](cells, min(300, 15 * cells)), np.random.default_rng(0)
    run = flow.solver()

    def solve(starts, _):
        return np.array([run(start, steps) for start in starts])

    sizes = [np.linspace(-2, 2, counts[0]), *(random.uniform(-2, 2, count) for count in counts[1:])]
    return Problem(
        flow.system(), example["DT"], [(solve(np.outer(own, flow.kick), None), None) for own in sizes], solve
    )


def pod_bases(problem, order):
    """pyMOR's POD in the mass matrix's product, about zero and about the mean."""
    from pymor.basic import NumpyMatrixOperator, pod

    mass = NumpyMatrixOperator(sp.csc_matrix(problem.system.E))
    states = np.concatenate(problem.parts[0][0])
    for center in (0 * states[0], states.mean(0)):
        yield center, pod(mass.source.from_numpy((states - center).T), mass, modes=order)[0].to_numpy()


def projected_rivals(problem, order, bases, deim):
    """For each setting, a function from starts and inputs to the forecast states."""
    system, h = problem.system, problem.dt / SUBSTEPS
    for (center, modes), points in product(bases, (order, 2 * order, 4 * order) if deim else (None,)):
        v = modes[:, :order]
        term = (
            galerkin_term(system, center, v) if deim is None else deim_term(system, center, v, deim, points)
        )
        gains, source = v.T @ system.B, v.T @ (system.A @ center)[:, None]
        solvers = [np.linalg.inv(np.eye(order) * k / h - v.T @ (system.A @ v)).dot for k in (1, 1.5)]

        def forecast(
            starts, u, steps, center=center, v=v, term=term, gains=gains, source=source, solvers=solvers
        ):
            def force(z, u):
                return term(z) + source, 0 if u is None else gains @ u

            z = v.T @ (system.E @ (starts - center).T)
            return center + backward_differences(solvers, np.eye(order), force, z, u, h, steps) @ v.T

        yield forecast


def galerkin_term(system, center, v):
    """The exact projection of a quadratic term, by polarization."""
    lift, values = np.c_[v, center], {}
    for i, j in product(range(lift.shape[1]), repeat=2):
        values[i, j] = (
            v.T @ (system.nonlinear(lift[:, i] + lift[:, j]) - system.nonlinear(lift[:, i] - lift[:, j])) / 4
        )
    tensor = np.reshape(list(values.values()), (lift.shape[1], lift.shape[1], -1))
    return lambda z: np.einsum("ijr,ik,jk->rk", tensor, *[np.r_[z, np.ones((1, z.shape[1]))]] * 2)


def deim_term(system, center, v, deim, points):
    rows, modes = deim[0][:points], deim[1][:, :points]
    weights, near = v.T @ (system.E @ modes) @ np.linalg.inv(modes[rows]), v[rows]
    return lambda z: weights @ heat_release(center[rows, None] + near @ z)


def deim_basis(problem, points):
    from pymor.basic import NumpyVectorSpace, deim

    terms = heat_release(np.concatenate(problem.parts[0][0]))
    rows, modes, _ = deim(NumpyVectorSpace.from_numpy(terms.T), modes=points)
    return rows, modes.to_numpy()


def inferred_rivals(problem, order, bases):
    """opinf's quadratic model, over a grid of its two regularizations."""
    import opinf

    mass, t = problem.system.E, problem.dt * np.arange(problem.parts[0][0].shape[1])
    for (center, modes), linear, quadratic in product(
        bases, (1e-6, 1e-3, 1e-2), (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
    ):
        v = modes[:, :order]
        codes = [(mass @ v).T @ (run - center).T for run in problem.parts[0][0]]
        penalty = np.r_[np.full(order + 1, linear), np.full(order * (order + 1) // 2, quadratic)]
        model = opinf.models.ContinuousModel("cAH", solver=opinf.lstsq.TikhonovSolver(penalty))
        model.fit(np.hstack(codes), np.hstack([opinf.ddt.ddt_uniform(z, problem.dt, order=6) for z in codes]))

        def forecast(starts, u, steps, center=center, v=v, model=model):
            paths = [model.predict(z, t, rtol=1e-6, atol=1e-9) for z in (starts - center) @ (mass @ v)]
            return [
                center + (z if z.shape[1] == len(t) else np.full((order, len(t)), np.nan)).T @ v.T
                for z in paths
            ]

        yield forecast


def tested(problem, forecasts):
    """The test error of the forecast that is best on validation."""

    def error(forecast, part):
        x, u = problem.parts[part]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return problem.error(forecast(x[:, 0], u, x.shape[1] - 1), part)

    return error(min(forecasts, key=lambda forecast: error(forecast, 1)), 2)


def timed(work, repeats=1):
    """The result, and the least CPU seconds."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = work()
        seconds.append(time.process_time() - started)
    return result, min(seconds)


def ours(problem, order, effort):
    """The cells of `reduce`'s row."""
    (x, u), (x_held, u_held), (x_test, u_test) = problem.parts
    options = {"system": problem.system, "dt": problem.dt, "weights": problem.system.E, "effort": effort}
    validation = biortho.dynamics.Trajectories(
        *as_tensors(problem.dt * np.arange(x.shape[1]), x_held, u_held)
    )
    result, seconds = timed(
        lambda: biortho.reduce(x, order, u=u, validation=validation, execution=Execution(), **options)
    )
    memory = 1e3 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # The whole process's peak.
    rom, steps, first = result.rom, x.shape[1] - 1, None if u is None else u_test[:1]
    forecast = rom.forecast(x_test[:, 0], problem.dt, steps, u_test).x.numpy()
    fast = timed(lambda: rom.forecast(x_test[:1, 0], problem.dt, steps, first), 9)[1]
    slow = timed(lambda: problem.solve(x_test[:1, 0], first))[1]
    codes, drive = np.repeat(rom.encode(x_test[:1, -1]), 1000, 0), None if u is None else u_test[0, -1]
    step = timed(lambda: rom.step(codes, problem.dt, drive), 3)[1]
    error = problem.error(forecast, 2)
    return error, [
        result.chosen.name,
        f"{seconds:.0f}",
        f"{memory / 1e6:.0f}",
        f"{1e3 * step:.1f}",
        f"{slow / fast:.0f}",
    ]


def as_tensors(*arrays):
    return [None if array is None else biortho.dynamics.integrate.as_real(array, "data") for array in arrays]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", nargs="?", choices=("reactor", "cavity"), default="reactor")
    parser.add_argument("--orders", type=int, nargs="+")
    parser.add_argument("--cells", type=int)
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    make, cells, steps, counts, orders = {
        "reactor": (reactor, 71, 100, (12, 4, 8), (4, 6, 10)),
        "cavity": (cavity, 44, 80, (6, 2, 3), (8,)),
    }[args.problem]
    problem = make(6, 10, (3, 1, 1)) if args.tiny else make(args.cells or cells, steps, counts)
    compare(
        problem,
        args.problem,
        args.orders or ((2,) if args.tiny else orders),
        "quick" if args.tiny else "full",
    )


def compare(problem, name, orders, effort):
    from pymor.core.logger import log_levels

    with log_levels({"pymor": "ERROR"}):
        bases, seconds = timed(lambda: list(pod_bases(problem, max(orders))))
        deim, more = timed(lambda: deim_basis(problem, 4 * max(orders)) if name == "reactor" else None)
    print(f"{problem.system.A.shape[0]:,} unknowns. The rivals' bases take {seconds + more:.0f} s.\n")
    rivals = ["POD-DEIM"] if deim else ["POD-Galerkin", "Operator inference"]
    header = [
        "Order",
        "POD's floor",
        *rivals,
        "Their s",
        "`reduce`",
        "Gain",
        "Winner",
        "s",
        "MB",
        "Step, µs",
        "Times faster",
    ]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for order in orders:
        x, mass = problem.parts[2][0], problem.system.E
        floor = min(problem.error(c + (x - c) @ (mass @ v[:, :order]) @ v[:, :order].T, 2) for c, v in bases)
        settings = [projected_rivals(problem, order, bases, deim), inferred_rivals(problem, order, bases)]
        errors, seconds = timed(
            lambda settings=settings: [tested(problem, own) for own in settings[: len(rivals)]]
        )
        error, cells = ours(problem, order, effort)
        figures = [f"{value:.2%}" for value in (floor, *errors)] + [f"{seconds:.1f}", f"{error:.2%}"]
        print(
            "| " + " | ".join([str(order), *figures, f"{min(errors) / error:.1f}", *cells]) + " |", flush=True
        )


if __name__ == "__main__":
    main()
