"""Reduced-order models."""

from biortho.rom.projected import DecoderROM, EncoderROM, Forecast

__all__ = ["DecoderROM", "EncoderROM", "Forecast"]
