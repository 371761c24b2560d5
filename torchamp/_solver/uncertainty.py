"""The errors that a solver's variance leaves out, as it takes its own estimates to be right.

They matter where few entries are found, and fade as more are.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import widest_dtype
from torchamp.channels import Channel
from torchamp.layers import Problem
from torchamp.operators import Operator
from torchamp.operators._inspection import columns

MOST_COMPARED = 96  # entries, whose columns are compared with each other


class Tail(NamedTuple):
    """A power law, fitted to the entries that were found: their number above a size t is ∝ t⁻ᵃ.

    Attributes:
        exponent: The mean of a (..., 1). It is negative for a Gaussian, and ½ or more for pictures.
        hidden: The energy (..., 1) that the law leaves below the threshold, in thresholds.
    """

    exponent: Tensor
    hidden: Tensor

    @classmethod
    def of(cls, excess: Tensor) -> Self:
        """From each entry's squared size over the threshold of detection (..., N)."""
        height, count = excess.clamp(min=1).log(), (excess > 1).sum(-1, keepdim=True)
        top = height.amax(-1, keepdim=True) * (1 + 1 / count.clamp(min=1)) + 0.5
        a = torch.linspace(-0.45, 0.75, 7, dtype=top.dtype, device=top.device)
        density = a / -(-a * top).expm1()  # of the heights, at the threshold
        belief = (count * density.log() - a * height.sum(-1, keepdim=True)).softmax(-1)
        hidden = count * (belief * density / (1 - a)).sum(-1, keepdim=True)
        return cls((belief * a).sum(-1, keepdim=True), hidden)


class Support(NamedTuple):
    """The K entries that were found, as a weighted least-squares fit of their columns sees them."""

    places: Tensor  # (..., K)
    used: Tensor  # (..., K): False where a signal has fewer
    weighted: Tensor  # (..., K, M): the columns, times the precision of each measurement
    covariance: Tensor  # (..., K, K)

    @classmethod
    def of(cls, A: Operator, x: Tensor, excess: Tensor, weights: Tensor) -> Self:
        top, places = excess.topk(int((excess > 1).sum(-1).max().clamp(1, MOST_COMPARED)))
        atoms = columns(A, places.movedim(-1, 0)[..., None]).movedim(0, -2).to(x.dtype)
        atoms = atoms * (top > 1)[..., None]
        weighted = atoms * weights[..., None, :]
        gram = weighted.conj() @ atoms.mT
        widest = abs2(x).amax(-1, keepdim=True).clamp(min=1e-20)  # stands in for the prior
        ridge = 1 / widest + torch.finfo(widest.dtype).eps * _diagonal(gram)
        inverse = torch.linalg.inv_ex((gram + ridge.diag_embed()).to(widest_dtype(gram))).inverse
        return cls(places, top > 1, weighted, inverse.to(x.dtype))

    def variance(self, like: Tensor) -> Tensor:
        """The variance (..., N) of the fit. It is large where columns can stand in for each other."""
        return torch.zeros_like(like).scatter(-1, self.places, _diagonal(self.covariance) * self.used)

    def mistaken(self, A: Operator, x: Tensor, pull: Tensor, precision: Tensor) -> Tensor:
        """The error (..., N) to expect because another column may be the true one.

        Each entry is taken out in turn, and every other is fitted in its place. `pull` and
        `precision` are the slope and the curvature of the log-likelihood in each entry.
        """
        overlaps = A.H(self.weighted.movedim(-2, 0)).movedim(0, -2).conj()  # (..., K, N)
        regression = self.covariance @ overlaps
        value, var = x.gather(-1, self.places)[..., None], _diagonal(self.covariance)[..., None]
        own = (precision - (overlaps.conj() * regression).real.sum(-2)).maximum(1e-3 * precision)
        freed = own[..., None, :] + abs2(regression) / var
        drawn = pull[..., None, :] + regression.conj() * value / var
        gain = (abs2(drawn) / freed - abs2(value) / var) * (1.0 if x.is_complex() else 0.5)
        other = torch.ones_like(x, dtype=torch.bool).scatter(-1, self.places, ~self.used)
        odds = (gain * TEMPER).clamp(max=20).exp() * (other[..., None, :] & self.used[..., None])
        chance = odds / (1 + odds.sum(-1, keepdim=True))
        elsewhere = (chance * abs2(drawn / freed).minimum(4 * abs2(value))).sum(-2)
        return elsewhere.scatter_add(-1, self.places, chance.sum(-1) * abs2(value[..., 0]))


TEMPER = 1.0


class Fit(NamedTuple):
    """A·x with its variance, and the channel's estimates: all that the likelihood depends on."""

    z: Tensor
    z_var: Tensor
    estimates: Any

    def slopes(self, s: Tensor, s_var: Tensor, channel: Channel) -> tuple[Tensor, Tensor]:
        """Each measurement's derivative by the logarithm of the size of z, and of its spread."""
        var = self.z_var + (0 if channel.fixed else self.estimates.noise_var[..., None])
        parts = 2 if self.z.is_complex() else 1
        return parts * (s.conj() * self.z).real, parts * var * (abs2(s) - s_var)


def scale(
    fit: Fit, s: Tensor, s_var: Tensor, problem: Problem, channel: Channel
) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., 1) of the factor by which x is off.

    Few measurements near an edge leave the scale loose. With none, the likelihood is flat above
    some scale, and the solver may stop anywhere. Then a prior that falls off beyond the first guess
    decides.
    """
    size, spread = fit.slopes(s, s_var, channel)
    uu, uw, ww = ((a * b).sum(-1, keepdim=True) for a, b in ((size, size), (size, spread), (spread, spread)))
    information = uu - uw.square() / (ww + 1)
    mean, var = torch.ones_like(uu), 1 / (information.relu() + 4)
    growth = abs2(fit.z).mean(-1, keepdim=True) / problem.power
    loose = ((information < 16) & (growth > 2))[..., 0]
    if loose.any():
        (fit, growth), problem = problem.select(loose, (fit, growth))
        k = torch.linspace(-7, 1, 33, dtype=uu.dtype, device=uu.device).exp()
        slope = torch.stack([_slope_at(fit, factor.expand_as(growth), problem, channel) for factor in k], -1)
        log_chance = torch.cumulative_trapezoid(slope, k.log()) - (growth * k[1:] ** 2).log1p()
        chance, k = log_chance.softmax(-1), k[1:]
        mean[loose] = (chance * k).sum(-1, keepdim=True).clamp(max=1)
        scatter = (chance * (k - mean[loose]).square()).sum(-1, keepdim=True)
        var[loose] = scatter.maximum(var[loose] * mean[loose].square())
    return mean, var


def _slope_at(fit: Fit, k: Tensor, problem: Problem, channel: Channel) -> Tensor:
    estimates = fit.estimates if channel.fixed else channel.rescale(fit.estimates, k)
    fit = Fit(fit.z * k, fit.z_var * k.square(), estimates)
    s, s_var, _ = channel(problem.observed, *fit)
    size, spread = fit.slopes(s, s_var, channel)
    return (size + spread).sum(-1)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real
