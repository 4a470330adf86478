"""The study behind `biortho sparse`."""
