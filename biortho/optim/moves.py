"""One interface over plain parameters, this package's manifolds, and any other geoopt manifold."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor

from biortho.manifolds import Biorthogonal
from biortho.manifolds.arrays import squares
from biortho.manifolds.drift import mark_on_manifold
from biortho.manifolds.embedded import EmbeddedManifold
from biortho.manifolds.geometry import Geometry, TangentSpace
from biortho.manifolds.oblique import ObliqueTangentSpace
from biortho.optim.foreign import mean_square, retract, riemannian_gradient

# Up to about this many multiply-adds, torch's cost per call exceeds that of the product.
_SMALL_PRODUCT = 2**19


def manifold_of(parameter: Tensor) -> Any:
    """The parameter's manifold, or None if it is free."""
    manifold = getattr(parameter, "manifold", None)
    return None if type(manifold) is geoopt.Euclidean else manifold


def has_numpy_view(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, geoopt.ManifoldParameter)
    return plain and tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)


def may_fuse(parameter: Any, group: dict[str, Any]) -> bool:
    """Whether the options allow the compiled step, which knows ΨᵀΦ = I and the default metric."""
    manifold = parameter.manifold
    if group["fused"] is False or type(manifold) is not Biorthogonal:
        return False
    return manifold.metric == "euclidean" and manifold.geometry.mass is None


class ThroughNumPy:
    """The biorthogonal geometry on NumPy views, where a call on a small array costs far less."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def projector(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        space = TangentSpace(self._geometry, x.detach().numpy())
        return lambda u: torch.from_numpy(space.project(u.detach().numpy()))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.from_numpy(self._geometry.retract(x.detach().numpy(), u.detach().numpy()))


def _quickest(manifold: EmbeddedManifold, x: Tensor) -> EmbeddedManifold | ThroughNumPy:
    """The quickest way to this manifold's projection and retraction, where no derivative is needed."""
    if (
        type(manifold) is not Biorthogonal
        or manifold.metric != "euclidean"
        or not has_numpy_view(x)
        or x.numel() * x.shape[-1] > _SMALL_PRODUCT
    ):
        return manifold
    return ThroughNumPy(manifold.geometry)


class Move:
    """One step of one parameter on any geoopt manifold. Stored vectors travel with the step."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter, self.manifold = parameter, manifold_of(parameter)

    def gradient(self, euclidean: Tensor) -> Tensor:
        return riemannian_gradient(self.manifold, self.parameter, euclidean)

    def project(self, vector: Tensor) -> Tensor:
        return self.manifold.proju(self.parameter, vector)

    def entries(self, vector: Tensor) -> Tensor:
        """The form of a tangent vector whose entries may be rescaled one by one, before `project`."""
        return vector

    def arrived(self, stored: Tensor) -> Tensor:
        """A vector stored by the last step, as a tangent vector here."""
        return stored

    def mean_square(self, vector: Tensor) -> Tensor:
        return mean_square(self.manifold, self.parameter, vector)

    def take(self, step: Tensor, stored: Sequence[Tensor] = ()) -> None:
        """Move the parameter, and the stored vectors with it, in place."""
        point = retract(self.manifold, self.parameter, step)
        for vector in stored:
            vector.copy_(self.manifold.transp_follow_retr(self.parameter, step, vector))
        self.parameter.copy_(point)


class ProjectionMove(Move):
    """Transport is the projection at the new point, so it can wait for the next step's factorization.

    Waiting also keeps stored vectors tangent when other code has moved the parameter in between.
    """

    def __init__(self, parameter: Tensor, operations: EmbeddedManifold | ThroughNumPy) -> None:
        super().__init__(parameter)
        self._operations = operations

    @cached_property
    def _project(self) -> Callable[[Tensor], Tensor]:
        return self._operations.projector(self.parameter)

    def project(self, vector: Tensor) -> Tensor:
        return self._project(vector)

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self._project(euclidean)

    def arrived(self, stored: Tensor) -> Tensor:
        return self._project(stored)

    def mean_square(self, vector: Tensor) -> Tensor:
        axes, entries = tuple(range(-self.manifold.ndim, 0)), self.entries(vector)
        norms = squares(entries).sum(axes, keepdim=True)
        return norms * (norms.numel() / vector.numel())

    def take(self, step: Tensor, stored: Sequence[Tensor] = ()) -> None:
        self.parameter.copy_(self._operations.retr(self.parameter, step))
        mark_on_manifold(self.parameter)


class ObliqueMove(ProjectionMove):
    """In the oblique metric the gradient is more than a projection."""

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(self.parameter, euclidean)

    def entries(self, vector: Tensor) -> Tensor:
        return self.manifold.tangent_space(self.parameter).covector(vector)


class AmbientMove(ProjectionMove):
    """Gradients are P*(Euclidean gradient), and stay in the surrounding space until P makes a step."""

    def __init__(self, parameter: Tensor) -> None:
        super().__init__(parameter, _quickest(manifold_of(parameter), parameter))
        self._space = ObliqueTangentSpace(self.manifold.geometry, parameter)

    def gradient(self, euclidean: Tensor) -> Tensor:
        return self._space.adjoint(euclidean)

    def project(self, vector: Tensor) -> Tensor:
        return self._space.project(vector)

    def arrived(self, stored: Tensor) -> Tensor:
        return stored


def start_move(parameter: Tensor) -> Move:
    manifold = manifold_of(parameter)
    if not isinstance(manifold, EmbeddedManifold):
        return Move(parameter)
    kind = ProjectionMove if manifold.metric == "euclidean" else ObliqueMove
    return kind(parameter, _quickest(manifold, parameter))


def descent_gradient(parameter: Tensor, maximize: bool, weight_decay: float) -> Tensor:
    """The Euclidean gradient of what is minimized. It may be `.grad` itself, so it is only read."""
    gradient = parameter.grad
    assert gradient is not None
    gradient = gradient.to_dense() if gradient.is_sparse else gradient
    gradient = -gradient if maximize else gradient
    return torch.add(gradient, parameter, alpha=weight_decay) if weight_decay else gradient
