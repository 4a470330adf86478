"""`biortho.fit`: from a matrix of snapshots to a trained model in their units."""

from biortho.fitting.pipeline import fit
from biortho.fitting.result import FitResult
from biortho.fitting.split import Split

__all__ = ["FitResult", "Split", "fit"]
