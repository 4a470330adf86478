"""What the kernels can run."""

import torch
from torch import nn

from biortho.dynamics.polynomial import Polynomial
from biortho.models.autoencoder import Autoencoder
from biortho.models.layers import BiorthogonalLinear
from biortho.models.losses import RVPLoss
from biortho.models.projae import ProjAE
from biortho.models.standae import GeluNetwork, StandAE
from biortho.training.engines.base import Problem

_SETTINGS = {"widths", "method", "alpha", "equilibrium", "constraint", "parameter_size", "rows"}
_MODULES = (ProjAE, StandAE, BiorthogonalLinear, GeluNetwork, nn.ModuleList, nn.ParameterList)


def unsupported_model(model: Autoencoder) -> str | None:
    """Why the kernels cannot run `model`, or None if they can."""
    if type(model) not in (ProjAE, StandAE):
        return f"they know ProjAE and StandAE, not {type(model).__name__}"
    if model.dtype not in (torch.float32, torch.float64) or model.center.device.type != "cpu":
        return "they need float32 or float64 on the CPU"
    if isinstance(model, ProjAE):
        if unknown := model.settings().keys() - _SETTINGS:
            return f"they do not know the setting {min(unknown)}"
        if model.null_space is not None and model.null_space._basis is None:
            return "a large sparse constraint needs torch"
    if any(type(module) not in _MODULES or _has_hooks(module) for module in model.modules()):
        return "hooks, parametrizations and exchanged layers need torch"
    if len(list(model.parameters())) < len(list(model.named_parameters(remove_duplicate=False))):
        return "tied parameters need torch"
    return None


def _has_hooks(module: nn.Module) -> bool:
    return any(parameter._backward_hooks for parameter in module.parameters(recurse=False))


def polynomial_of(problem: Problem) -> Polynomial | None:
    """The coefficients of an RVP loss's system, if it has some and they do give its f."""
    if "polynomial" not in problem.prepared:
        problem.prepared["polynomial"] = _verified_polynomial(problem)
    return problem.prepared["polynomial"]


@torch.no_grad()
def _verified_polynomial(problem: Problem) -> Polynomial | None:
    if not isinstance(problem.loss, RVPLoss) or (polynomial := problem.loss.system.polynomial()) is None:
        return None
    samples = problem.training[:: max(1, len(problem.training) // 256)]
    inputs = polynomial.inputs if samples.u is None else samples.u.shape[1]
    if (polynomial.states, polynomial.inputs) != (samples.x.shape[1], inputs):
        return None
    # A subclass may override f and inherit coefficients that no longer describe it.
    samples = samples.to(torch.float64)
    try:
        exact = problem.loss.system.f(samples.x, samples.u)
    except RuntimeError:  # f holds constants of the model's dtype.
        return None
    agree = (polynomial(samples.x, samples.u) - exact).norm() <= 1e-9 * exact.norm()
    return polynomial if agree else None
