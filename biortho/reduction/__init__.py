"""`biortho.reduce`: from trajectories to a model that forecasts."""

from biortho.reduction.pipeline import reduce
from biortho.reduction.result import Candidate, Reduction

__all__ = ["Candidate", "Reduction", "reduce"]
