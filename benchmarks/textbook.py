"""The biorthogonal manifold as one would first write it for geoopt: the baseline of adam_step.py."""

import geoopt
import torch


class TextbookBiorthogonal(geoopt.Manifold):
    """Each projection makes two `eigh` calls, and each result is concatenated from its halves."""

    name = "Textbook biorthogonal"
    ndim = 3
    reversible = False

    def proju(self, x, u):
        (phi, psi), (dphi, dpsi) = x.unbind(-3), u.unbind(-3)
        phi_values, phi_vectors = torch.linalg.eigh(phi.mT @ phi)
        psi_values, psi_vectors = torch.linalg.eigh(psi.mT @ psi)
        rhs = psi_vectors.mT @ (dpsi.mT @ phi + psi.mT @ dphi) @ phi_vectors
        a = psi_vectors @ (rhs / (psi_values[..., :, None] + phi_values[..., None, :])) @ phi_vectors.mT
        return torch.stack([dphi - psi @ a, dpsi - phi @ a.mT], -3)

    egrad2rgrad = proju

    def projx(self, x):
        phi, psi = x.unbind(-3)
        return torch.stack([phi @ torch.linalg.inv(psi.mT @ phi), psi], -3)

    def retr(self, x, u):
        return self.projx(x + u)

    expmap = retr

    def transp(self, x, y, v):
        return self.proju(y, v)

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v)).sum((-3, -2, -1), keepdim=keepdim)

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return torch.allclose(x, self.projx(x), atol=atol, rtol=rtol), "ΨᵀΦ is not the identity"

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return torch.allclose(u, self.proju(x, u), atol=atol, rtol=rtol), "YᵀΦ + ΨᵀX is not zero"
