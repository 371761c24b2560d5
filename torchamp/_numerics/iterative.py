"""Conjugate gradients for many systems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2

Map = Callable[[Tensor], Tensor]

_POWER_ITERATIONS = 3  # few are needed, as the leading eigenvector matters only if it dominates


def inner(u: Tensor, v: Tensor) -> Tensor:
    """Re⟨u, v⟩, of shape (..., 1)."""
    return torch.linalg.vecdot(u, v).real[..., None]


def conjugate_gradients(
    product: Map, b: Tensor, x: Tensor, precondition: Map, steps: int, enough: Tensor | None = None
) -> Tensor:
    """Take `steps` of preconditioned conjugate gradients on product(x) = b, from `x` (..., N).

    `product` must be positive definite. The start is first rescaled by an exact line search.
    The steps end early once every preconditioned residual's energy is below `enough` (..., 1).
    """
    tiny, image = torch.finfo(b.dtype).tiny ** 0.5, product(x)
    fit = inner(x, b) / (inner(x, image) + tiny)  # so that a poor start is no worse than zero
    x, residual = x * fit, b - image * fit
    direction = precondition(residual)
    size = inner(residual, direction)
    for _ in range(steps):
        if enough is not None and (size <= enough).all():
            break
        image = product(direction)
        step = size / (inner(direction, image) + tiny)
        x, residual = x + step * direction, residual - step * image
        scaled = precondition(residual)
        last, size = size, inner(residual, scaled)
        direction = scaled + size / (last + tiny) * direction
    return x


def preconditioner(images: Tensor) -> Map:
    """An approximate inverse of I + B·Bᴴ, from `images` (count, ..., M): B times random vectors.

    The matrix is modelled as diagonal plus rank one, and inverted by the Sherman–Morrison formula.
    The rank-one term is the leading eigenvector, found by power iteration. It is needed when B's
    entries have a non-zero mean, which gives one eigenvalue far above the others.
    """
    lead = images[0]
    for _ in range(_POWER_ITERATIONS):
        lead = lead * inner(lead, lead).add(1e-12).rsqrt()
        loadings = torch.linalg.vecdot(lead, images)[..., None]
        along, lead = loadings * lead, (loadings.conj() * images).mean(0)
    diagonal = 1 + abs2(images - along).mean(0)
    lead = lead * abs2(loadings).mean(0).add(1e-12).rsqrt()
    scaled = lead / diagonal
    weight = 1 / (1 + inner(lead, scaled))
    return lambda z: z / diagonal - scaled * (weight * torch.linalg.vecdot(scaled, z)[..., None])
