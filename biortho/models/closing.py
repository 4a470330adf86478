"""Closing a ProjAE's decoder on snapshots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from biortho.errors import InputError
from biortho.manifolds.arrays import without_loss
from biortho.models.closure import Closure
from biortho.models.projae import ProjAE
from biortho.models.regression import TRIAL_POINTS, Kernel, regress
from biortho.models.samples import Samples
from biortho.models.tuning import tuned_kernel

# The kernel term of a layer has at most so many modes, which bounds the model's size at any n.
MOST_MODES = 512
_LEAST_SNAPSHOTS = 2


def close(model: ProjAE, x: Any, runs: Any = None, *, q: Any = None) -> ProjAE:
    """A copy of `model` whose decoder passes through the snapshots, or as near them as their noise allows.

    Each layer then decodes by Φσ₊(h) + b + (I − ΦΨᵀ)k(z). Since Ψᵀ removes the new term, the model is still
    a projection, with the same encoder, equilibrium and constraint. k is a kernel ridge regression, on the
    code z, of what the layer loses of each snapshot. It fades far from the snapshots. The kernel, its metric
    and the ridge are those with the least error on snapshots that are left out (Rasmussen and Williams,
    Gaussian Processes for Machine Learning, 2006, section 5.4.2).

    Args:
        model: stays as it is. If it is closed already, its kernel term is replaced.
        x: states (N, n), in the data's units.
        runs: a label for each snapshot, (N,). Those of one run are left out together, so that the kernel
            suits new runs. Without it they are left out singly, which suits new times.
        q: for a model with parameters, those of each snapshot. The kernel term depends on z alone.

    Raises:
        InputError: if the model is no ProjAE, or the snapshots or labels do not suit it.

    Example:
        >>> closed = close(model, x)
        >>> closed.encode(closed.decode(z))  # z, to rounding
    """
    if not isinstance(model, ProjAE):
        raise InputError(f"only a ProjAE can be closed, got {type(model).__name__}")
    residuals = Residuals.of(model, x, q)
    labels = None if runs is None else np.asarray(runs)
    if labels is not None and labels.shape != (len(residuals.codes),):
        raise InputError(
            f"runs must have one label for each of the {len(residuals.codes)} snapshots, got {labels.shape}"
        )
    return residuals.closed(residuals.kernel(labels))


@dataclass(frozen=True, eq=False)
class Residuals:
    """What each layer of an open model loses of some snapshots: (I − ΦΨᵀ)(x − b) = amplitudes · modes.

    Attributes:
        codes: the snapshots', (N, r).
        amplitudes: (N, all modes), scaled to be about as large as their effect on the normalized state.
        modes: those of each layer, from the outer one inwards.
    """

    model: ProjAE
    codes: Tensor
    amplitudes: Tensor
    modes: list[Tensor]

    @classmethod
    @torch.no_grad()
    def of(cls, model: ProjAE, x: Any, q: Any = None) -> "Residuals":
        model = model.opened()
        x = without_loss(x, torch.float64, "the snapshots").detach().to(model.center.device)
        Samples(x).check(model.widths[0])
        if len(x) < _LEAST_SNAPSHOTS:
            raise InputError(
                f"at least {_LEAST_SNAPSHOTS} snapshots are needed to close a model, got {len(x)}"
            )
        exact = model if model.dtype == torch.float64 else model.opened().double()
        hidden, amplitudes, modes = exact._normalized(x), [], []
        outwards: list[tuple[Tensor, Tensor]] = []  # Φ and the slopes of σ₊, of the layers passed so far.
        for phi, psi, bias in exact._weights(exact._checked_parameters(q)):
            inside = (hidden - bias) @ psi
            lost = hidden - bias - inside @ phi.mT
            own, gain = _row_space(lost, float(hidden.norm())), _gain(lost, outwards)
            amplitudes.append(lost @ own.mT * gain)
            modes.append(own / gain)
            hidden, slopes = exact.activation.inverse()(inside, torch.ones_like(inside))
            assert slopes is not None
            outwards.insert(0, (phi, 1 / slopes))
        if not hidden.isfinite().all():
            raise InputError("the model turns these snapshots into NaN or infinity")
        return cls(model, hidden, torch.cat(amplitudes, 1), modes)

    def kernel(self, runs: np.ndarray | None, most: int = TRIAL_POINTS) -> Kernel:
        """The best kernel for these residuals, as tried on at most so many."""
        return tuned_kernel(self.codes, self.amplitudes, runs, self._pinned, most)

    def closed(self, kernel: Kernel) -> ProjAE:
        model = self.model.opened()
        modes = [own.to(model.dtype) for own in self.modes]
        model.closure = Closure(regress(kernel, self.codes, self.amplitudes, self._pinned), modes)
        return model

    @property
    def _pinned(self) -> bool:
        return self.model.equilibrium is not None


def _row_space(lost: Tensor, size: float) -> Tensor:
    """Orthonormal rows that span those of `lost`, but for the rounding of states of that `size`."""
    rows = lost
    if min(lost.shape) > 2 * MOST_MODES:
        mixing = np.random.default_rng(0).standard_normal((lost.shape[1], 2 * MOST_MODES))
        rows = torch.linalg.qr(lost @ torch.from_numpy(mixing).to(lost)).Q.mT @ lost
    _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
    return vectors[: min(MOST_MODES, max(1, int((values > 1e-14 * size).sum())))]


def _gain(lost: Tensor, outwards: list[tuple[Tensor, Tensor]]) -> float:
    """How much the layers further out magnify these residuals."""
    effect = lost
    for phi, slopes in outwards:
        effect = effect * slopes @ phi.mT
    return float(effect.norm() / lost.norm()) if lost.any() else 1.0
