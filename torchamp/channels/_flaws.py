"""The mathematics of faults and of an unknown offset: scores, Newton steps, and tests for each.

A share ε of the measurements is stray: drawn from a broad law g, whatever z is. So

    p(y) = (1 − ε)·p₀(y) + ε·g(y),

and each measurement's score is that of p₀, times the chance that it is sound. Among L levels g is
even, and a stray value is wrong unless it happens to be right: the fault rate is ε·(L − 1)/L.
"""

import math

from torch import Tensor

from torchamp._numerics.complex import interleave, join
from torchamp._numerics.tensors import TINY
from torchamp.channels._base import Score

_RAREST, _COMMONEST = 1e-7, 0.9  # stray shares


def doubted(score: Score, sound: Tensor) -> tuple[Score, Tensor]:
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


def share_step(share: Tensor, gradient: Tensor) -> Tensor:
    """The stray share (...) after a Newton step. The likelihood is concave in it, and each
    measurement's curvature is its squared `gradient`."""
    step = gradient.sum(-1, keepdim=True) / (gradient.square().sum(-1, keepdim=True) + 1)
    return (share + step).clamp(share / 4, 4 * share).clamp(_RAREST, _COMMONEST)[..., 0]


def offset_step(slope: Tensor, firmness: Tensor, std: Tensor, offset: Tensor) -> Tensor:
    """A Newton step (...), as if one more measurement had said to stay."""
    prior = std.square().mean(-1, keepdim=True).reciprocal()
    pull, hold = (_per_part(v, offset).sum(-2) for v in (slope / std, firmness / std.square()))
    return -join((pull / (hold + prior)).unbind(-1))


def shifted(q: Tensor, offset: Tensor) -> Tensor:
    """Interleaved `q` (..., M) less `offset` (...)."""
    parts = interleave(offset[..., None]) if offset.is_complex() else offset[..., None]
    return (_per_part(q, offset) - parts[..., None, :]).flatten(-2)


def median_level(values: Tensor, offset: Tensor) -> Tensor:
    """The median (...) of interleaved `values`, in the type of `offset`."""
    ordered = _per_part(values, offset).sort(-2).values
    return join(ordered[..., ordered.shape[-2] // 2, :].unbind(-1))


def _per_part(values: Tensor, offset: Tensor) -> Tensor:
    """Interleaved `values` as (..., M, parts), since I and Q each have an offset."""
    return values.unflatten(-1, (-1, 1 + offset.is_complex()))


def gain_from_offset(s: Tensor, offset: Tensor) -> Tensor:
    """The rise (...) in the log-likelihood that a score test expects, less BIC's price."""
    s = _per_part(s, offset)
    gain = s.sum(-2).square() / (2 * s.square().sum(-2) + TINY)
    return (gain - math.log(s.shape[-2]) / 2).sum(-1)


def gain_from_faults(odds: Tensor, sharper: Tensor) -> Tensor:
    """The rise (...) in the log-likelihood with two faults, or with many and less noise.

    A few gross faults stand out. Many have passed for noise, and show only once that is lowered.
    """
    share = (sharper < 0.5).to(odds).mean(-1, keepdim=True) + _RAREST
    for _ in range(2):
        share = share_step(share, (1 - sharper) / mixed(sharper, share))[..., None]
    few, many = mixed(odds, 2 / (odds.shape[-1] + 2)), mixed(sharper, share)
    return few.div_(odds).log_().sum(-1).maximum(many.div_(odds).log_().sum(-1))


def mixed(odds: Tensor, share: Tensor | float) -> Tensor:
    """p(y)/g(y)."""
    return odds * (1 - share) + share
