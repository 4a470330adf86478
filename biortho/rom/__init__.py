"""Reduced-order models."""

from biortho.rom.linear import balanced_truncation, cobras, h2_error, hankel_singular_values, pod
from biortho.rom.projected import DecoderROM, EncoderROM, Forecast

__all__ = [
    "DecoderROM",
    "EncoderROM",
    "Forecast",
    "balanced_truncation",
    "cobras",
    "h2_error",
    "hankel_singular_values",
    "pod",
]
