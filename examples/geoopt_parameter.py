"""Use the manifold with geoopt's own optimizer: the nearest projection of rank 2 to a matrix."""

import geoopt
import torch

from biortho.manifolds import Biorthogonal

torch.manual_seed(0)
manifold = Biorthogonal()
phi, psi = manifold.projx(manifold.random(2, 6, 2) + 0.2 * torch.randn(2, 6, 2))
target = phi @ psi.T

pair = geoopt.ManifoldParameter(manifold.random(2, 6, 2))
optimizer = geoopt.optim.RiemannianAdam([pair], lr=0.1)
for _ in range(300):
    optimizer.zero_grad()
    phi, psi = pair
    loss = (phi @ psi.T - target).square().sum()
    loss.backward()
    optimizer.step()

print(f"squared distance {loss.item():.1e}; on the manifold: {manifold.check_point_on_manifold(pair)}")
