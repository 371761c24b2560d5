"""The paper's channel: the sign of each noisy measurement."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Generator, Tensor

from torchamp._kernels.eligibility import has_native_kernel
from torchamp._numerics.complex import abs2, interleave, join, split
from torchamp._numerics.host import on_host
from torchamp._numerics.inputs import as_analogue, as_tensor, broadcast
from torchamp._numerics.normal import tail
from torchamp._numerics.tensors import TINY
from torchamp._numerics.trees import map_tensors
from torchamp._simulation import quantize
from torchamp.channels._base import Observed, Score
from torchamp.channels._converter import Converter

# For its gradient, a sign is smoothed as if its threshold had Gaussian jitter. This is √2 times the
# jitter's deviation, over the size of u. Less jitter has less bias, but then few signs have a
# gradient.
_JITTER = 0.14


@has_native_kernel
class OneBit(Converter):
    """Signs: y = sign(A·x + w − threshold − offset).

    y may be −1/+1, 0/1 or bool, and complex signs are ±1±1j. With σ² = τq + γw, c = y·(q −
    threshold)/σ and R = φ(c)/Φ(c), the slope is s = y·R/σ and its curvature is τs = R·(R + c)/σ².

    `recover` estimates a fault rate and an offset for those signals whose measurements call for
    them. A network estimates each only if it is given a starting value.

    Args:
        thresholds: Known thresholds (dither), as a number or `(..., M)`. They make the signal's
            norm recoverable. For complex signs they are I's threshold plus 1j times Q's.
        noise_var: The starting value of the variance of w, as a number or `(...)` for each signal.
            By default it is taken from the data.
        fixed: The names of the given values to hold and not estimate, or True to hold all that are
            given.
        fault_rate: The starting value of the share of flipped signs. With 0 there are none.
        offset: The starting value of the offset, in the units of A·x. It acts as an unknown
            threshold.
        ideal: Rule out faults and an offset, as the paper's model does.

    Example:
        >>> known_noise = OneBit(noise_var=0.02, fixed=True)
        >>> dithered = OneBit(thresholds=torch.linspace(-1, 1, 500))
        >>> known_flips = OneBit(fault_rate=0.05, fixed=True)
    """

    kind = "signs"
    unit_free = True
    levels = 2

    def __init__(
        self,
        *,
        noise_var: Any = None,
        fixed: bool | Collection[str] = False,
        thresholds: Any = None,
        fault_rate: float | None = None,
        offset: float | complex | None = None,
        ideal: bool = False,
    ) -> None:
        super().__init__(noise_var, fault_rate, offset, fixed, ideal)
        self.thresholds = None if thresholds is None else as_tensor(thresholds, "thresholds")
        if self.thresholds is not None and not self.thresholds.isfinite().all():
            raise ValueError("thresholds holds NaN or infinity. Drop those measurements.")
        self.carries_scale = bool(self._known_offset) or (
            self.thresholds is not None
            and (self.thresholds.requires_grad or bool(self.thresholds.any()))
        )
        self._check_offset()

    def check(self, y: Tensor) -> None:
        if self.thresholds is not None and not self.carries_scale and self.thresholds.any():
            raise ValueError("thresholds was zero when this channel was made. Make a new OneBit.")
        if y.is_complex() and y.numel() and not y.imag.any():
            raise ValueError(
                "y is complex but has no Q signs. Pass ±1±1j, or y.real for real data."
            )
        y = interleave(y.detach()) if y.is_complex() else y.detach()
        if y.numel() == 0 or on_host(*y.abs().aminmax()) == [1, 1]:
            return
        negative, zero = y == -1, y == 0
        valid, mixes = negative | zero | (y == 1), negative.any(-1) & zero.any(-1)
        is_valid, is_mixed = on_host(valid.all(), mixes.any())
        if not is_valid:
            raise ValueError(
                f"y must hold signs (-1/+1, 0/1 or bool; ±1±1j if complex), but it holds "
                f"{y[~valid][0]:g}. Pass y > 0 for the signs of analogue values, or choose "
                f"channel=Gaussian() for the values themselves or Quantized(edges) for bin numbers."
            )
        if is_mixed:
            raise ValueError(
                "y holds both -1 and 0, so it is neither -1/+1 nor 0/1. If the zeros come from "
                "sign(0), pass y > 0; if they mark missing measurements, pass mask=y != 0."
            )

    def measure(self, u: Tensor, *, differentiable: bool = False) -> Tensor:
        u = as_analogue(u)
        margin = u - self._thresholds(u) if self.carries_scale else u
        if not differentiable:
            return quantize(margin)
        # A sign gets the gradient of its mean, had the threshold jittered by a little.
        width = _JITTER * abs2(u.detach()).mean(-1, keepdim=True).sqrt() + TINY**0.5
        mean = join([torch.erf(part / width) for part in split(margin)])
        return quantize(margin.detach()) + (mean - mean.detach())

    def spoil(self, y: Tensor, generator: Generator) -> Tensor:
        return -y

    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        signs = torch.complex(_signs(y.real), _signs(y.imag)) if y.is_complex() else _signs(y)
        if not self.carries_scale:
            return (signs,)
        return self._thresholds(y) / unit, signs

    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        signs, c = observed[-1], self._margin(observed, q, std)
        derivatives = _derivatives(signs.detach(), c)
        if not signs.requires_grad:
            return derivatives
        # The effect of a flip: the slope is taken to be linear between its values at −1 and +1.
        flipped, share = (
            _derivatives(-signs.detach(), -c.detach()),
            (signs - signs.detach()) * signs / 2,
        )
        return map_tensors(
            lambda own, other: own + share * (own.detach() - other), derivatives, flipped
        )

    def odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        return torch.erfc(self._margin(observed, q, std) * -math.sqrt(0.5))

    @property
    def _is_offset_identifiable(self) -> bool:
        if not self.carries_scale or self.thresholds is None:
            return True
        levels = torch.atleast_1d(self.thresholds)
        return bool((levels != levels[..., :1]).any())

    def _margin(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        return observed[-1].detach() * (q - observed[0] if self.carries_scale else q) / std

    def _thresholds(self, y: Tensor) -> Tensor:
        """The thresholds and a held offset in the type of `y`, which they must fit."""
        offset = self._held_offset(y)
        thresholds = y.new_zeros(()) if self.thresholds is None else self.thresholds
        if thresholds.is_complex() != y.is_complex():
            raise ValueError(
                "y and thresholds must be both real or both complex. For complex signs, pass "
                "I's thresholds plus 1j times Q's."
            )
        if broadcast(thresholds.shape, y.shape) != tuple(y.shape):
            raise ValueError(
                f"thresholds has shape {tuple(thresholds.shape)}, which does not broadcast to y's "
                f"{tuple(y.shape)}. Pass one threshold, or one for each measurement."
            )
        return thresholds.to(y) + offset


def _signs(y: Tensor) -> Tensor:
    signs = y.detach().clamp(min=0).mul_(2).sub_(1)
    return signs + (y - y.detach()) if y.requires_grad else signs


def _derivatives(signs: Tensor, c: Tensor) -> Score:
    ratio, _, curvature = tail(c)
    return Score(signs * ratio, curvature, c * c * curvature)
