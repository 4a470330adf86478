"""Use the manifold with pymanopt: the projection of rank 2 that best fits snapshots in a weighted norm."""

import numpy as np
import pymanopt

from biortho.manifolds.pymanopt import Biorthogonal

np.random.seed(0)
snapshots, weight = np.random.standard_normal((8, 40)), np.diag(np.linspace(1, 3, 8))
manifold = Biorthogonal(8, 2)


@pymanopt.function.autograd(manifold)
def cost(point):
    phi, psi = point
    return ((weight @ (snapshots - phi @ (psi.T @ snapshots))) ** 2).sum()


result = pymanopt.optimizers.TrustRegions(verbosity=0).run(pymanopt.Problem(manifold, cost))
least = np.sum(np.linalg.svd(weight @ snapshots, compute_uv=False)[2:] ** 2)
print(f"cost {result.cost:.8f} after {result.iterations} iterations; the SVD gives {least:.8f}")
