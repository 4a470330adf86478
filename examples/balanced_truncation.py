"""Find balanced truncation by optimization, with trust regions, L-BFGS and Muon.

Over projections P = ΦΨᵀ of rank r, the least value of Tr[Wₒ(I − P)W꜀(I − P)ᵀ] is the sum of the squared
Hankel singular values that balanced truncation discards. All solvers start from POD.

    python examples/balanced_truncation.py                          # two small systems
    python examples/balanced_truncation.py CDplayer.mat --rank 10   # A, B and C from a file
"""

import argparse
from functools import partial

import geoopt
import numpy as np
import pymanopt
import scipy.io
import scipy.linalg
import scipy.sparse
import torch

from biortho.manifolds import Biorthogonal
from biortho.manifolds.pymanopt import Biorthogonal as PymanoptBiorthogonal
from biortho.optim import RiemannianLBFGS, RiemannianMuon


def nonnormal_system():
    """Example 2 of Otto, Macchio and Rowley (2023)."""
    return np.array([[-1.0, 0, 100], [0, -2, 100], [0, 0, -5]]), np.ones((3, 1)), np.ones((1, 3))


def random_system(n=30, ports=10):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((n, n)) / np.sqrt(n)
    a -= (np.linalg.eigvals(a).real.max() + 0.5) * np.eye(n)
    return a, rng.standard_normal((n, ports)), rng.standard_normal((ports, n))


def read_system(path):
    contents = scipy.io.loadmat(path)
    return [scipy.sparse.coo_array(contents[name]).toarray().astype(float) for name in "ABC"]


def gramian_factor(a, b):
    """L with LLᵀ = W and AW + WAᵀ + BBᵀ = 0. Its columns are orthogonal, the longest first."""
    vectors, values, _ = np.linalg.svd(scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T))
    return vectors * np.sqrt(values)


class Truncation:
    """The cost as ‖Lₒᵀ(I − P)L꜀‖², a sum of squares that does not cancel, in units of its minimum."""

    def __init__(self, a, b, c, rank):
        self.reach, observe = gramian_factor(a, b), gramian_factor(a.T, c.T)
        discarded = np.linalg.svd(observe.T @ self.reach, compute_uv=False)[rank:]
        self.observe = observe / np.linalg.norm(discarded)
        self.hankel = self.observe.T @ self.reach
        modes = self.reach[:, :rank] / np.linalg.norm(self.reach[:, :rank], axis=0)
        self.pod = np.stack([modes, modes])
        self.shifted_inverses = np.linalg.inv(
            [f @ f.T + f[:, rank - 1] @ f[:, rank - 1] * np.eye(len(a)) for f in (self.observe, self.reach)]
        )

    def _terms(self, point):
        left, right = self.observe.T @ point[0], self.reach.T @ point[1]
        return left, right, self.hankel - left @ right.T

    def cost(self, point):
        return np.sum(self._terms(point)[2] ** 2)

    def gradient(self, point):
        left, right, error = self._terms(point)
        return -2 * np.stack([self.observe @ (error @ right), self.reach @ (error.T @ left)])

    def hessian(self, point, vector):
        left, right, error = self._terms(point)
        d_left, d_right = self.observe.T @ vector[0], self.reach.T @ vector[1]
        d_error = -d_left @ right.T - left @ d_right.T
        d_phi, d_psi = d_error @ right + error @ d_right, d_error.T @ left + error.T @ d_left
        return -2 * np.stack([self.observe @ d_phi, self.reach @ d_psi])

    def approximate_newton(self, point, vector):
        """Inverts the Hessian's leading terms, WₒX(ΨᵀW꜀Ψ) and W꜀Y(ΦᵀWₒΦ), with shifted Gramians."""
        left, right, _ = self._terms(point)
        return self.shifted_inverses @ vector @ np.linalg.inv([right.T @ right, left.T @ left])


def trust_regions(task, start, iterations, precondition=False):
    manifold = PymanoptBiorthogonal(*start.shape[1:])
    function = pymanopt.function.numpy(manifold)

    def preconditioner(point, vector):
        return manifold.projection(point, task.approximate_newton(point, vector))

    problem = pymanopt.Problem(
        manifold,
        function(lambda point: task.cost(point)),
        euclidean_gradient=function(lambda point: task.gradient(point)),
        euclidean_hessian=function(lambda point, vector: task.hessian(point, vector)),
        preconditioner=preconditioner if precondition else None,
    )
    solver = pymanopt.optimizers.TrustRegions(max_iterations=iterations, min_gradient_norm=1e-5, verbosity=0)
    result = solver.run(problem, initial_point=start)
    return result.point, result.iterations


def lbfgs(task, start, iterations):
    pair = geoopt.ManifoldParameter(torch.tensor(start), manifold=Biorthogonal())
    optimizer = RiemannianLBFGS(
        [pair], max_iter=iterations, max_eval=5 * iterations, history_size=30, tolerance_change=1e-12
    )
    point = pair.detach().numpy()  # A view: it follows the parameter.

    def closure():
        pair.grad = torch.from_numpy(task.gradient(point))
        return task.cost(point)

    optimizer.step(closure)
    return point, optimizer.state[pair]["n_iter"]


def muon(task, start, iterations, lr):
    pair = geoopt.ManifoldParameter(torch.tensor(start), manifold=Biorthogonal())
    optimizer = RiemannianMuon([pair], lr=lr)
    # Muon's steps do not shrink with the gradient, so the rate falls to zero over the last 80% of them.
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, (1 - k / iterations) / 0.8))
    point = pair.detach().numpy()
    for _ in range(iterations):
        pair.grad = torch.from_numpy(task.gradient(point))
        optimizer.step()
        schedule.step()
    return point, iterations


def report(name, system, rank, iterations):
    task = Truncation(*system, rank)
    print(f"{name}, r = {rank}: cost / optimum − 1")
    print(f"  {'POD':30} {task.cost(task.pod) - 1:9.1e}")
    for label, solver, limit in (
        ("trust regions", trust_regions, iterations),
        ("trust regions, preconditioned", partial(trust_regions, precondition=True), iterations),
        ("L-BFGS", lbfgs, 10 * iterations),
        ("Muon, lr=0.001", partial(muon, lr=0.001), 10 * iterations),
        ("Muon, lr=0.01", partial(muon, lr=0.01), 10 * iterations),
    ):
        point, used = solver(task, task.pod, limit)
        print(f"  {label:30} {task.cost(point) - 1:9.1e} after {used} iterations")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?", help="a .mat file with a stable system A, B, C")
    parser.add_argument("--rank", type=int, default=10, help="the reduced order for the file's system")
    parser.add_argument(
        "--iterations", type=int, default=200, help="trust-region limit; the others get 10 times it"
    )
    parser.add_argument("--ports", type=int, default=10, help="inputs and outputs of the random system")
    args = parser.parse_args()
    if args.file:
        report(args.file, read_system(args.file), args.rank, args.iterations)
    else:
        report("Nonnormal system of order 3", nonnormal_system(), 2, args.iterations)
        report("Random system of order 30", random_system(ports=args.ports), 4, args.iterations)
