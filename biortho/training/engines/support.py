"""What the kernels can run."""

import torch

from biortho.dynamics.polynomial import Polynomial
from biortho.models.autoencoder import Autoencoder
from biortho.models.losses import RVPLoss
from biortho.models.projae import ProjAE
from biortho.models.standae import StandAE
from biortho.training.engines.base import Problem


def unsupported_model(model: Autoencoder) -> str | None:
    """Why the kernels cannot run `model`, or None if they can."""
    if type(model) not in (ProjAE, StandAE):
        return f"they know ProjAE and StandAE, not {type(model).__name__}"
    if model.dtype not in (torch.float32, torch.float64) or model.center.device.type != "cpu":
        return "they need float32 or float64 on the CPU"
    if isinstance(model, ProjAE) and (
        model.equilibrium is not None or model.null_space is not None or model.parameter_size
    ):
        return "an equilibrium, a linear constraint and parameter-dependent biases need torch"
    return None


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
