"""Dynamical systems, their trajectories and samples of their gradients."""

from biortho.dynamics.burgers import Burgers
from biortho.dynamics.ginzburg_landau import GinzburgLandau
from biortho.dynamics.gradients import GradientSamples, sample_gradients
from biortho.dynamics.integrate import Trajectories, rk4_step, simulate
from biortho.dynamics.linear import LinearSystem
from biortho.dynamics.polynomial import Polynomial
from biortho.dynamics.sparse_system import SparseSystem
from biortho.dynamics.stencil import Stencil
from biortho.dynamics.system import System
from biortho.dynamics.three_states import ThreeStateToy
from biortho.dynamics.vortex import VortexShedding, vortex_data

__all__ = [
    "Burgers",
    "GinzburgLandau",
    "GradientSamples",
    "LinearSystem",
    "Polynomial",
    "SparseSystem",
    "Stencil",
    "System",
    "ThreeStateToy",
    "Trajectories",
    "VortexShedding",
    "rk4_step",
    "sample_gradients",
    "simulate",
    "vortex_data",
]
