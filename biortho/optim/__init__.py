"""Optimizers with torch's signatures, for any mix of plain and geoopt manifold parameters."""

from biortho.optim.adam import RiemannianAdam
from biortho.optim.base import NonFiniteGradientError
from biortho.optim.lbfgs import RiemannianLBFGS
from biortho.optim.lm import RiemannianLM
from biortho.optim.muon import RiemannianMuon
from biortho.optim.proximal import proximal_step
from biortho.optim.sgd import RiemannianSGD

__all__ = [
    "NonFiniteGradientError",
    "RiemannianAdam",
    "RiemannianLBFGS",
    "RiemannianLM",
    "RiemannianMuon",
    "RiemannianSGD",
    "proximal_step",
]
