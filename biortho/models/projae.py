"""The constrained autoencoder, whose encoder undoes its decoder."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from biortho.errors import InputError
from biortho.manifolds.arrays import without_loss
from biortho.manifolds.subspaces import NullSpace, RowSupport
from biortho.models.activations import Hyperbola
from biortho.models.autoencoder import Autoencoder, biorthogonal_layers, seeded
from biortho.models.closure import Closure
from biortho.models.frozen import Step
from biortho.models.layers import BiorthogonalLinear, to_be_loaded
from biortho.models.maps import Maps, Stage, multiply_then_shift, shift_then_multiply


class ProjAE(Autoencoder):
    """An autoencoder with encode(decode(z)) = z, so that `model(x)` is a projection.

    A layer encodes by σ₋(Ψᵀ(x − b)) and decodes by Φσ₊(z) + b, with ΨᵀΦ = I. `layers[0]` is the outer one.
    The weights start as the paper's random orthogonal pairs, and the biases at zero. `close` and
    `biortho.fit` add a kernel term to the decoder, which is then the model's `closure`.

    Args:
        widths: layer widths from the state size to the latent size. They must not grow.
        method: "retraction" keeps each pair on the manifold and needs a Riemannian optimizer.
            "overparam" keeps a free pair, applies Π to it, and takes any torch optimizer.
        alpha: the angle between the activation's asymptotes and the diagonal.
        equilibrium: a state x_eq that decode(0) returns exactly.
        constraint: a dense or sparse matrix L; every decoded state has Lx = 0.
        parameter_size: the length of a parameter vector q, on which the biases depend linearly.
        rows: the only state entries that the encoder reads.
        seed: gives the same start for both methods, and leaves torch's generator alone.
        dtype, device: of the parameters. The dtype must be real.

    Raises:
        InputError: if the widths grow, an option does not fit them, or the equilibrium breaks the constraint.
    """

    if TYPE_CHECKING:  # TorchScript cannot read this annotation.
        closure: Closure | None

    def __init__(
        self,
        widths: Sequence[int],
        method: str = "retraction",
        *,
        alpha: float = math.pi / 8,
        equilibrium: Any = None,
        constraint: Any = None,
        parameter_size: int = 0,
        rows: Any = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(widths, dtype, device)
        if parameter_size < 0:
            raise InputError(f"parameter_size must not be negative, got {parameter_size}")
        self.method = method
        self.alpha = float(alpha)
        self.activation = Hyperbola.with_angle(alpha)
        self.parameter_size = int(parameter_size)
        self.null_space = None if constraint is None else _null_space(constraint, self.widths)
        self.support = None if rows is None else _row_support(rows, self.widths)
        # Not a buffer: it stays exact however often the model changes its dtype.
        self.equilibrium = None if equilibrium is None else self._checked_equilibrium(equilibrium)

        generator = seeded(seed)
        self.layers = nn.ModuleList(
            BiorthogonalLinear(
                n,
                r,
                bias=depth > 0 or equilibrium is None,
                method=method,
                phi_space=None if depth else self.null_space,
                psi_space=None if depth else self.support,
                generator=generator,
                dtype=dtype,
                device=device,
            )
            for depth, (n, r) in enumerate(pairwise(self.widths))
        )
        biased_widths = self.widths[:-1] if equilibrium is None else self.widths[1:-1]
        self.bias_slopes = nn.ParameterList(
            self.center.new_zeros(n, parameter_size) for n in (biased_widths if parameter_size else ())
        )
        self.closure = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "closure"):  # Pickled by a release that had none.
            self.closure = None

    @property
    def rows(self) -> Tensor | None:
        """The state entries that the encoder reads, or None if it reads all."""
        return None if self.support is None else torch.as_tensor(self.support.rows)

    @property
    def outer(self) -> BiorthogonalLinear:
        """`layers[0]`, which acts on normalized states."""
        return cast(BiorthogonalLinear, self.layers[0])

    def outer_layer(self, q: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Φ, Ψ and b of the outer layer, in the data's units, with shapes (n, r₁), (n, r₁) and (..., n)."""
        phi, psi, bias = self._weights(self._checked_parameters(q))[0]
        return phi * self.scale, psi / self.scale, bias * self.scale + self._origin()

    def fibre_modes(self) -> list[Tensor]:
        """The closure's modes times (I − ΦΨᵀ)ᵀ, for each layer from the outer one inwards; or none.

        A layer adds its share of the columns of `closure.sum(z)`, times these, to what it decodes. The outer
        layer's are normalized: times `scale` they are in the data's units.
        """
        if self.closure is None:
            return []
        modes = self.closure.modes()
        if self.null_space is not None:
            modes[0] = self.null_space.project(modes[0].mT).mT
        pairs = (layer.pair() for layer in biorthogonal_layers(self))
        return [torch.addmm(own, -(own @ psi), phi.mT) for own, (phi, psi) in zip(modes, pairs, strict=True)]

    def opened(self) -> "ProjAE":
        """A copy without the decoder's kernel term: the plain network, with the same encoder."""
        shared = {id(self.layout): self.layout, id(self.closure): self.closure}
        plain = copy.deepcopy(self, shared)
        plain.closure = None
        return plain

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments that say what kind of model this is."""
        names = ("widths", "method", "alpha", "equilibrium", "parameter_size", "rows")
        constraint = None if self.null_space is None else self.null_space.matrix
        return {name: getattr(self, name) for name in names} | {"constraint": constraint}

    @torch.no_grad()
    def copy_with(self, state: Mapping[str, Tensor] | None = None, **settings: Any) -> "ProjAE":
        """A copy in which some of the constructor's arguments differ.

        Args:
            state: entries of the `state_dict` to replace, such as a new outer layer. They are taken as they
                are. Without it the copy has the pairs in use, with Ψ moved onto the copy's `rows`.
            settings: arguments of `ProjAE`, such as `method`, `rows`, `widths` or `dtype`.

        Raises:
            InputError: if the weights do not fit the new settings.
        """
        placing: dict[str, Any] = {"seed": 0, "dtype": self.dtype, "device": self.center.device}
        with to_be_loaded():
            other = ProjAE(**self.settings() | placing | settings)
        if state is None:
            pairs = [layer.pair() for layer in biorthogonal_layers(self)]
            if other.rows is not None:
                pairs[0] = pairs[0][0], supported_on(other.rows, *pairs[0])
            state = {f"layers.{depth}.weight": torch.stack(pair) for depth, pair in enumerate(pairs)}
        try:
            other.load_state_dict(self.state_dict() | dict(state))
        except RuntimeError as error:
            raise InputError(f"the weights do not fit the settings: {' '.join(str(error).split())}") from None
        other.layout = self.layout if other.widths[0] == self.widths[0] else None
        return other

    def converted(self, method: str) -> "ProjAE":
        """A copy that computes the same maps and trains by `method`, "retraction" or "overparam"."""
        return self.copy_with(method=method)

    def restricted(self, rows: Any) -> "ProjAE":
        """A copy with the same decoder, whose encoder reads only `rows` (None: all of them).

        A kernel term belongs to the encoder that it was fitted for. It is dropped, with a warning.

        Raises:
            InputError: if these rows do not see every direction of the outer layer.
        """
        if self.closure is None or rows is None:
            return self.copy_with(rows=rows)
        warnings.warn(
            "the decoder's kernel term does not suit the new encoder and was dropped: "
            "biortho.models.close(model, x) fits a new one",
            stacklevel=2,
        )
        return self.opened().copy_with(rows=rows)

    def _normalized_maps(self, q: Tensor | None) -> Maps:
        weights, inverse = self._weights(q), self.activation.inverse()
        encoder: list[Stage] = []
        for _, psi, bias in weights:
            encoder += [shift_then_multiply(bias, psi), inverse]
        decoder = self._decoder(weights) if self.closure is None else [self._closed_decoder(weights)]
        return Maps(encoder, decoder, self.widths[0], self.widths[-1])

    def _closed_decoder(self, weights: list[tuple[Tensor, Tensor, Tensor]]) -> Stage:
        assert self.closure is not None
        kernel_sum, modes = self.closure.sum, self.fibre_modes()
        counts = [len(own) for own in modes]

        def decode(z: Tensor, w: Tensor | None) -> tuple[Tensor, Tensor | None]:
            amplitudes, rates = (kernel_sum(z), None) if w is None else kernel_sum.tangent(z, w)
            for depth in reversed(range(len(weights))):
                phi, _, bias = weights[depth]
                z, w = multiply_then_shift(phi.T, bias)(*self.activation(z, w))
                z = z + amplitudes.split(counts, -1)[depth] @ modes[depth]
                if w is not None and rates is not None:
                    w = w + rates.split(counts, -1)[depth] @ modes[depth]
            return z, w

        return decode

    def _decoder(self, weights: list[tuple[Tensor, Tensor, Tensor]]) -> list[Stage]:
        stages: list[Stage] = []
        for phi, _, bias in reversed(weights):
            stages += [self.activation, multiply_then_shift(phi.T, bias)]
        return stages

    def _weights(self, q: Tensor | None) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Φ, Ψ and b of each layer, from the outer one inwards."""
        layers = biorthogonal_layers(self)
        biases = [layer.offset() for layer in layers if layer.bias is not None]
        if q is not None:
            biases = [bias + q @ slope.T for bias, slope in zip(biases, self._slopes(), strict=True)]
        if self.equilibrium is None:
            return [(*layer.pair(), bias) for layer, bias in zip(layers, biases, strict=True)]

        phi, psi = layers[0].pair()
        inner = [(*layer.pair(), bias) for layer, bias in zip(layers[1:], biases, strict=True)]
        at_rest = self.center.new_zeros(self.widths[-1])
        stages: list[Stage] = [*self._decoder(inner), self.activation]
        for stage in stages:
            at_rest, _ = stage(at_rest, None)
        return [(phi, psi, self._normalized(self.equilibrium) - at_rest @ phi.T), *inner]

    def _slopes(self) -> list[Tensor]:
        slopes = list(self.bias_slopes)
        if slopes and self.null_space is not None and self.equilibrium is None:
            slopes[0] = self.null_space.project(slopes[0])
        return slopes

    def _normalized(self, state: Tensor) -> Tensor:
        return (state.to(self.center) - self._origin()) / self.scale

    def _steps(self) -> list[Step]:
        weights, slopes, one = self._weights(None), self._slopes(), self.scale.new_ones(())
        forward, inverse = (
            one.new_tensor(f.constants()) for f in (self.activation, self.activation.inverse())
        )
        encoder: list[tuple[str, Tensor]] = []
        decoder: list[tuple[str, Tensor]] = []
        rest: list[tuple[str, Tensor]] = []
        fibres = [("add_fibre", modes) for modes in self.fibre_modes()]
        for depth in reversed(range(len(weights))):
            phi, psi, bias = weights[depth]
            down, up = (
                [("multiply", psi), ("hyperbola", inverse)],
                [("hyperbola", forward), ("multiply", phi.T)],
            )
            if not depth and self.equilibrium is not None and self.parameter_size:
                # Here b = x_eq − Φh, where h is what the inner layers decode from zero at this q.
                plain = [step for step in decoder if step[0] != "add_fibre"]
                rest = [("start", one.new_zeros(self.widths[-1])), *plain, up[0]]
                bias = self._normalized(self.equilibrium)
                down.insert(1, ("add_rest", one))
                up.insert(1, ("add_rest", -one))
            shift = [("add", bias), ("add_q", slopes.pop().T)] if slopes else [("add", bias)]
            encoder = [*((kind, -values) for kind, values in shift), *down, *encoder]
            decoder += up + shift + fibres[depth : depth + 1]
        parts = {"rest": rest, "encode": encoder, "kernel": self._kernel_steps(), "decode": decoder}
        return self._in_units([(part, *step) for part, steps in parts.items() for step in steps])

    def _kernel_steps(self) -> list[tuple[str, Tensor]]:
        if self.closure is None:
            return []
        own = self.closure.sum
        return [
            ("view", own.homography),
            (own.kind, own.centres),
            ("pin", own.pins),
            ("multiply", own.coefficients),
        ]

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        """The weights of a closed model bring their kernel term along."""
        if any(key.startswith(f"{prefix}closure.") for key in state_dict):
            closure = Closure.from_state(state_dict, f"{prefix}closure.", self.widths)
            self.closure = closure if self.center.is_meta else closure.to(self.center)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _origin(self) -> Tensor:
        return self.center if self.null_space is None else self.null_space.project(self.center[:, None])[:, 0]

    def _checked_equilibrium(self, equilibrium: Any) -> Tensor:
        state = without_loss(equilibrium, torch.float64, "the equilibrium").detach().cpu().clone()
        if state.shape != self.widths[:1] or not state.isfinite().all():
            raise InputError(
                f"the equilibrium must be {self.widths[0]} finite numbers, got shape {tuple(state.shape)}"
            )
        if self.null_space is None:
            return state
        nearest = self.null_space.project(state[:, None])[:, 0]
        distance = float((state - nearest).norm())
        # A state that was rounded to float32 still passes, and is then made exact.
        if distance > 4 * torch.finfo(torch.float32).eps * float(state.norm()):
            raise InputError(
                f"the equilibrium breaks the linear constraint L x = 0: "
                f"it lies {distance:.3g} away from the null space of L"
            )
        return nearest if distance > 1e-13 * float(state.norm()) else state


def supported_on(rows: Tensor, phi: Tensor, psi: Tensor) -> Tensor:
    """The matrix nearest to Ψ that is zero outside `rows` and still has ΨᵀΦ = I."""
    seen, kept = phi[rows].double(), psi[rows].double()
    rank = int(torch.linalg.matrix_rank(phi[rows]))
    if rank < phi.shape[1]:
        raise InputError(
            f"these rows see only {rank} of the outer layer's {phi.shape[1]} directions; choose other rows"
        )
    result = torch.zeros_like(psi)
    result[rows] = psi[rows]
    if not torch.equal(result, psi):
        shortfall = torch.eye(phi.shape[1]).to(seen) - seen.mT @ kept
        result[rows] = (kept + torch.linalg.pinv(seen).mT @ shortfall).to(psi.dtype)
    return result


def _null_space(constraint: Any, widths: tuple[int, ...]) -> NullSpace:
    space = NullSpace(constraint)
    if space.matrix.shape[1] != widths[0]:
        raise InputError(f"the constraint must have {widths[0]} columns, got shape {space.matrix.shape}")
    if space.dimension < widths[1]:
        raise InputError(
            f"the constraint leaves {space.dimension} dimensions, fewer than the outer width {widths[1]}"
        )
    return space


def _row_support(rows: Any, widths: tuple[int, ...]) -> RowSupport:
    space = RowSupport(widths[0], np.asarray(rows.cpu() if isinstance(rows, Tensor) else rows))
    if space.dimension < widths[1]:
        raise InputError(f"{space.dimension} rows are fewer than the outer layer's width {widths[1]}")
    return space
