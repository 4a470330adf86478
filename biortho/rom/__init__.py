"""Reduced-order models."""

from biortho.rom.base import ROM
from biortho.rom.forecast import Forecast
from biortho.rom.learned import LearnedROM
from biortho.rom.linear import balanced_truncation, cobras, h2_error, hankel_singular_values, pod
from biortho.rom.projected import DecoderROM, EncoderROM
from biortho.rom.region import ExtrapolationWarning
from biortho.rom.sparse import SparseROM
from biortho.rom.stepped import SteppedROM
from biortho.rom.surrogate import OutsideDomainError, SurrogateROM
from biortho.rom.tensor import TensorROM

LearnedForecast = Forecast

__all__ = [
    "ROM",
    "DecoderROM",
    "EncoderROM",
    "ExtrapolationWarning",
    "Forecast",
    "LearnedForecast",
    "LearnedROM",
    "OutsideDomainError",
    "SparseROM",
    "SteppedROM",
    "SurrogateROM",
    "TensorROM",
    "balanced_truncation",
    "cobras",
    "h2_error",
    "hankel_singular_values",
    "pod",
]
