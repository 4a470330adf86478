"""Snapshots made ready for training: checked, split, scaled and compressed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from biortho.coordinates.normalized import row_blocks
from biortho.coordinates.pod import Modes, principal_axes
from biortho.coordinates.scaling import Scaling
from biortho.coordinates.space import Coordinates
from biortho.coordinates.splits import Split, holds_out_runs
from biortho.data.layout import StateLayout
from biortho.data.lazy import LazyMatrix, Matrix
from biortho.fitting import plan
from biortho.fitting.accuracy import Errors, measure_errors
from biortho.fitting.lifting import lifted, truncation
from biortho.fitting.parameters import Parameters
from biortho.fitting.runs import is_path
from biortho.models.autoencoder import Autoencoder, biorthogonal_layers, seeded
from biortho.models.initialization import initialize_from_data
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples

_EXACT = 1e-6  # A relative error that gradient steps would not improve on.
_VISIBLE = 1e-2
_REBUILT = 100


@dataclass(frozen=True, eq=False)
class Task:
    """Train a `start` on `training` and `validation`, `lift` it to the data's units, and take its `errors`.

    The samples have mean square norm about one, so a reconstruction loss is a squared relative error.

    Attributes:
        widths: those of a lifted model.
        compressed: whether the samples are coordinates in the leading modes, or whole scaled states.
        lengths: those of the runs that the snapshots form.
        closed: whether the decoder is to be closed.
    """

    data: Matrix
    split: Split
    scaling: Scaling
    modes: Modes
    widths: tuple[int, ...]
    dtype: torch.dtype
    compressed: bool
    widths_stated: bool
    layout: StateLayout | None = None
    lengths: tuple[int, ...] = ()
    parameters: Parameters | None = None
    closed: bool = False
    split_stated: bool = False

    @cached_property
    def compressed_data(self) -> np.ndarray:
        """Every snapshot's coordinates in all the modes."""
        return Coordinates(self.scaling, self.modes).compress(self.data)

    @cached_property
    def outside(self) -> np.ndarray:
        """Every snapshot's squared distance from the span of the modes."""
        return Coordinates(self.scaling, self.modes).distances(self.data, self.compressed_data).sum(1)

    @cached_property
    def is_one_path(self) -> bool:
        """Whether the snapshots follow one trajectory, or a few, and are no sample of a family."""
        is_sample = self._validates_on_runs or (
            self.parameters is not None and len(self.parameters.names) > 1
        )
        return not is_sample and is_path(self.compressed_data[self.split.seen])

    def examples(self, most: float = math.inf) -> tuple[Matrix, int]:
        """Snapshots at an even stride, and the stride. Lazy ones are few, and rebuilt from coordinates."""
        if not isinstance(self.data, LazyMatrix):
            stride = max(1, math.ceil(len(self.data) / most))
            return self.data[::stride], stride
        stride = math.ceil(len(self.data) / min(most, _REBUILT))
        return Coordinates(self.scaling, self.modes).lifted_lazily(self.compressed_data[::stride]), stride

    def labels(self, rows: np.ndarray) -> np.ndarray | None:
        """Each row's run, if the model is chosen for new runs."""
        return (
            np.repeat(np.arange(len(self.lengths)), self.lengths)[rows] if self._validates_on_runs else None
        )

    def novelty(self) -> str:
        """What the held-out snapshots stand for."""
        if holds_out_runs(self.split.held_out, self.lengths or (len(self.data),)):
            return "new runs"
        if self.is_one_path:
            return "new times"
        return "new snapshots" if self.parameters is None else "new parameter values"

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those in the modes that a model trains in."""
        return Coordinates(self.scaling, self.modes).leading(plan.mode_count(*self.widths[:2]))

    @cached_property
    def training(self) -> Samples:
        return self._samples(self.split.training)

    @cached_property
    def validation(self) -> Samples:
        return self._samples(self.split.validation)

    def start(
        self, method: str = "retraction", seed: int = 0, as_pod: bool = False, gain: float = 1.0
    ) -> ProjAE:
        """A model of the samples, with each layer from the SVD of its input. Both methods start alike.

        With `as_pod`, it projects exactly as POD of the training snapshots does. `gain` is that of
        `initialize_from_data`.
        """
        x = self._training_coordinates
        widths = (x.shape[1], *self.widths[1:])
        model = ProjAE(widths, method, alpha=plan.ALPHA, seed=seed, dtype=self.dtype, device="cpu")
        initialize_from_data(model, x, seed=seed, gain=gain)
        if as_pod:
            _pass_leading_entries(model, seed)
        return model if self.compressed else lifted(model, self._sample_basis)

    def lift(self, model: ProjAE) -> ProjAE:
        """A model of the samples as a model of the snapshots."""
        return self._lifted(model, self.coordinates.basis if self.compressed else None)

    def errors(self, model: Autoencoder) -> Errors:
        """The errors of a model of the snapshots."""
        return measure_errors(model, self.data, self.split, self.scaling)

    def pod(
        self,
        widths: Sequence[int] | None = None,
        method: str = "retraction",
        dtype: torch.dtype = torch.float64,
    ) -> ProjAE:
        """POD of all snapshots that are not held out, as a model of the snapshots."""
        inner = (widths or (self.widths[0], self.widths[-1]))[1:]
        return self._lifted(truncation((inner[0], *inner), method, dtype), self.modes.basis[:, : inner[0]])

    def pod_is_exact(self) -> bool:
        """Whether POD's error is negligible, or only the data's rounding. Held-out snapshots do not count."""
        scaling, latent = self.scaling, self.widths[-1]
        shares = 1 if scaling.weights is None else scaling.weights.diagonal
        # Rounding adds no more to an entry than all of its variation, so a constant adds nothing.
        rounding = np.minimum(np.finfo(self.data.dtype).eps * np.abs(scaling.center), scaling.deviation)
        noise, variance = (shares * (sizes / scaling.unit) ** 2 for sizes in (rounding, scaling.deviation))
        if self.modes.errors[latent] > _EXACT + np.sqrt(noise.sum()):
            return False
        # Nor does the rounding of a large entry excuse what POD misses of the others.
        caught = shares * (self.modes.basis[:, :latent] ** 2 @ self.modes.values[:latent] ** 2)
        missed, moves = variance - caught / len(self.split.seen) - noise, variance > 16 * noise
        return bool(np.maximum(missed[moves], 0).sum() <= _VISIBLE**2 * variance[moves].sum())

    @cached_property
    def training_axes(self) -> torch.Tensor:
        """The POD modes of the training snapshots alone, as columns in `coordinates`."""
        x = self._training_coordinates
        return principal_axes(x - x.mean(0))[1][:, : self.widths[-1]]

    def pod_validation_loss(self) -> float:
        """The loss to beat: that of POD which, like a trained model, has only the training snapshots."""
        center, kept = self._training_coordinates.mean(0), self.training_axes.mT
        if not self.compressed:
            basis = torch.from_numpy(self._sample_basis)
            center, kept = basis @ center, kept @ basis.mT
        centred = self.validation.x.double() - center
        return float((centred - centred @ kept.mT @ kept).square().sum(1).mean())

    def held_out_pod_curve(self) -> np.ndarray:
        """POD's centred error on the held-out snapshots, with 0, 1, 2, ... modes."""
        coordinates, rows = Coordinates(self.scaling, self.modes), self.split.held_out
        c = coordinates.compress(self.data, rows)
        outside = coordinates.distances(self.data, c, rows).sum()
        # Summing what is left out, from the smallest part on, does not cancel.
        missed = np.cumsum(np.r_[outside, np.square(c).sum(0)[::-1]])[::-1]
        return np.sqrt(missed / (missed[0] or 1.0))

    @cached_property
    def _validates_on_runs(self) -> bool:
        return holds_out_runs(self.split.validation, self.lengths or (len(self.data),))

    @property
    def _sample_basis(self) -> np.ndarray:
        """The basis in the space of whole samples, whose norm is Euclidean."""
        basis, weights = self.coordinates.basis, self.scaling.weights
        return basis if weights is None else weights.root @ basis

    @cached_property
    def _training_coordinates(self) -> torch.Tensor:
        return self._coordinates(self.split.training)

    def _coordinates(self, rows: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(self.coordinates.compress(self.data, rows))

    def _samples(self, rows: np.ndarray) -> Samples:
        if self.compressed:
            return Samples(self._coordinates(rows).to(self.dtype))
        states = self.scaling.apply(self.data, rows).dense(np.dtype(f"f{self.dtype.itemsize}"))
        if self.scaling.weights is not None:
            for block in row_blocks(*states.shape):
                states[block] = self.scaling.weights.whiten(states[block])
        return Samples(torch.from_numpy(states))

    def _lifted(self, model: ProjAE, basis: np.ndarray | None) -> ProjAE:
        model = lifted(model, basis, self.scaling)
        model.layout = self.layout
        return model


@torch.no_grad()
def _pass_leading_entries(model: ProjAE, seed: int) -> None:
    """Let the inner layers mix the leading entries only among themselves, which the decoder undoes."""
    latent, generator = model.widths[-1], seeded(seed)
    for layer in biorthogonal_layers(model)[1:]:
        pair = torch.eye(layer.n, layer.r, dtype=torch.float64)
        mixing = torch.randn(latent, latent, generator=generator, dtype=torch.float64)
        pair[:latent, :latent] = torch.linalg.qr(mixing).Q
        layer.set_pair(pair, pair)
        layer.offset().zero_()
