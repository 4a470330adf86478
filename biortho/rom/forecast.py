"""What a forecast returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from biortho._moved import old_keywords


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a ROM predicts for K starts at N times.

    Attributes:
        t: times (N,).
        z: latent states (K, N, r).
        x: states (K, N, n).
        y: outputs (K, N, outputs).
        blew_up: a flag (K,) for each trajectory that did. It is NaN from that step on.
        left_region: a flag (K,) for each trajectory that left the region of the training data. One that left
            a surrogate's box is NaN from that step on.
    """

    t: Tensor
    z: Tensor
    x: Tensor
    y: Tensor
    blew_up: Tensor
    left_region: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.left_region is None and self.blew_up is not None:
            object.__setattr__(self, "left_region", torch.zeros_like(torch.as_tensor(self.blew_up)))

    @property
    def left_domain(self) -> Tensor:
        """Another name of `left_region`."""
        return self.left_region


Forecast.__init__ = old_keywords(left_domain="left_region")(Forecast.__init__)  # type: ignore[method-assign]
