"""Unquantised measurements."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Generator, Tensor

from torchamp._kernels.eligibility import has_native_kernel
from torchamp._numerics.tensors import TINY, exp_floored
from torchamp.channels._base import Observed, Score
from torchamp.channels._converter import Converter

_HIGH_FAULT_RATE = 0.15  # a second start, for data in which a few values dwarf the rest
_GLITCH_SIZE = 10.0  # the size of an outlier, over the usual size of y


@has_native_kernel
class Gaussian(Converter):
    """Analogue values with additive white Gaussian noise: y = A·x + w − offset.

    With σ² = τq + γw, the slope is s = (y − q)/σ² and its curvature is τs = 1/σ². A fault is an
    outlier from a Cauchy distribution that is a few times as wide as the usual values.

    Args:
        noise_var: The starting value of the variance of w, as a number or `(...)` for each signal.
            By default it is taken from the data.
        fixed: The names of the given values to hold and not estimate, or True to hold all that are
            given.
        fault_rate: The starting value of the share of the values that are outliers. With 0 there
            are none.
        offset: The starting value of the offset, in the units of A·x. A constant added to the
            values is a negative offset. With 0, the estimate starts at the median measurement.
        ideal: Rule out faults, an offset, and uneven or correlated noise, as the paper does.
    """

    kind = "analogue"
    unit_free = True

    def __init__(
        self,
        *,
        noise_var: Any = None,
        fixed: bool | Collection[str] = False,
        fault_rate: float | None = None,
        offset: float | complex | None = None,
        ideal: bool = False,
    ) -> None:
        super().__init__(noise_var, fault_rate, offset, fixed, ideal)

    def measure(self, u: Tensor, *, differentiable: bool = False) -> Tensor:
        return u - self._held_offset(u) if self._known_offset else u

    def spoil(self, y: Tensor, generator: Generator) -> Tensor:
        size = _GLITCH_SIZE * y.square().mean(-1, keepdim=True).sqrt()
        return size * torch.randn(y.shape, generator=generator, device="cpu").to(y)

    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        return ((y + self._held_offset(y) if self._known_offset else y) / unit,)

    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        residual = (observed[0] - q) / std
        return Score(residual, torch.ones_like(residual), 1 + residual.square())

    def odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        y = observed[0]
        width = 4 * y.detach().abs().sqrt().mean(-1, keepdim=True).square() + TINY**0.5
        rarity = (math.sqrt(math.pi / 2) * width / std).log() + 2 * (y / width).hypot(
            y.new_ones(())
        ).log()
        return exp_floored(rarity - 0.5 * ((y - q) / std).square())

    def guess(self, observed: Observed, unit: Tensor, row_sums: Tensor) -> tuple[Tensor, Tensor]:
        y = observed[0]
        if rate := self.flaws.fault_rate:  # huge glitches must not set the scale
            y = y.clamp(-(most := _ceiling(y, rate)), most)
        return super().guess((y,), unit, row_sums)

    def _starts(self, observed: Observed) -> list[tuple[float, Tensor | bool]]:
        """If a few values dwarf the rest, they may be the signal, or they may all be glitches."""
        y = observed[0]
        has_huge_values = y.abs().amax(-1) > _GLITCH_SIZE * y.abs().sqrt().mean(-1).square()
        return [*super()._starts(observed), (_HIGH_FAULT_RATE, has_huge_values)]


def _ceiling(y: Tensor, rate: float) -> Tensor:
    """The size (..., 1) beyond which a value is a glitch, if up to twice `rate` of them are."""
    usual = y.abs().sort().values[..., int(max(1 - 2 * rate, 0.5) * (y.shape[-1] - 1)), None]
    return (2 * _GLITCH_SIZE * usual).where(usual > 0, math.inf)
