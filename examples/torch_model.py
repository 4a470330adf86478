"""Put a biorthogonal layer into a torch model of your own.

The layer learns an oblique projection that removes a known kind of noise from signals in a plane.
"""

import torch

from biortho.models import BiorthogonalLinear
from biortho.optim import RiemannianAdam

torch.manual_seed(0)
signal_modes, noise_modes = torch.randn(2, 10), torch.randn(3, 10)
clean = torch.randn(500, 2) @ signal_modes
noisy = clean + torch.randn(500, 3) @ noise_modes

layer = BiorthogonalLinear(10, 2)
optimizer = RiemannianAdam(layer.parameters(), lr=0.03)
for _ in range(400):
    optimizer.zero_grad()
    loss = (layer(noisy) - clean).square().mean()
    loss.backward()
    optimizer.step()

plane = torch.linalg.qr(signal_modes.T)[0]
print(f"orthogonal projection on the plane: error {(noisy @ plane @ plane.T - clean).square().mean():.1e}")
print(f"learned oblique projection:         error {loss.item():.1e}")
print(f"|Psi^T Phi - I| = {layer.constraint_error():.1e}")
