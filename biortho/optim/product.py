"""Several parameters seen as one point of a product manifold, whose tangent vectors are flat."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from biortho.manifolds.drift import mark_on_manifold
from biortho.manifolds.embedded import EmbeddedManifold
from biortho.optim.foreign import retract, retraction_velocity, riemannian_gradient, tangent_part
from biortho.optim.moves import descent_gradient, manifold_of

# One tensor per parameter.
Point = list[Tensor]


class Product:
    """Vectors have shape (..., N), with N the number of real entries of all parameters."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._manifolds = [manifold_of(parameter) for parameter in parameters]
        self.sizes = [_real(parameter).numel() for parameter in parameters]
        self.foreign = any(map(_is_foreign, self._manifolds))
        self._euclidean = not self.foreign and all(
            m is None or m.metric == "euclidean" for m in self._manifolds
        )

    def flatten(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(
            [
                _real(part).reshape(*part.shape[: part.ndim - parameter.ndim], size)
                for part, parameter, size in zip(parts, self.parameters, self.sizes, strict=True)
            ],
            -1,
        )

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        parts = []
        for part, parameter in zip(vector.split(self.sizes, -1), self.parameters, strict=True):
            real = _real(parameter)
            part = part.reshape(vector.shape[:-1] + real.shape).to(real.dtype)
            parts.append(torch.complex(*part.unbind(-1)) if parameter.is_complex() else part)
        return parts

    def read(self) -> Point:
        return [parameter.detach().clone() for parameter in self.parameters]

    def write(self, point: Point) -> None:
        for parameter, value, manifold in zip(self.parameters, point, self._manifolds, strict=True):
            if not torch.equal(parameter, value):
                parameter.copy_(value)
                if isinstance(manifold, EmbeddedManifold):
                    mark_on_manifold(parameter)

    def euclidean_gradient(self) -> Tensor:
        """A copy of the gradients, with zeros for the missing ones."""
        return self.flatten(
            [
                torch.zeros_like(p) if p.grad is None else descent_gradient(p, False, 0)
                for p in self.parameters
            ]
        )

    def gradient(self, point: Point, euclidean: Tensor) -> Tensor:
        parts = zip(self._manifolds, point, self.unflatten(euclidean), strict=True)
        return self.flatten([g if m is None else riemannian_gradient(m, x, g) for m, x, g in parts])

    def tangent(self, point: Point, vector: Tensor) -> Tensor:
        """The vector without the normal part that geoopt's transports let grow from rounding."""
        if not self.foreign:
            return vector
        parts = zip(self._manifolds, point, self.unflatten(vector), strict=True)
        return self.flatten([tangent_part(m, x, u) if _is_foreign(m) else u for m, x, u in parts])

    def inner(self, point: Point, first: Tensor, second: Tensor) -> float:
        if self._euclidean:
            return float(torch.dot(first, second))
        parts = zip(self._manifolds, point, self.unflatten(first), self.unflatten(second), strict=True)
        return sum(
            float((_real(u) * _real(v) if m is None else m.inner(x, u, v).real).sum()) for m, x, u, v in parts
        )

    def retract(self, point: Point, step: Tensor) -> Point:
        parts = zip(self._manifolds, point, self.unflatten(step), strict=True)
        return [_retract(*part) for part in parts]

    def curve(
        self, point: Point, direction: Tensor, length: float
    ) -> tuple[Point, Callable[[Tensor], float]]:
        """The retraction of length·direction, and the map from a Euclidean gradient there to the slope.

        Differentiating the retraction gives the true slope, which a transported direction does not.
        """
        ends = []
        with torch.enable_grad():
            time = direction.new_tensor(length, requires_grad=True)
            parts = zip(
                self._manifolds,
                point,
                self.unflatten(time * direction),
                self.unflatten(direction),
                strict=True,
            )
            for manifold, x, step, u in parts:
                if not _is_foreign(manifold):
                    ends.append(_retract(manifold, x, step))
                    continue
                with torch.no_grad():
                    end = _retract(manifold, x, step)
                    velocity = tangent_part(manifold, end, retraction_velocity(manifold, x, u, length))
                ends.append(end + (time - time.detach()) * velocity)
            flat = self.flatten(ends)
        return [end.detach() for end in ends], lambda gradient: float(
            torch.autograd.grad(flat, time, gradient)[0]
        )

    def transport(self, point: Point, end: Point, step: Tensor, vectors: Tensor) -> Tensor:
        """Carry vectors of shape (k, N) along `step`, which leads from `point` to `end`."""
        carried = []
        parts = zip(self._manifolds, point, end, self.unflatten(step), self.unflatten(vectors), strict=True)
        for manifold, x, y, u, v in parts:
            if isinstance(manifold, EmbeddedManifold):
                v = manifold.proju(y, v)
            elif manifold is not None:
                v = manifold.transp_follow_retr(x.expand_as(v), u.expand_as(v), v)
            carried.append(v)
        return self.flatten(carried)


def _is_foreign(manifold: Any) -> bool:
    return manifold is not None and not isinstance(manifold, EmbeddedManifold)


def _retract(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    return x + u if manifold is None or not u.any() else retract(manifold, x, u)


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
