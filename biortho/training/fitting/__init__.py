"""`biortho.fit`: from a matrix of snapshots to a trained model in their units."""

from biortho.training.fitting.driver import fit
from biortho.training.fitting.result import FitResult
from biortho.training.fitting.split import Split

__all__ = ["FitResult", "Split", "fit"]
