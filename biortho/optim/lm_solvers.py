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
# An inexact step is enough while the damping still changes (Dembo, Eisenstat and Steihaug, 1982).
_CG_TOLERANCE = 1e-3
# With so many random probes, 99 of 100 column norms are right to a factor of 2.5, which damping forgives.
_PROBES = 8


class Step(NamedTuple):
    """A tangent vector ξ, with ‖r‖² − ‖r + Jξ‖² and ‖Jξ‖² / ‖Dξ‖²."""

    vector: Tensor
    promised: float
    curvature: float

    @classmethod
    def measured(cls, vector: Tensor, slope: Tensor, squared_length: Tensor, shift: float) -> "Step":
        """From `slope` = −Jᵀr·ξ, which at the solution is ‖Jξ‖² + shift·‖Dξ‖²."""
        return cls(vector, float(slope + shift * squared_length), float(slope / squared_length - shift))


class Solver(Protocol):
    """`scale` is the diagonal of D: (N,), positive, and constant over each parameter on a manifold."""

    def column_norms(self) -> Tensor:
        """‖∂r/∂x‖ for each entry. On a manifold, a root mean square over the parameter's tangent space."""

    def slope(self, scale: Tensor) -> tuple[float, float]:
        """‖Dg‖² and ‖Jg‖² / ‖Dg‖² for the gradient g in the norm ‖Dξ‖. Both are zero if g is."""

    def solve(self, shift: float, scale: Tensor, thorough: bool) -> Step:
        """The tangent ξ that minimizes ‖r + Jξ‖² + shift·‖Dξ‖², roughly unless `thorough`. NaN if none."""


def flat_residuals(residuals: object) -> Tensor:
    if not isinstance(residuals, Tensor):
        raise InputError(
            f"the closure must return the residuals as one tensor, not {type(residuals).__name__}"
        )
    return _real(residuals).reshape(-1)


class Jacobian:
    """Products with the derivative J of residuals by the parameters' entries, from autograd's graph.

    They take and give float64, whose range holds the squares of any float32.
    """

    def __init__(self, space: Product, residuals: Tensor) -> None:
        if not residuals.requires_grad:
            raise InputError("the residuals that the closure returns do not depend on the parameters")
        self._space, self._residuals = space, residuals
        self.gradient = self.pull(residuals.detach())
        self.shape = len(residuals), len(self.gradient)
        _require_finite(self.gradient)

    def pull(self, covector: Tensor) -> Tensor:
        """Jᵀw, for one w or a batch of them."""
        return _at_unit_size(lambda unit: self._pull(unit.to(self._residuals)), covector)

    def push(self, vector: Tensor) -> Tensor:
        """Jv, for one v or a batch of them. It is the derivative of Jᵀw by w."""
        covector, pulled = self._transposed

        def derivative(unit: Tensor) -> Tensor:
            pushed = _derivative(pulled, [covector], unit.to(pulled))[0]
            if pushed is None:
                raise RuntimeError("an operation of the closure has no second derivative")
            return pushed

        return _at_unit_size(derivative, vector)

    def probes(self) -> Tensor:
        """Rows Jᵀw for random w, whose squares sum to the diagonal of JᵀJ on average."""
        generator = torch.Generator().manual_seed(0)
        noise = (torch.randn(self.shape[0], generator=generator, dtype=torch.float32) for _ in range(_PROBES))
        return torch.stack([self.pull(w.to(self.gradient)) for w in noise]) / math.sqrt(_PROBES)

    @torch.enable_grad()
    def _pull(self, covector: Tensor, create_graph: bool = False) -> Tensor:
        parameters, batch = self._space.parameters, covector.shape[:-1]
        parts = _derivative(self._residuals, parameters, covector, create_graph)
        dense = [
            p.new_zeros(batch + p.shape) if part is None else part.to_dense()
            for p, part in zip(parameters, parts, strict=True)
        ]
        return torch.cat([_real(part).reshape(*batch, -1) for part in dense], -1)

    def can_push(self) -> bool:
        """Whether r·Jv = Jᵀr·v. An operation without a second derivative fails this, at times silently."""
        unit = (self.gradient / self.gradient.abs().max()).nan_to_num()
        try:
            pushed = self.push(unit)
        except RuntimeError:
            return False
        residuals = self._residuals.detach().double()
        slack = math.sqrt(torch.finfo(self._residuals.dtype).eps) * pushed.norm() * residuals.abs().sum()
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
        return covector, self._pull(covector, create_graph=True)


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
        self._dimensions = [size if basis is None else basis.shape[1] for size, basis in self._blocks]
        self._gram, self._gradient = (
            self._coordinates(self._coordinates(gram).mT),
            self._coordinates(gradient),
        )

    def column_norms(self) -> Tensor:
        parts = zip(self._gram.diagonal().clamp(min=0).split(self._dimensions), self._blocks, strict=True)
        squares = [p if basis is None else (p.sum() / size).expand(size) for p, (size, basis) in parts]
        return torch.cat(squares).sqrt()

    def slope(self, scale: Tensor) -> tuple[float, float]:
        scale = self._in_basis(scale)
        length = (self._gradient / scale).norm()
        unit = self._gradient / scale / length / scale
        return float(length.square()), float((unit @ self._gram @ unit).nan_to_num())

    def solve(self, shift: float, scale: Tensor, thorough: bool) -> Step:
        scale = self._in_basis(scale)
        shifted = self._gram.clone()
        shifted.diagonal().add_(shift * scale.square())
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if failed:  # The shift is lost in the rounding of JᵀJ.
            rounding = torch.finfo(torch.float64).eps * float((self._gram.diagonal() / scale.square()).max())
            return Step(torch.tensor(math.nan), math.inf, rounding)
        step = torch.cholesky_solve(-self._gradient[:, None], factor)[:, 0]
        parts = step.split(self._dimensions)
        vector = [
            p if basis is None else basis @ p for p, (_, basis) in zip(parts, self._blocks, strict=True)
        ]
        return Step.measured(torch.cat(vector), -self._gradient @ step, (scale * step).square().sum(), shift)

    def _in_basis(self, scale: Tensor) -> Tensor:
        parts = zip(scale.split([size for size, _ in self._blocks]), self._dimensions, strict=True)
        return torch.cat([part[:dimension] for part, dimension in parts])

    def _coordinates(self, covectors: Tensor) -> Tensor:
        parts = zip(covectors.split([size for size, _ in self._blocks], -1), self._blocks, strict=True)
        return torch.cat([part if basis is None else part @ basis for part, (_, basis) in parts], -1)


class ConjugateGradients:
    """Conjugate gradients in the tangent space, which never form J. D is their preconditioner."""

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

    def column_norms(self) -> Tensor:
        probes = self._jacobian().probes()
        squares = torch.stack([probe * self._tangent(probe) for probe in probes]).sum(0)
        parts = zip(squares.split(self._space.sizes), self._space.parameters, strict=True)
        pooled = [part if manifold_of(p) is None else part.mean().expand_as(part) for part, p in parts]
        return torch.cat(pooled).clamp(min=0).sqrt()

    def slope(self, scale: Tensor) -> tuple[float, float]:
        tangent = self._tangent(self._gradient / scale.square())
        size = float(tangent @ self._gradient)
        return (size, float(self._jacobian().push(tangent).square().sum()) / size) if size > 0 else (0.0, 0.0)

    def solve(self, shift: float, scale: Tensor, thorough: bool) -> Step:
        # A trial step writes to the parameters, which spoils the graph.
        jacobian, self._fresh = self._jacobian(), None
        tolerance = torch.finfo(torch.float64).eps if thorough else _CG_TOLERANCE
        metric = scale.square()
        # Each tangent vector is kept with the covector that it came from; their product is its squared norm.
        step, step_dual = torch.zeros_like(self._gradient), torch.zeros_like(self._gradient)
        remainder = dual = -self._gradient
        direction = self._tangent(dual / metric)
        size = float(direction @ dual)
        goal = max(tolerance**2 * size, 0.0)
        for _ in range(self._iterations):
            pushed = jacobian.push(direction)
            curvature = float(pushed @ pushed) + shift * float(direction @ dual)
            if not (size > goal and curvature > 0):
                break
            length = size / curvature
            step, step_dual = step + length * direction, step_dual + length * dual
            remainder = remainder - length * (jacobian.pull(pushed) + shift * dual)
            tangent = self._tangent(remainder / metric)
            before, size = size, float(tangent @ remainder)
            direction, dual = tangent + size / before * direction, remainder + size / before * dual
        return Step.measured(step, -self._gradient @ step, step @ step_dual, shift)

    def _jacobian(self) -> Jacobian:
        self._fresh = self._fresh or Jacobian(self._space, self._residuals())
        return self._fresh

    def _tangent(self, covector: Tensor) -> Tensor:
        return _at_unit_size(lambda unit: self._space.gradient(self._point, unit), covector)


def _at_unit_size(linear: Callable[[Tensor], Tensor], vector: Tensor) -> Tensor:
    """A linear map's image in float64, safe from overflow and underflow in the map's own precision."""
    size = float(vector.abs().max()) or 1.0
    return linear(vector / size).double() * size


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
