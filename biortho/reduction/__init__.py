"""`biortho.reduce`: from trajectories to a model that forecasts."""

from biortho.reduction.objective import ForecastError
from biortho.reduction.pipeline import reduce
from biortho.reduction.refinement import Refinement, refine
from biortho.reduction.result import Candidate, Reduction

__all__ = ["Candidate", "ForecastError", "Reduction", "Refinement", "reduce", "refine"]
