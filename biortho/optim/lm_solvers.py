"""The damped linear problem within a Levenberg-Marquardt iteration, and two ways to solve it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.optim.base import NonFiniteGradientError, all_finite
from biortho.optim.moves import manifold_of
from biortho.optim.product import Point, Product

_ROWS_AT_ONCE = 64
_CG_TOLERANCE = 1e-3


class Step(NamedTuple):
    """A tangent vector ξ, with ‖r‖² − ‖r + Jξ‖² and ‖Jξ‖² / ‖ξ‖²."""

    vector: Tensor
    promised: float
    curvature: float

    @classmethod
    def measured(cls, vector: Tensor, slope: Tensor, squared_length: Tensor, shift: float) -> "Step":
        """From `slope` = −Jᵀr·ξ, which at the solution is ‖Jξ‖² + shift·‖ξ‖²."""
        return cls(vector, float(slope + shift * squared_length), float(slope / squared_length - shift))


class Solver(Protocol):
    def curvature(self) -> float:
        """‖Jg‖² / ‖g‖² for the Riemannian gradient g, or zero if that is zero."""

    def solve(self, shift: float) -> Step:
        """The tangent ξ that minimizes ‖r + Jξ‖² + shift·‖ξ‖². It is NaN if there is none."""


def flat_residuals(residuals: object) -> Tensor:
    if not isinstance(residuals, Tensor):
        raise InputError(
            f"the closure must return the residuals as one tensor, not {type(residuals).__name__}"
        )
    return _real(residuals).reshape(-1)


class Jacobian:
    """Products with the derivative J of residuals by the parameters' entries, from autograd's graph."""

    def __init__(self, space: Product, residuals: Tensor) -> None:
        if not residuals.requires_grad:
            raise InputError("the residuals that the closure returns do not depend on the parameters")
        self._space, self._residuals = space, residuals
        self.gradient = self.pull(residuals.detach())
        self.shape = len(residuals), len(self.gradient)
        _require_finite(self.gradient)

    @torch.enable_grad()
    def pull(self, covector: Tensor, create_graph: bool = False) -> Tensor:
        """Jᵀw, for one w or a batch of them."""
        parameters, batch = self._space.parameters, covector.shape[:-1]
        parts = _derivative(self._residuals, parameters, covector, create_graph)
        dense = [
            p.new_zeros(batch + p.shape) if part is None else part.to_dense()
            for p, part in zip(parameters, parts, strict=True)
        ]
        return torch.cat([_real(part).reshape(*batch, -1) for part in dense], -1)

    def push(self, vector: Tensor) -> Tensor:
        """Jv, for one v or a batch of them. It is the derivative of Jᵀw by w."""
        covector, pulled = self._transposed
        return _derivative(pulled, [covector], vector.to(pulled))[0]

    def can_push(self) -> bool:
        """Whether r·Jv = Jᵀr·v. An operation without a second derivative fails this, at times silently."""
        unit = (self.gradient / self.gradient.abs().max()).nan_to_num()
        try:
            pushed = self.push(unit)
        except RuntimeError:
            return False
        if pushed is None:
            return False
        residuals = self._residuals.detach()
        slack = math.sqrt(torch.finfo(residuals.dtype).eps) * pushed.norm() * residuals.abs().sum()
        return bool((pushed @ residuals - unit @ self.gradient).abs() <= slack)

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr, from J by columns or by rows, whichever are fewer."""
        rows, columns = self.shape
        if columns < rows and self.can_push():
            matrix = _matrix_of(self.push, self.gradient).mT
        else:
            matrix = _matrix_of(self.pull, self._residuals)
        return matrix.mT @ matrix, matrix.mT @ self._residuals.double()

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        covector = self._residuals.detach().clone().requires_grad_()
        return covector, self.pull(covector, create_graph=True)


class Direct:
    """Cholesky's method, in an orthonormal basis of the tangent space."""

    def __init__(self, space: Product, point: Point, gram: Any, gradient: Any) -> None:
        gram, gradient = (
            torch.as_tensor(a, dtype=torch.float64, device=point[0].device) for a in (gram, gradient)
        )
        sizes = [p.numel() * (1 + p.is_complex()) for p in space.parameters]
        if gram.shape != (sum(sizes),) * 2 or gradient.shape != (sum(sizes),):
            raise InputError(
                f"the parameters have {sum(sizes)} real entries, but the normal equations have shapes "
                f"{tuple(gram.shape)} and {tuple(gradient.shape)}"
            )
        _require_finite(gram, gradient)
        bases = [_tangent_basis(p, x) for p, x in zip(space.parameters, point, strict=True)]
        self._blocks = list(zip(sizes, bases, strict=True))
        self._gram, self._gradient = (
            self._coordinates(self._coordinates(gram).mT),
            self._coordinates(gradient),
        )

    def curvature(self) -> float:
        unit = self._gradient / self._gradient.norm()
        return float((unit @ self._gram @ unit).nan_to_num())

    def solve(self, shift: float) -> Step:
        shifted = self._gram.clone()
        shifted.diagonal().add_(shift)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if failed:  # The shift is lost in the rounding of JᵀJ.
            rounding = torch.finfo(torch.float64).eps * float(self._gram.diagonal().max())
            return Step(torch.tensor(math.nan), math.inf, rounding)
        step = torch.cholesky_solve(-self._gradient[:, None], factor)[:, 0]
        parts = step.split([size if basis is None else basis.shape[1] for size, basis in self._blocks])
        vector = [
            p if basis is None else basis @ p for p, (_, basis) in zip(parts, self._blocks, strict=True)
        ]
        return Step.measured(torch.cat(vector), -self._gradient @ step, step @ step, shift)

    def _coordinates(self, covectors: Tensor) -> Tensor:
        parts = zip(covectors.split([size for size, _ in self._blocks], -1), self._blocks, strict=True)
        return torch.cat([part if basis is None else part @ basis for part, (_, basis) in parts], -1)


class ConjugateGradients:
    """Conjugate gradients in the tangent space, which never form J."""

    def __init__(
        self,
        space: Product,
        point: Point,
        jacobian: Jacobian,
        residuals: Callable[[], Tensor],
        iterations: int,
    ) -> None:
        if not jacobian.can_push():
            raise InputError(
                "the matrix-free solver needs finite second derivatives of every operation in the closure; "
                "use solver='direct'"
            )
        self._space, self._point, self._residuals, self._iterations = space, point, residuals, iterations
        self._fresh: Jacobian | None = jacobian
        self._gradient = jacobian.gradient

    def curvature(self) -> float:
        assert self._fresh is not None
        tangent = self._tangent(self._gradient)
        size = float(tangent @ self._gradient)
        return float(self._fresh.push(tangent).square().sum()) / size if size > 0 else 0.0

    def solve(self, shift: float) -> Step:
        # A trial step writes to the parameters, which spoils the graph.
        jacobian, self._fresh = self._fresh or Jacobian(self._space, self._residuals()), None
        # Each tangent vector is kept with the covector that it came from; their product is its squared norm.
        step, step_dual = torch.zeros_like(self._gradient), torch.zeros_like(self._gradient)
        remainder = dual = -self._gradient
        direction = self._tangent(dual)
        size = float(direction @ dual)
        goal = max(_CG_TOLERANCE**2 * size, 0.0)
        for _ in range(self._iterations):
            pushed = jacobian.push(direction)
            curvature = float(pushed @ pushed) + shift * float(direction @ dual)
            if not (size > goal and curvature > 0):
                break
            length = size / curvature
            step, step_dual = step + length * direction, step_dual + length * dual
            remainder = remainder - length * (jacobian.pull(pushed) + shift * dual)
            tangent = self._tangent(remainder)
            before, size = size, float(tangent @ remainder)
            direction, dual = tangent + size / before * direction, remainder + size / before * dual
        return Step.measured(step, -self._gradient @ step, step @ step_dual, shift)

    def _tangent(self, covector: Tensor) -> Tensor:
        return self._space.gradient(self._point, covector.clone())


def _tangent_basis(parameter: Tensor, x: Tensor) -> Tensor | None:
    """B with BBᵀ the map from Euclidean to Riemannian gradients. None stands for the identity."""
    if manifold_of(parameter) is None:
        return None
    alone = Product([parameter])
    entries = alone.flatten([x])
    inverse_metric = _matrix_of(lambda covector: alone.gradient([x], covector), entries, len(entries))
    values, vectors = torch.linalg.eigh((inverse_metric + inverse_metric.mT) / 2)
    kept = values > 100 * torch.finfo(entries.dtype).eps * values[-1]
    return vectors[:, kept] * values[kept].sqrt()


def _matrix_of(apply: Callable[[Tensor], Tensor], like: Tensor, at_once: int = _ROWS_AT_ONCE) -> Tensor:
    """The images of the unit vectors, as rows in float64."""

    def images(places: Tensor) -> Tensor:
        units = torch.nn.functional.one_hot(places, len(like)).to(like)
        try:
            return apply(units.clone())
        except RuntimeError:  # An operation takes no batch.
            return torch.stack([apply(unit) for unit in units])

    return torch.cat([images(places).double() for places in torch.arange(len(like)).split(at_once)])


def _derivative(output: Tensor, inputs: Any, covector: Tensor, create_graph: bool = False) -> Any:
    options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": covector.ndim > 1}
    return torch.autograd.grad(output, inputs, covector, create_graph=create_graph, **options)


def _real(tensor: Tensor) -> Tensor:
    # The derivative of `view_as_real` fails on a slice that starts at an odd place.
    return torch.stack([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


def _require_finite(*tensors: Tensor) -> None:
    if not all(map(all_finite, tensors)):
        raise NonFiniteGradientError("the Jacobian is not finite (NaN or infinity). No step was taken.")
