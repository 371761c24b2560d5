"""Noise that is correlated along the rows, as a short autoregression.

Its model is a few reflection coefficients (..., P), which are the partial autocorrelations. Their
lattice filter is the inverse Cholesky factor of the noise's correlation matrix, so the filtered
noise is white and has the variance that it had before.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY
from torchamp.operators import Operator

ORDER = 4  # which holds a drift and a resonance, or two resonances
_SIGNIFICANT = 4.0  # the log-likelihood that a coefficient must gain to be kept
_STRONGEST = 0.995  # the largest size of a coefficient, at which it takes away 20 dB


def whitened(values: Tensor, reflections: Tensor) -> Tensor:
    """`values` (..., M), filtered along their last axis."""
    forward, backward, finished = values, values, []
    for k in reflections.split(1, -1):
        finished.append(forward[..., :1])  # which has no more rows before it
        forward, backward = _stage(forward, backward, k)
    return torch.cat([*(each.expand_as(forward[..., :1]) for each in finished), forward], -1)


def whitened_columns(columns: Tensor, reflections: Tensor) -> Tensor:
    """The same for each of the `columns` (..., M, K)."""
    return whitened(columns.mT, reflections[..., None, :]).mT


def fitted(noise: Tensor, order: int = ORDER) -> Tensor:
    """The reflection coefficients (..., order) of `noise` (..., M), by Burg's method."""
    forward, backward, found = noise, noise, list[Tensor]()
    for _ in range(order):
        later, earlier = forward[..., 1:], backward[..., :-1]
        energy = (abs2(later) + abs2(earlier)).sum(-1, keepdim=True) + TINY
        k = 2 * (later * earlier.conj()).sum(-1, keepdim=True) / energy
        k = k / (k.detach().abs() / _STRONGEST).clamp(min=1)
        is_kept = (log_determinant(k, noise.shape[-1]) > _SIGNIFICANT) | (not found)
        found.append(k := k * is_kept[..., None])
        forward, backward = _stage(forward, backward, k)
    return torch.cat(found, -1)


def log_determinant(reflections: Tensor, m: int) -> Tensor:
    """What the filter adds (...) to the log-likelihood of `m` rows."""
    rows = m - 1 - torch.arange(reflections.shape[-1], device=reflections.device)
    return -half_dimension(reflections) * (rows * (-abs2(reflections)).log1p()).sum(-1)


def two_sided_gain(reflections: Tensor, m: int) -> Tensor:
    """The same if each row is predicted from those after it too."""
    order = reflections.shape[-1]
    impulse = (torch.arange(2 * order + 1, device=reflections.device) == order).to(reflections)
    return half_dimension(reflections) * m * abs2(whitened(impulse, reflections)).sum(-1).log()


class Whitened(Operator):
    """A large operator with one filter (P,) after it."""

    def __init__(self, inner: Operator, reflections: Tensor) -> None:
        super().__init__(
            inner.shape, torch.promote_types(inner.dtype, reflections.dtype), inner.device
        )
        self.inner, self.reflections = inner, reflections

    def forward(self, x: Tensor) -> Tensor:
        return whitened(self.inner(x), self.reflections)

    def adjoint(self, z: Tensor) -> Tensor:
        forward = z[..., len(self.reflections) :]
        backward = torch.zeros_like(forward)
        for place, k in reversed(list(enumerate(self.reflections))):
            gain = (1 - abs2(k)).rsqrt()
            later, earlier = (forward - k * backward) * gain, (backward - k.conj() * forward) * gain
            forward, backward = torch.cat([z[..., place, None], later], -1), pad(earlier, (0, 1))
        return self.inner.H(forward + backward)


def _stage(forward: Tensor, backward: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
    """The errors of the predictions from one more row, which are one row shorter."""
    later, earlier, gain = forward[..., 1:], backward[..., :-1], (1 - abs2(k)).rsqrt()
    return (later - k * earlier) * gain, (earlier - k.conj() * later) * gain
