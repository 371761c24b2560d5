"""Unquantised measurements."""

import math
from collections.abc import Collection

import torch
from torch import Generator, Tensor

from torchamp._kernels.eligibility import mirrored
from torchamp._numerics.tensors import TINY, exp_floored
from torchamp.channels._base import Observed, Score
from torchamp.channels._converter import Converter

_MANY = 0.15  # a fault rate
_WILD = 10.0  # times the usual size of y: a simulated glitch


@mirrored
class Gaussian(Converter):
    """y = z + w − offset, so that s = (y − q)/σ² and τs = 1/σ², with σ² = τq + γw.

    A fault is a glitch: a value from a Cauchy law, a few times as wide as the usual ones. The
    arguments mean what they do for `OneBit`. A baseline under the values is a negative offset, and
    with `offset=0` its estimate starts at their median.
    """

    kind = "analogue"

    def __init__(
        self,
        *,
        noise_var: float | None = None,
        fixed: bool | Collection[str] = False,
        fault_rate: float | None = None,
        offset: float | complex | None = None,
        ideal: bool = False,
    ) -> None:
        super().__init__(noise_var, fault_rate, offset, fixed, ideal)

    def measure(self, u: Tensor, *, differentiable: bool = False) -> Tensor:
        return u - self._held_offset(u) if self._known_offset else u

    def spoil(self, y: Tensor, generator: Generator) -> Tensor:
        size = _WILD * y.square().mean(-1, keepdim=True).sqrt()
        return size * torch.randn(y.shape, generator=generator).to(y)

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
        dwarfed = y.abs().amax(-1) > _WILD * y.abs().sqrt().mean(-1).square()
        return [*super()._starts(observed), (_MANY, dwarfed)]


def _ceiling(y: Tensor, rate: float) -> Tensor:
    """The size (..., 1) beyond which a value is a glitch, if up to twice `rate` of them are."""
    usual = y.abs().sort().values[..., int(max(1 - 2 * rate, 0.5) * (y.shape[-1] - 1)), None]
    return (2 * _WILD * usual).where(usual > 0, math.inf)
