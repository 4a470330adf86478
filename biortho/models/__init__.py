"""Autoencoders, their layers and their losses."""

from biortho.models.closing import close
from biortho.models.frozen import freeze
from biortho.models.initialization import initialize_from_data
from biortho.models.layers import BiorthogonalLinear
from biortho.models.linear import LinearProjection
from biortho.models.losses import GAPLoss, ReconstructionLoss, RVPLoss, frobenius_penalty, overparam_penalty
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples
from biortho.models.standae import StandAE

__all__ = [
    "BiorthogonalLinear",
    "GAPLoss",
    "LinearProjection",
    "ProjAE",
    "RVPLoss",
    "ReconstructionLoss",
    "Samples",
    "StandAE",
    "close",
    "freeze",
    "frobenius_penalty",
    "initialize_from_data",
    "overparam_penalty",
]
