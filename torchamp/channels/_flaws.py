"""The mathematics of faults and of an unknown offset: slopes, Newton steps, and tests for each.

A share ε of the measurements are outliers, which are drawn from a broad distribution g whatever z
is. So

    p(y) = (1 − ε)·p₀(y) + ε·g(y),

and each measurement's slope is that of p₀, times the probability that it is an inlier. For a
quantiser with L levels g is uniform, so an outlier is sometimes right by chance, and the fault rate
is ε·(L − 1)/L.
"""

import math

from torch import Tensor

from torchamp._numerics.complex import interleave, join
from torchamp._numerics.tensors import TINY
from torchamp.channels._base import Score

_RAREST, _COMMONEST = 1e-7, 0.9  # the range of ε


def robust_derivatives(derivatives: Score, inlier: Tensor) -> tuple[Score, Tensor]:
    """The slope of measurements that are inliers with the probability `inlier`, and a positive
    curvature for Newton steps.

    A measurement that may or may not be an outlier has a negative curvature. If the model is right,
    the mean curvature still equals the mean squared slope. Far from the answer it is raised to at
    least half of that, or the next step would be huge.
    """
    slope, positive_curvature = inlier * derivatives.slope, inlier * derivatives.curvature
    correction = slope * (derivatives.slope - slope)
    room = (positive_curvature - slope.square() / 2).sum(-1, keepdim=True).relu()
    correction = correction * (room / (correction.sum(-1, keepdim=True) + 1e-12)).clamp(max=1)
    by_scale = None if derivatives.scale_curvature is None else inlier * derivatives.scale_curvature
    return Score(slope, positive_curvature - correction, by_scale), positive_curvature


def outlier_share_step(share: Tensor, gradient: Tensor) -> Tensor:
    """The share ε (...) after a Newton step. The log-likelihood is concave in ε, and each
    measurement's curvature is its squared `gradient`."""
    step = gradient.sum(-1, keepdim=True) / (gradient.square().sum(-1, keepdim=True) + 1)
    return (share + step).clamp(share / 4, 4 * share).clamp(_RAREST, _COMMONEST)[..., 0]


def offset_step(slope: Tensor, positive_curvature: Tensor, std: Tensor, offset: Tensor) -> Tensor:
    """A Newton step (...) on the offset, regularised by the precision of one more measurement."""
    prior = std.square().mean(-1, keepdim=True).reciprocal()
    pull, hold = (
        _per_part(v, offset).sum(-2) for v in (slope / std, positive_curvature / std.square())
    )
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
    """The rise (...) in the log-likelihood that a score test expects from an offset, less the
    BIC penalty."""
    s = _per_part(s, offset)
    gain = s.sum(-2).square() / (2 * s.square().sum(-2) + TINY)
    return (gain - math.log(s.shape[-2]) / 2).sum(-1)


def gain_from_faults(odds: Tensor, sharper: Tensor) -> Tensor:
    """The rise (...) in the log-likelihood with two outliers, or with many outliers and less noise.

    A few gross outliers stand out under the present noise level. Many outliers have inflated that
    level, and show only in the `sharper` odds for a lower one.
    """
    share = (sharper < 0.5).to(odds).mean(-1, keepdim=True) + _RAREST
    for _ in range(2):
        share = outlier_share_step(share, (1 - sharper) / mixture_odds(sharper, share))[..., None]
    few, many = mixture_odds(odds, 2 / (odds.shape[-1] + 2)), mixture_odds(sharper, share)
    return few.div_(odds).log_().sum(-1).maximum(many.div_(odds).log_().sum(-1))


def mixture_odds(odds: Tensor, share: Tensor | float) -> Tensor:
    """p(y)/g(y)."""
    return odds * (1 - share) + share
