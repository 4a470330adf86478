"""Small coordinates in which an encoder that reads fixed rows trains at a cost that is free of n."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from biortho.models.losses import GAPLoss, Loss, ReconstructionLoss, RVPLoss
from biortho.models.projae import ProjAE
from biortho.models.samples import Samples
from biortho.sensing.reduced_system import ReducedSystem
from biortho.sensing.snapshots import ROUNDING, Snapshots
from biortho.sensing.starts import Start, imitation
from biortho.training.engines.base import Problem
from biortho.training.engines.support import polynomial_of

# Combinations of rows that see the data more faintly than this would only magnify noise.
_FAINTEST = 1e-3
_MARGINS = (5e-2, 5e-3, 5e-4, 5e-5, 0.0)


@dataclass(eq=False)
class ReducedSpace:
    """Coordinates c of the states x ≈ center + basis·c, where the basis is orthonormal.

    The first coordinates come from the rows alone, as (x − center)[rows]·reader. An encoder of those
    is therefore an encoder of the rows.

    Attributes:
        smooth: an orthonormal basis, on which a state is projected before a system's f sees it.
    """

    center: Tensor
    basis: Tensor
    rows: Tensor
    reader: Tensor
    smooth: Tensor

    @property
    def read(self) -> int:
        return self.reader.shape[1]

    def coordinates(self, change: Tensor) -> Tensor:
        """Those of a change of state, such as x − center or a velocity."""
        return torch.cat([change[..., self.rows] @ self.reader, change @ self.basis[:, self.read :]], -1)

    def problem(self, whole: Problem) -> Problem:
        loss: Loss = whole.loss
        if isinstance(loss, RVPLoss):
            loss = replace(loss, system=ReducedSystem(loss.system, polynomial_of(whole), self))
        return Problem(loss, self._samples(whole.training), self._samples(whole.validation))

    def reduce(self, model: ProjAE) -> ProjAE:
        """The model in these coordinates. Its encoder must read no more than the rows."""
        phi, psi, bias = (part.detach().double() for part in model.outer_layer())
        pair = self.basis.mT @ phi, self.basis[self.rows].mT @ psi[self.rows]
        origin = self.center.new_zeros(self.basis.shape[1])
        return _with_outer_layer(
            model, *pair, (bias - self.center) @ self.basis, origin, torch.arange(self.read)
        )

    def lift(self, model: ProjAE) -> ProjAE:
        """A model of these coordinates as a model of the states."""
        phi, psi, bias = (part.detach().double() for part in model.outer_layer())
        spread = psi.new_zeros(len(self.basis), psi.shape[1])
        spread[self.rows] = self.reader @ psi[: self.read]
        bias = self.center + self.basis @ bias
        rows = self.rows if len(self.rows) < len(spread) else None
        return _with_outer_layer(model, self.basis @ phi, spread, bias, self.center, rows)

    def _samples(self, samples: Samples) -> Samples:
        dtype, whole = samples.x.dtype, samples.to(torch.float64)
        changes: dict[str, Any] = {"x": self.coordinates(whole.x - self.center)}
        if whole.velocity is not None:
            changes["velocity"] = self.coordinates(whole.velocity)
        if whole.gradient is not None:
            changes["gradient"] = whole.gradient @ self.basis
        return replace(whole, **changes).to(dtype)


def space_in_span(snapshots: Snapshots, start: Start) -> ReducedSpace:
    """A space whose decoders combine snapshots. A free Φ would grow kinks at the rows, which ruin f."""
    model, changes, center = start.model, snapshots.changes, snapshots.center
    if model.rows is None:
        basis = next(_smooth_bases(snapshots, model, changes[:, :0]))
        return ReducedSpace(center, basis, snapshots.rows, basis, basis)

    rows = model.rows.to(center.device)
    psi = model.outer.pair()[1].detach().double()[rows]
    for basis in _smooth_bases(snapshots, model, changes[:, rows]):
        _, values, right = torch.linalg.svd(basis[rows], full_matrices=len(rows) < basis.shape[1])
        basis = basis @ right.mT
        use = (basis[rows].mT @ psi).norm(dim=1)[: len(values)]
        wanted = (values > _FAINTEST * values[0]) | (use > _FAINTEST * use.max())
        read = basis[:, : max(psi.shape[1], int(wanted.nonzero().max()) + 1)]
        reader = imitation(snapshots.examples, rows, read, read, start.ridge)
        # Poor rows magnify what the basis leaves out, and then it must be wider.
        if (changes[:, rows] @ reader - changes @ read).norm() <= snapshots.error / 2:
            break
    return ReducedSpace(center, basis, rows, reader, basis)


def space_of_entries(snapshots: Snapshots, rows: Tensor) -> ReducedSpace:
    """A space whose first coordinates are the rows themselves, so that Φ and Ψ are free in each of them."""
    span = next(_smooth_bases(snapshots, snapshots.model, snapshots.changes[:, :0]))
    identity = torch.eye(len(rows)).to(span)
    entries = span.new_zeros(len(span), len(rows)).index_copy(0, rows, identity)
    basis = torch.cat([entries, _orthonormal(span.index_fill(0, rows, 0))], 1)
    return ReducedSpace(snapshots.center, basis, rows, identity, span)


def _smooth_bases(snapshots: Snapshots, model: ProjAE, readings: Tensor) -> Iterator[Tensor]:
    """Ever wider bases: the decoded states, and what the leading modes and the readings tell of the rest.

    The first stops a little below the model's error. Fainter directions are rough, and upset a stiff f.
    """
    phi, _, bias = (part.detach().double() for part in model.outer_layer())
    decoded = _orthonormal(torch.cat([phi, (bias - snapshots.center)[:, None]], 1))
    features = torch.cat([readings, snapshots.changes @ snapshots.modes(2 * phi.shape[1])], 1)
    states = _orthonormal(features).mT @ snapshots.changes
    _, values, right = torch.linalg.svd(states - states @ decoded @ decoded.mT, full_matrices=False)
    tails = values.square().flip(0).cumsum(0).flip(0).sqrt()
    for margin in _MARGINS:
        floor = max(margin * snapshots.error, ROUNDING * float(states.norm()))
        yield torch.linalg.qr(torch.cat([decoded, right[tails > floor].mT], 1)).Q


def fits_a_reduced_space(model: ProjAE, loss: Loss) -> bool:
    """Whether a reduced space can stand for the states. A user's loss may read them in any way."""
    plain = model.equilibrium is None and model.null_space is None and not model.parameter_size
    return plain and type(loss) in (ReconstructionLoss, GAPLoss, RVPLoss)


def _with_outer_layer(
    model: ProjAE, phi: Tensor, psi: Tensor, bias: Tensor, center: Tensor, rows: Tensor | None
) -> ProjAE:
    """A plain model's inner layers under a new outer one, which is given in the data's units."""
    scale = model.scale.double()
    outer = {
        "center": center,
        "layers.0.weight": torch.stack([phi / scale, psi * scale]),
        "layers.0.bias": (bias - center) / scale,
    }
    result = model.copy_with(outer, widths=(len(phi), *model.widths[1:]), rows=rows, device=phi.device)
    result.outer.set_pair(phi / scale, psi * scale)
    return result


def _orthonormal(columns: Tensor) -> Tensor:
    """A basis of the columns' range, without the directions that only rounding puts there."""
    left, values, _ = torch.linalg.svd(columns, full_matrices=False)
    return left[:, values > ROUNDING * values[:1]]
