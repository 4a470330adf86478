"""`biortho.fit`: from a matrix of snapshots to a trained model in their units."""

from biortho.coordinates.splits import Split
from biortho.fitting.pipeline import fit
from biortho.fitting.predictor import Predictor
from biortho.fitting.result import FitResult

__all__ = ["FitResult", "Predictor", "Split", "fit"]
