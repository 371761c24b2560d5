"""Least squares on a few columns, and what exchanging one of them for another would gain.

Message passing judges each entry alone. Among coherent columns it can settle on a wrong one, or on
two that flank the right one, and no change to a single entry then improves the fit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY, linalg, widest_dtype
from torchamp._numerics.trees import choose_each
from torchamp.operators import Operator
from torchamp.operators._inspection import columns

_PATIENCE = 5  # columns that a pursuit adds without gain


class Regression(NamedTuple):
    """The weighted least-squares problem target ≈ A·x that approximates the likelihood near an
    answer.

    Attributes:
        weights: The precision (..., M) of each target.
        energy: Σₘ |Aₘₙ|²·weightsₘ, of shape (..., N).
    """

    A: Operator
    target: Tensor
    weights: Tensor
    energy: Tensor


class Support(NamedTuple):
    """The least-squares fit of the columns at `places` (..., K). Signals with fewer than K
    columns mark theirs as `used`."""

    places: Tensor
    used: Tensor
    values: Tensor
    covariance: Tensor  # (..., K, K)
    atoms: Tensor  # (..., K, M): the columns
    residual: Tensor  # (..., M)

    @property
    def variances(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1).real

    def spread(self, values: Tensor, n: int) -> Tensor:
        """`values` (..., K) in their places among n."""
        return values.new_zeros(*values.shape[:-1], n).scatter_add(
            -1, self.places, values * self.used
        )


def atoms_of(A: Operator, places: Tensor, used: Tensor, like: Tensor) -> Tensor:
    """The columns (..., K, M) at `places`, with zeros for those that are not `used`."""
    return (
        columns(A, places.movedim(-1, 0)[..., None]).movedim(0, -2).to(like.dtype) * used[..., None]
    )


def variances(atoms: Tensor, weights: Tensor, sizes: Tensor) -> Tensor:
    """The posterior variances (..., K) of the columns' values, whose prior ones are `sizes`."""
    scaled = (atoms * sizes.sqrt()[..., None] * weights.sqrt()[..., None, :]).to(
        widest_dtype(atoms)
    )
    gram = scaled.conj() @ scaled.mT + torch.eye(
        atoms.shape[-2], dtype=scaled.dtype, device=atoms.device
    )
    return sizes * linalg(torch.linalg.inv_ex, gram).inverse.diagonal(dim1=-2, dim2=-1).real.to(
        sizes
    )


def shortfall(have: Tensor, want: Tensor) -> Tensor:
    """What the sum of the variances `have` lacks of that of `want`, spread as `want` is."""
    return want * (1 - have.sum(-1, keepdim=True) / (want.sum(-1, keepdim=True) + TINY)).relu()


def fit(regression: Regression, places: Tensor, used: Tensor) -> Support:
    A, target, weights, _ = regression
    atoms = atoms_of(A, places, used, target)
    weighted = atoms * weights[..., None, :]
    gram = weighted.conj() @ atoms.mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    ridge = torch.where(diagonal > 0, 8 * torch.finfo(diagonal.dtype).eps * diagonal, 1)
    gram = gram.to(widest_dtype(gram)) + ridge.diag_embed()
    covariance = linalg(torch.linalg.inv_ex, gram).inverse.to(target.dtype)
    values = covariance @ (weighted.conj() @ target[..., None])
    residual = target - (atoms.mT @ values)[..., 0]
    return Support(places, used, values[..., 0], covariance, atoms, residual)


def exchanges(regression: Regression, support: Support) -> tuple[Tensor, Tensor]:
    """If column n replaced the kth column of the support: the fall (..., K, N) in the squared
    error, and the value of entry n."""
    A, _, weights, energy = regression
    vectors = torch.cat([support.atoms, support.residual[..., None, :]], -2) * weights[..., None, :]
    products = A.H(vectors.movedim(-2, 0)).movedim(0, -2)
    overlaps, correlation = products[..., :-1, :].conj(), products[..., -1:, :]
    coefficients = support.covariance @ overlaps
    value, var = support.values[..., None], support.variances[..., None]
    own = (energy - (overlaps.conj() * coefficients).real.sum(-2)).maximum(1e-4 * energy)
    freed = own[..., None, :] + abs2(coefficients) / var
    drawn = correlation + coefficients.conj() * value / var
    taken = support.spread(torch.ones_like(support.places), energy.shape[-1]) > 0
    gain = (abs2(drawn) / freed - abs2(value) / var).masked_fill(taken[..., None, :], -math.inf)
    return gain, drawn / freed


def mistaken(regression: Regression, support: Support) -> Tensor:
    """The squared error (..., N) to expect because another column may be the true one, with each
    exchange weighted by its likelihood."""
    gain, value = exchanges(regression, support)
    odds = (gain * half_dimension(value)).clamp(max=20).exp() * support.used[..., None]
    chance, size = odds / (1 + odds.sum(-1, keepdim=True)), abs2(support.values)
    elsewhere = (chance * abs2(value).minimum(4 * size[..., None])).sum(-2)
    return elsewhere + support.spread(chance.sum(-1) * size, gain.shape[-1])


def log_evidence(regression: Regression, support: Support) -> Tensor:
    """The log marginal likelihood (...) of a support, up to a constant, with the noise level
    profiled out."""
    weights, n = regression.weights, regression.energy.shape[-1]
    informative = 1 / (weights / weights.sum(-1, keepdim=True)).square().sum(-1)
    error = (weights * abs2(support.residual)).sum(-1)
    error = error + torch.finfo(error.dtype).eps * (weights * abs2(regression.target)).sum(-1)
    count = support.used.sum(-1)
    # The Occam factor: each value pays for how much narrower its posterior is than its prior.
    width = abs2(support.values).sum(-1) / count.clamp(min=1) / (error / informative) + TINY
    narrowing = count * width.log() - linalg(torch.linalg.slogdet, support.covariance).logabsdet
    misfit = informative * error.log() + narrowing.clamp(min=0)
    return -half_dimension(support.values) * misfit - count.to(misfit) * math.log(n)


def pursue(regression: Regression, expected: Tensor, most: int) -> Support:
    """A greedy pursuit with exchanges, which returns the support of highest marginal likelihood on
    its path.

    Each step adds the best column and then makes the best exchanges. It continues for a few steps
    beyond both its best support and `expected` (...) columns, but never beyond `most`.
    """
    places = expected.new_zeros(*expected.shape, most)
    best = fit(regression, places, places > 0)
    score, support = log_evidence(regression, best), best
    for k in range(most):
        active = k < best.used.sum(-1).maximum(expected) + _PATIENCE
        if not active.any():
            break
        slots = torch.arange(most, device=places.device)
        for allowed in slots == k, *[slots <= k] * 4:
            gain = exchanges(regression, support)[0].masked_fill(~allowed[:, None], -math.inf)
            top, move = gain.flatten(-2).max(-1, keepdim=True)
            chosen = (slots == move // gain.shape[-1]) & (top > 0)
            if not chosen.any():
                break
            places = torch.where(chosen, move % gain.shape[-1], support.places)
            support = fit(regression, places, support.used | chosen)
        new = log_evidence(regression, support)
        best, score = choose_each(active & (new > score), (support, new), (best, score))
    return best
