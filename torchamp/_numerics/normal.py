"""Derivatives of the log probability that a standard normal variable lies in a tail or a bin.

φ and Φ are the standard normal density and distribution function. The derivatives are built from
arithmetic and `exp` alone, because torch's `erfcx` and `log_ndtr` are not vectorised on the CPU,
have wrong gradients in the tail in float32, and are missing or inexact on MPS and in ONNX.
"""

import math

import torch
from torch import Tensor

from torchamp._numerics.tensors import constant, exp2_floored, exp_floored

_LOG2_PEAK = -math.log2(2 * math.pi) / 2  # of φ
# Laplace's continued fraction for the inverse Mills ratio is φ(t)/Φ(−t) = t + 1/(t + 2/(t + k(t))).
# Its remainder is approximated as k = 3·P/Q, with these monic polynomials (highest power first, the
# leading 1 left out), fitted for the least relative error over t ≥ 0.
_REMAINDER = {
    torch.float32: (
        (11.7972602, 71.3239512, 247.034644, 442.278807),
        (11.7973256, 75.3157841, 294.562709, 700.728517, 831.471297),
    ),
    torch.float64: (
        (29.585681440812436, 448.74425887449894, 4465.0767317894279, 31774.207840278788,
         167012.73907962895, 648988.76121201145, 1808530.3562414802, 3322258.8110523848,
         3153893.649953003),
        (29.585681440805587, 452.74425887883353, 4583.4194566176284, 33549.184976473931,
         184281.32594528826, 767330.97699466452, 2393780.7093842919, 5378363.9800054105,
         7930850.2147157518, 5929229.2486135429),
    ),
}  # fmt: skip


def tail(c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse Mills ratio R = φ(c)/Φ(c), together with R + c and R·(R + c).

    R is the first derivative of log Φ at `c`, and R·(R + c) is minus the second. All three, and
    their gradients, are computed without catastrophic cancellation.
    """
    positive = c.detach().sign().clamp(min=0)  # a float mask: `lerp` is far cheaper than `where`
    t = torch.lerp(-c, c, positive)  # |c|, but with a gradient at 0
    below, h, bend = _lower_tail(t)
    # Above zero, R = φ(t)/(1 − Φ(−t)), and Φ(−t) is φ(t) over the ratio below zero.
    exponent = torch.addcmul(constant(_LOG2_PEAK, t), t, t, value=-0.5 / math.log(2))
    density = exp2_floored(exponent, _LOG2_PEAK)
    above = density / torch.addcdiv(constant(1.0, t), density, below, value=-1)
    ratio, excess = torch.lerp(below, above, positive), torch.lerp(h, above + t, positive)
    return ratio, excess, torch.lerp(bend, above * excess, positive)


def positive_part(c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For u ~ N(c, 1): log Pr(u > 0), and the mean and the variance of u truncated to u > 0."""
    near = c.clamp(max=8)  # beyond 8 deviations, the truncation's effect is below rounding error
    ratio, excess, curvature = tail(near)
    log_mass = -0.5 * near * near - (math.sqrt(2 * math.pi) * ratio).log()
    return log_mass, excess + (c - near), (1 - curvature).clamp(min=0)


def _lower_tail(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`tail(−t)` for t ≥ 0."""
    bounded = t.clamp(max=1e6)
    numerator, denominator = (_monic(bounded, p) for p in _REMAINDER[t.dtype])
    g = torch.addcdiv(t, numerator, denominator, value=3)
    h = _plus_inverse(t, 2, g).reciprocal()
    return t + h, h, torch.addcmul(constant(1.0, t), h, _plus_inverse(h, -2, g))


def interval(near: Tensor, width: Tensor) -> tuple[Tensor, ...]:
    """The derivatives of the log probability of the bin [near, near + width].

    They are the three fields of `channels.Score`. `near` is the edge nearer to zero, so the bin's
    centre must not be negative.
    """
    # The closed form suffers cancellation in a narrow bin, and the series is inaccurate in a wide
    # one. Both are evaluated, each with the width clamped to its own range, so that neither has a
    # NaN gradient where the other is chosen.
    limit, narrow = _narrowness(near, width)
    wide = _wide(near, torch.lerp(width, limit, narrow))
    series = _narrow(near, torch.lerp(limit, width, narrow))
    return tuple(torch.lerp(w, s, narrow) for w, s in zip(wide, series, strict=True))


def probability(near: Tensor, width: Tensor) -> Tensor:
    """The probability of the bin [near, near + width], whose centre must not be negative.

    It is the difference of two tails, or a Taylor series in a bin so narrow that they would cancel.
    """
    limit, narrow = _narrowness(near, width)
    between = (torch.erfc(near * math.sqrt(0.5)) - torch.erfc((near + width) * math.sqrt(0.5))) / 2
    width = torch.lerp(limit, width, narrow)
    centre, half2 = near + 0.5 * width, 0.25 * width * width
    tilt2 = (0.5 * centre * width).square()
    bend = (tilt2 - half2) / 6 + (tilt2 * (tilt2 - 6 * half2) + 3 * half2 * half2) / 120
    series = width * exp_floored(-0.5 * centre * centre) * (1 + bend) / math.sqrt(2 * math.pi)
    return torch.lerp(between, series, narrow)


def _narrowness(near: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The width below which the series is more accurate, and a 0/1 mask of the bins below it."""
    limit = 1.5 * torch.finfo(near.dtype).eps ** (1 / 8) / (1 + near.detach().abs())
    return limit, (limit - width.detach()).sign().clamp(min=0)


def _wide(near: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`interval` in closed form: the tail beyond the near edge minus that beyond the far edge."""
    far = near + width
    (mean, excess, curvature), (far_mean, far_excess, far_curvature) = tail(-near), _lower_tail(far)
    overlap = exp_floored(-0.5 * width * (near + far)) * mean / far_mean
    odds = overlap / (1 - overlap)
    gap = width + (far_excess - excess)  # far_mean − mean
    scale_gap = width * far_mean + near * gap  # far·far_mean − near·mean
    scale, far_scale = near * near * curvature, far * far * far_curvature
    return (
        mean - odds * gap,
        curvature + odds * (curvature - far_curvature + (1 + odds) * gap * gap),
        scale + odds * (scale - far_scale + (1 + odds) * scale_gap * scale_gap),
    )


def _narrow(near: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`interval` for a narrow bin, by Taylor series in its half-width."""
    centre, half2 = near + 0.5 * width, 0.25 * width * width
    tilt2 = centre * centre * half2
    spread = half2 * (1 / 3 - 2 / 45 * half2)
    mean = centre * (1 - spread + half2 * tilt2 / 45)
    var = spread - half2 * tilt2 / 15
    return mean, 1 - var, 1 + var + mean * mean * (1 - 4 * var)


def _monic(t: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """Evaluate a polynomial with leading coefficient 1 by Horner's rule."""
    value = t + coefficients[0]
    for coefficient in coefficients[1:]:
        value = torch.addcmul(constant(coefficient, t), value, t)
    return value


def _plus_inverse(a: Tensor, b: float, c: Tensor) -> Tensor:
    """a + b/c, in one operation."""
    return torch.addcdiv(a, constant(b, c), c)
