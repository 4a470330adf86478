"""Find the best projection of finite-element fields, in the L² norm that the mass matrix M gives.

The layer keeps ΨᵀMΦ = I and encodes by ΨᵀMx. The least error is known from the eigenvalues of XMXᵀ.
"""

import numpy as np
import scipy.sparse
import torch

from biortho.models import BiorthogonalLinear
from biortho.optim import RiemannianLBFGS

# Linear elements on a mesh that is finer on the left.
nodes = np.expm1(np.linspace(0, 1, 200)) / np.expm1(1)
widths = np.diff(nodes)
diagonal = np.append(widths, 0) + np.append(0, widths)
mass = scipy.sparse.diags_array([widths / 6, diagonal / 3, widths / 6], offsets=[-1, 0, 1])

fields = np.exp(-(((nodes - np.linspace(0.2, 0.8, 40)[:, None]) / 0.2) ** 2))
least = np.linalg.eigvalsh(fields @ (mass @ fields.T))[:-3].sum()

layer = BiorthogonalLinear(200, 3, bias=False, mass=mass, dtype=torch.float64)
layer.set_pair(fields[::19].T, fields[::19].T)  # Three of the fields are the start.
optimizer = RiemannianLBFGS(layer.parameters(), max_iter=300, history_size=10)
x, weights = torch.tensor(fields), torch.tensor(widths) / 3


def closure():
    optimizer.zero_grad()
    error = x - layer(x)
    left, right = error[:, :-1], error[:, 1:]
    loss = (weights * (left**2 + left * right + right**2)).sum()  # eᵀMe, element by element.
    loss.backward()
    return loss.item()


optimizer.step(closure)
print(f"squared L² error {closure():.6f}, least possible {least:.6f}")
print(f"‖ΨᵀMΦ − I‖ = {layer.constraint_error():.1e}")
