"""What real converters add to the paper's model: faults, and an offset that nobody knows.

A share ε of the measurements is stray: drawn from a broad law g, whatever z is. So

    p(y) = (1 − ε)·p₀(y) + ε·g(y),

and each measurement's score is that of p₀, times the chance that it is sound. Among L levels g is
even, and a stray value is wrong unless it happens to be right: the fault rate is ε·(L − 1)/L.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Collection
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import interleave, join
from torchamp._numerics.tensors import TINY
from torchamp._numerics.trees import exportable
from torchamp.channels._base import Channel, Estimates, Observed, Score
from torchamp.channels._settings import Flaws

_TRIED_RATE = 0.02  # where `recover` starts a fault rate that it has come to suspect
_SHARPER = 0.65  # the share of the deviation that is left as noise, in the test for many faults
_RAREST, _COMMONEST = 1e-7, 0.9  # stray shares
_LEAST_ODDS = 1e-12  # at which a measurement is surely stray, and counts for nothing
_UNTAKEN = 1e4  # times the least deviation, from which a measurement counts as not taken


@exportable
class Faults(NamedTuple):
    """The estimates (...) of a built-in channel. `offset` is complex for complex measurements."""

    noise_var: Tensor
    fault_rate: Tensor
    offset: Tensor


class Converter(Channel):
    """A channel that can estimate its faults and its offset. A subclass adds `odds` and `spoil`."""

    def __init__(
        self,
        noise_var: float | None,
        fault_rate: float | None,
        offset: complex | None,
        fixed: bool | Collection[str],
        ideal: bool,
    ) -> None:
        flaws, holds_noise = Flaws.checked(noise_var, fault_rate, offset, fixed, ideal)
        super().__init__(noise_var=noise_var, fixed=holds_noise)
        self.flaws = flaws

    @abstractmethod
    def odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        """p₀(y)/g(y), of shape (..., M)."""

    @abstractmethod
    def spoil(self, y: Tensor, generator: Generator) -> Tensor:
        """A wrong value for each of the real measurements `y`, for training's simulation."""

    def holds(self) -> tuple[str, ...]:
        return super().holds() + (
            ("offset",) if self.flaws.holds_offset and self.flaws.offset else ()
        )

    def start(self, power: Tensor, unit: Tensor, dtype: torch.dtype) -> Estimates:
        (noise_var,), (rate, offset, *_) = super().start(power, unit, dtype), self.flaws
        if isinstance(offset, complex) and not dtype.is_complex:
            raise ValueError("offset is complex but y is real. Give a real offset.")
        level = (offset or 0.0) / unit.expand_as(power)[..., 0]
        return Faults(noise_var, torch.full_like(noise_var, rate or 0.0), level.to(dtype))

    def rescale(self, estimates: Estimates, factor: Tensor) -> Estimates:
        estimates = super().rescale(estimates, factor)
        if not isinstance(estimates, Faults):  # a subclass has estimates of its own
            return estimates
        return estimates._replace(offset=estimates.offset * factor[..., 0])

    def infer(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> tuple[Score, Estimates]:
        q = self._shifted(q, estimates) if self.flaws.moves_offset else q
        score = self.score(observed, q, std)
        firmness = score.curvature
        if self.flaws.fault_rate:
            odds, share = (
                self._odds(observed, q, std),
                estimates.fault_rate[..., None] / self._wrong,
            )
            chance = _mixed(odds, share)
            score, firmness = _doubted(score, (1 - share) * (odds - _LEAST_ODDS) / chance)
            if self.flaws.moves_rate:
                gradient = (1 - odds) / chance * (std < _UNTAKEN * std.amin(-1, keepdim=True))
                estimates = estimates._replace(
                    fault_rate=_share_step(share, gradient) * self._wrong
                )
        if self.flaws.moves_offset:
            offset = estimates.offset + _offset_step(score.slope, firmness, std, estimates.offset)
            estimates = estimates._replace(offset=offset)
        return score, estimates

    def log_likelihood(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> Tensor:
        odds = self._odds(observed, self._shifted(q, estimates), std)
        return _mixed(odds, estimates.fault_rate[..., None] / self._wrong).log()

    def doubts(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> list[tuple[Tensor, Channel]]:
        """Whichever of the two flaws was neither given nor ruled out."""
        doubts: list[tuple[Tensor, Channel]] = []
        if "odds" not in vars(type(self)):  # a user's subclass may have another score
            return doubts
        if self.flaws.offset is None and self._tells_offset:
            slope = self.infer(observed, q, std, estimates)[0].slope
            doubts.append(
                (_gain_from_offset(slope / std, estimates.offset), self._with(offset=0.0))
            )
        if self.flaws.fault_rate is None:
            q = self._shifted(q, estimates)
            odds, sharper = (self._odds(observed, q, k * std) for k in (1, _SHARPER))
            gain = _gain_from_faults(odds, sharper)
            doubts += [
                (gain * worth, self._with(fault_rate=f)) for f, worth in self._starts(observed)
            ]
        return doubts

    def extra_repr(self) -> str:
        arguments = self.flaws.arguments(self.noise_var, self.fixed).items()
        return ", ".join(
            f"{name}={value}"
            for name, value in arguments
            if value is not None and value is not False
        )

    @property
    def _tells_offset(self) -> bool:
        """Whether this is a comparator, and an offset would not merely change its scale."""
        return self.levels == 2 and not self.carries_scale

    @property
    def _wrong(self) -> float:
        """The share of the stray values that differ from the right one."""
        return 1 - 1 / self.levels

    def _starts(self, observed: Observed) -> list[tuple[float, Tensor | bool]]:
        """The fault rates to start from, each with the signals for which it is worth a try."""
        return [(_TRIED_RATE, True)]

    def _odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        return self.odds(observed, q, std).clamp(_LEAST_ODDS, 1 / _LEAST_ODDS)

    def _shifted(self, q: Tensor, estimates: Estimates) -> Tensor:
        """q less an estimated offset. One that is held is part of the thresholds."""
        if self.flaws.holds_offset:
            return q
        offset = estimates.offset[..., None]
        offset = interleave(offset) if offset.is_complex() else offset
        return (_per_part(q, estimates.offset) - offset[..., None, :]).flatten(-2)

    def _with(self, **starts: float) -> Self:
        wider = copy.copy(self)
        wider.flaws = self.flaws._replace(**starts)  # type: ignore[arg-type]
        return wider


def _doubted(score: Score, sound: Tensor) -> tuple[Score, Tensor]:
    """The score of measurements that are `sound` with this chance, and a positive curvature.

    A measurement in doubt has a negative one. If the model is right, the mean is still that of the
    squared slope. Far from the answer it is raised to half of that, or the next step would be huge.
    """
    slope, firmness = sound * score.slope, sound * score.curvature
    bend = slope * (score.slope - slope)
    room = (firmness - slope.square() / 2).sum(-1, keepdim=True).relu()
    bend = bend * (room / (bend.sum(-1, keepdim=True) + 1e-12)).clamp(max=1)
    by_scale = None if score.scale_curvature is None else sound * score.scale_curvature
    return Score(slope, firmness - bend, by_scale), firmness


def _share_step(share: Tensor, gradient: Tensor) -> Tensor:
    """The stray share (...) after a Newton step. The likelihood is concave in it, and each
    measurement's curvature is its squared `gradient`."""
    step = gradient.sum(-1, keepdim=True) / (gradient.square().sum(-1, keepdim=True) + 1)
    return (share + step).clamp(share / 4, 4 * share).clamp(_RAREST, _COMMONEST)[..., 0]


def _offset_step(slope: Tensor, firmness: Tensor, std: Tensor, offset: Tensor) -> Tensor:
    """A Newton step (...), as if one more measurement had said to stay."""
    prior = std.square().mean(-1, keepdim=True).reciprocal()
    pull, hold = (_per_part(v, offset).sum(-2) for v in (slope / std, firmness / std.square()))
    return -join((pull / (hold + prior)).unbind(-1))


def _per_part(values: Tensor, offset: Tensor) -> Tensor:
    """Interleaved `values` as (..., M, parts), since I and Q each have an offset."""
    return values.unflatten(-1, (-1, 1 + offset.is_complex()))


def _gain_from_offset(s: Tensor, offset: Tensor) -> Tensor:
    """The rise (...) in the log-likelihood that a score test expects, less BIC's price."""
    s = _per_part(s, offset)
    gain = s.sum(-2).square() / (2 * s.square().sum(-2) + TINY)
    return (gain - math.log(s.shape[-2]) / 2).sum(-1)


def _gain_from_faults(odds: Tensor, sharper: Tensor) -> Tensor:
    """The rise (...) in the log-likelihood with two faults, or with many and less noise.

    A few gross faults stand out. Many have passed for noise, and show only once that is lowered.
    """
    share = (sharper < 0.5).to(odds).mean(-1, keepdim=True) + _RAREST
    for _ in range(2):
        share = _share_step(share, (1 - sharper) / _mixed(sharper, share))[..., None]
    few, many = _mixed(odds, 2 / (odds.shape[-1] + 2)), _mixed(sharper, share)
    return (few / odds).log().sum(-1).maximum((many / odds).log().sum(-1))


def _mixed(odds: Tensor, share: Tensor | float) -> Tensor:
    """p(y)/g(y)."""
    return odds * (1 - share) + share
