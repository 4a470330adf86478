"""What the geometry raises and warns."""

from biortho.errors import InputError


class ShapeError(InputError):
    """An array does not have the shape of a point or tangent vector."""


class SingularError(InputError):
    """ΨᵀΦ cannot be inverted, or a basis has dependent columns."""


class OffManifoldWarning(UserWarning):
    """A weight that should satisfy ΨᵀΦ = I no longer does."""
