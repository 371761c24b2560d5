"""Random numbers in the precision and on the device of a problem."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor


class Random(NamedTuple):
    """Without a generator, the numbers come from torch's own for the device."""

    generator: Generator | None

    def normal(self, like: Tensor, *shape: int) -> Tensor:
        """Numbers of unit variance, which are complex if `like` is."""
        return self._drawn(torch.randn, like, shape)

    def uniform(self, like: Tensor, *shape: int) -> Tensor:
        return self._drawn(torch.rand, like.real, shape)

    def choice(self, weights: Tensor, *shape: int) -> Tensor:
        """Indices of this `shape`, which broadcasts with the `weights` (..., K) but for their last
        axis."""
        totals = weights.cumsum(-1)
        return (totals[..., :-1] <= self.uniform(weights, *shape, 1) * totals[..., -1:]).sum(-1)

    def _drawn(
        self, function: Callable[..., Tensor], like: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        device = like.device if self.generator is None else self.generator.device
        found = function(shape, generator=self.generator, dtype=like.dtype, device=device)
        return found.to(like.device)
