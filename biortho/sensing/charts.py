"""A model's manifold in the coordinates of a basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from biortho.coordinates.normalized import model_blocks, row_blocks
from biortho.data.lazy import Matrix
from biortho.models.autoencoder import Autoencoder
from biortho.models.projae import ProjAE
from biortho.models.radial import KernelSum
from biortho.models.regression import Kernel, regress
from biortho.models.tuning import tuned_kernel
from biortho.training.reclosing import opened

Decoder = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Chart:
    """Snapshots as coordinates (N, d) and as codes (N, r), with the means to decode codes between them.

    Attributes:
        network: the model's decoder, without a kernel term, from codes to coordinates.
        kernel: that with which it is closed on these snapshots. Without one the model is not used.
    """

    coordinates: np.ndarray
    codes: np.ndarray
    network: Decoder
    kernel: Kernel | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: np.ndarray) -> "Chart":
        return replace(self, coordinates=self.coordinates[rows], codes=self.codes[rows])

    def closed(self, runs: np.ndarray | None) -> "Chart":
        """With the kernel that does best on the snapshots, or the whole `runs`, that it leaves out."""
        return replace(self, kernel=tuned_kernel(torch.from_numpy(self.codes), self.residuals, runs))

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """By a decoder that is closed on these snapshots alone, so that others can test it."""
        return self.network(codes) + self._kernel_term(torch.from_numpy(codes)).numpy()

    @cached_property
    def residuals(self) -> torch.Tensor:
        return torch.from_numpy(self.coordinates - self.network(self.codes))

    @cached_property
    def _kernel_term(self) -> KernelSum:
        assert self.kernel is not None
        return regress(self.kernel, torch.from_numpy(self.codes), self.residuals)


@torch.no_grad()
def encoded(model: Autoencoder, data: Matrix, q: np.ndarray | None) -> np.ndarray:
    """The snapshots' codes. Their parameters `q`, if any, follow as further columns."""
    blocks = model_blocks(*data.shape)
    codes = [
        model.encode(
            torch.tensor(np.ascontiguousarray(data[rows])), None if q is None else torch.tensor(q[rows])
        )
        for rows in blocks
    ]
    found = torch.cat(codes).cpu().double().numpy()
    return found if q is None else np.hstack([found, q])


@torch.no_grad()
def decoded(model: Autoencoder, codes: np.ndarray) -> np.ndarray:
    """The states of codes as `encoded` gives them."""
    z, q = torch.tensor(codes).tensor_split([model.widths[-1]], 1)
    return model.decode(z, q if model.parameter_size else None).cpu().double().numpy()


@torch.no_grad()
def decoder_in(model: Autoencoder, center: np.ndarray, dual: np.ndarray) -> Decoder:
    """The map from codes to (state − center) @ dual, without a kernel term. For a ProjAE it is free of n."""
    model = opened(model)
    if type(model) is not ProjAE or model.parameter_size:
        return lambda codes: np.vstack(
            [(decoded(model, codes[rows]) - center) @ dual for rows in row_blocks(len(codes), len(center))]
        )
    phi, _, bias = (part.cpu().double().numpy() for part in model.outer_layer())
    inner, slope, offset = _without_outer_pair(model), phi.T @ dual, (bias - center) @ dual
    return lambda codes: decoded(inner, codes) @ slope + offset


def _without_outer_pair(model: ProjAE) -> ProjAE:
    """A model that decodes to the vector on which the outer Φ acts."""
    width = model.widths[1]
    identity = {
        "center": torch.zeros(width),
        "scale": torch.ones(()),
        "layers.0.weight": torch.eye(width).expand(2, -1, -1),
        "layers.0.bias": torch.zeros(width),
    }
    plain = {"rows": None, "equilibrium": None, "constraint": None}
    return model.copy_with(identity, widths=(width, *model.widths[1:]), **plain)
