"""The kernel term that closes a ProjAE's decoder."""

from collections.abc import Mapping, Sequence

from torch import Tensor, nn

from biortho.errors import InputError
from biortho.models.radial import KernelSum


class Closure(nn.Module):
    """k(z) of every layer: a share of the columns of one kernel sum, times that layer's modes.

    Attributes:
        sum: maps codes (..., r) to the amplitudes of all modes, those of the outer layer first.
    """

    def __init__(self, kernel_sum: KernelSum, modes: Sequence[Tensor]) -> None:
        super().__init__()
        self.sum, self._depth = kernel_sum, len(modes)
        for depth, own in enumerate(modes):
            self.register_buffer(f"modes_{depth}", own.detach().clone().contiguous())

    def modes(self) -> list[Tensor]:
        """For each layer from the outer one inwards, (its number of modes, its larger width)."""
        return [getattr(self, f"modes_{depth}") for depth in range(self._depth)]

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], prefix: str, widths: Sequence[int]) -> "Closure":
        """The closure whose `state_dict` stands in `state` after `prefix`, for a model of these widths."""
        try:
            kernel_sum = KernelSum.from_state(state, f"{prefix}sum.")
            modes = [state[f"{prefix}modes_{depth}"] for depth in range(len(widths) - 1)]
        except KeyError as error:
            raise InputError(f"the decoder's kernel term lacks {error}") from None
        fits = [own.shape[1:] for own in modes] == [(width,) for width in widths[:-1]]
        if not fits or (len(kernel_sum.homography) - 1, kernel_sum.coefficients.shape[1]) != (
            widths[-1],
            sum(map(len, modes)),
        ):
            raise InputError(f"the decoder's kernel term does not fit the widths {list(widths)}")
        return cls(kernel_sum, modes)
