"""Linear pairs within a space, and the error of their forecasts as an objective of `refine`."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import geoopt
import numpy as np
import torch
from torch import Tensor, nn

from biortho.manifolds import Biorthogonal, NullSpace, RowSupport
from biortho.reduction.equations.cheap_form import CheapForm
from biortho.reduction.equations.runs import LatentModel, Runs, Scheme
from biortho.reduction.equations.sensitivity import by_outer_weights, sensitivities
from biortho.reduction.equations.space import Space
from biortho.training import ranks


class LatentError(ABC):
    """The mean relative error of forecasts of `runs`, for a module that stands for a `LatentModel`.

    With `shared`, each rank forecasts a share of the runs.
    """

    def __init__(self, runs: Runs, shared: bool) -> None:
        self.scheme, self._shared = Scheme(1), shared and len(runs) >= ranks.rank_and_size()[1]
        self._take(runs)

    def on(self, runs: Runs) -> Self:
        """The same objective for other runs."""
        other = copy.copy(self)
        other._take(runs)
        return other

    def _take(self, runs: Runs) -> None:
        rank, size = ranks.rank_and_size() if self._shared else (0, 1)
        self.runs, self._own = runs, runs.part(slice(rank, None, size))
        self._last: tuple[Any, Any] = None, None

    def size(self, module: Any) -> int:
        """The number of weights."""
        return sum(weights.numel() for weights in module.parameters())

    @property
    def substeps(self) -> int:
        return self.scheme.substeps

    def __call__(self, module: nn.Module) -> float:
        return float(self._summed(self._own.errors_of(self.forecast(module)[2]).sum())) / len(self.runs)

    def forecast(self, module: nn.Module) -> tuple[LatentModel, np.ndarray, np.ndarray]:
        """The model, and its codes and misfits on this rank's runs."""
        key = self.scheme, [weights.numpy(force=True).tobytes() for weights in module.parameters()]
        if key != self._last[0]:
            model, z = self._model_and_codes(module)
            self._last = key, (model, z, self._own.misfits(model.decode(z)))
        return self._last[1]

    @abstractmethod
    def model(self, module: Any) -> LatentModel:
        """The model, as far as it is known without a forecast."""

    @abstractmethod
    def normal_equations(self, module: Any) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr, by the entries of the module's parameters."""

    def _model_and_codes(self, module: nn.Module) -> tuple[LatentModel, np.ndarray]:
        model = self.model(module)
        return model, self._own.codes(model, self.scheme)

    def _linearized(self, a: np.ndarray, misfits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted outputs' derivatives (K, N, k, any) by the coordinates a, and misfits (K, N, k)."""
        flat = (torch.from_numpy(part).flatten(0, 1) for part in (np.nan_to_num(a), misfits))
        slopes, misfits = (
            part.unflatten(0, a.shape[:2]).numpy() for part in self._own.outputs.linearized(*flat)
        )
        return self._own.weights[..., None, None] * slopes, misfits

    def _summed(self, values: Any) -> Any:
        # In the order of the ranks, so that all get the same bits and take the same steps.
        return sum(ranks.gather(values)) if self._shared else values


class Pair(nn.Module):
    """(φ, ψ) of a space, as a point of the biorthogonal manifold in its readings and coordinates together."""

    def __init__(self, space: Space, phi: np.ndarray, psi: np.ndarray) -> None:
        super().__init__()
        self._readings, width = space.cross.shape
        consistent = NullSpace(np.c_[np.eye(self._readings), -space.cross])
        manifold = Biorthogonal(consistent, RowSupport(self._readings + width, np.arange(self._readings)))
        point = np.stack([np.r_[space.cross @ phi, phi], np.r_[space.dual(phi, psi), 0 * phi]])
        self.point = geoopt.ManifoldParameter(torch.from_numpy(point), manifold)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        point = self.point.numpy(force=True).copy()
        return point[0, self._readings :], point[1, : self._readings]


class PairError(LatentError):
    """For the projected dynamics of a `Pair`."""

    def __init__(self, runs: Runs, shared: bool, space: Space, form: CheapForm) -> None:
        super().__init__(runs, shared)
        self._space, self._form = space, form

    def size(self, module: Pair) -> int:
        return sum(part.size for part in module.arrays())

    def model(self, module: Pair) -> LatentModel:
        phi, psi = module.arrays()
        return LatentModel.linear(self._space, phi, psi, self._form.field(phi, psi))

    def normal_equations(self, module: Pair) -> tuple[Tensor, Tensor]:
        (phi, psi), (model, z, misfits) = module.arrays(), self.forecast(module)
        (width, r), runs, z = phi.shape, self._own, np.nan_to_num(z)
        weights, projected = self._form.weights(phi), self._form.combined(psi)

        def forcing(v: np.ndarray, effects: np.ndarray) -> np.ndarray:
            points = v.reshape(-1, v.shape[2])
            by_coordinates = effects @ projected.slopes(phi, points).reshape(len(v), 3, r, width)
            by_phi = by_coordinates.reshape(len(v), 3, -1).mT @ v[..., :r]
            by_psi = by_outer_weights(
                effects, (model.field.features(points) @ weights).reshape(len(v), 3, -1)
            )
            return np.concatenate([by_phi.reshape(len(v), r, -1), by_psi], 2)

        first = np.zeros((len(runs), r, phi.size + psi.size))
        first[..., phi.size :] = np.einsum("kc,ij->kicj", runs.readings[:, 0], np.eye(r)).reshape(
            len(runs), r, -1
        )
        slopes, misfits = self._linearized(model.decode(z), misfits)
        seen = slopes[..., :width].any((0, 1, 3))
        slopes, misfits = slopes[:, :, seen, :width], misfits[:, :, seen]
        total = np.zeros((first.shape[2] + 1, first.shape[2]))
        for samples, derivatives in sensitivities(runs, model, self.scheme, first, forcing):
            rows = slopes[:, samples] @ phi @ derivatives
            rows[..., : phi.size] += (slopes[:, samples, ..., None] * z[:, samples, None, None]).reshape(
                *rows.shape[:3], -1
            )
            rows = rows.reshape(-1, rows.shape[3])
            total[:-1] += rows.T @ rows
            total[-1] += misfits[:, samples].ravel() @ rows
        total = self._summed(total) / len(self.runs)
        # The point holds φ after its readings, and ψ before as many zeros.
        padding = psi.size, phi.size
        return torch.from_numpy(np.pad(total[:-1], padding)), torch.from_numpy(np.pad(total[-1], padding))
