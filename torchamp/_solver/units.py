"""The second reading of columns that differ in norm: each is in units of its own."""

import math

from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._solution import Solution
from torchamp.channels import Channel
from torchamp.operators import Matrix
from torchamp.operators._simple import Diagonal, Scaled


def in_units(A: Scaled, gains: Tensor) -> tuple[Scaled, Tensor]:
    gains = gains.where(gains > 0, 1)
    inner = A.inner
    even = Matrix(inner.entries.to(inner.dtype) / gains) if isinstance(inner, Matrix) else inner @ Diagonal(1 / gains)
    return Scaled(even, A.factor), gains


def without_units(solution: Solution, found: Tensor, gains: Tensor, free: bool, channel: Channel) -> Solution:
    x, x_var = solution.x, solution.x_var
    faint = abs2(x) < x_var / 4
    typical = (x_var * found).sum(-1, keepdim=True) / found.sum(-1, keepdim=True).clamp(min=1)
    chance = (x_var / (2 * typical)).nan_to_num(1).clamp(max=1)
    x_var = x_var + abs2(x) * faint
    x, x_var = x * ~(faint & found.any(-1, keepdim=True)) / gains, x_var / gains.square()
    if not free:
        return solution._replace(x=x, x_var=x_var)
    size = abs2(x).sum(-1, keepdim=True)
    x_var = x_var / (1 + x_var / (chance * size)).nan_to_num(1)
    k = (size + x_var.sum(-1, keepdim=True)).rsqrt()
    return solution._replace(x=x * k, x_var=x_var * k.square(), channel=channel.rescale(solution.channel, k))


def prefers_units(x: Tensor, found: Tensor, gains: Tensor, even_var: Tensor | None) -> Tensor:
    if even_var is not None:
        found = found & (abs2(x * gains) > (2 * math.log(x.shape[-1]) + 8) * even_var)
    count, half = found.sum(-1), 1.0 if x.is_complex() else 0.5
    plain, even = ((abs2(v) * found).sum(-1).log() for v in (x, x * gains))
    evidence = half * (count * (plain - even) + 2 * gains.log().where(found, 0).sum(-1))
    return evidence > 2
