"""An answer put back through A and the channel."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._solution import Solution
from torchamp._solver.support import Regression
from torchamp._solver.survey import Survey
from torchamp.channels import Channel
from torchamp.channels._base import as_real
from torchamp.layers import Problem


class Prediction(NamedTuple):
    """A·x with its variance, and the channel's estimates: all that the likelihood depends on."""

    z: Tensor
    z_var: Tensor
    estimates: Any

    @classmethod
    def of(cls, solution: Solution, problem: Problem, survey: Survey) -> Self:
        x, x_var = solution.x, solution.x_var
        error = (survey.column_energy * x_var).mean(-1, keepdim=True)
        floor = problem.floor(abs2(x).mean(-1, keepdim=True) + error)
        return cls(
            problem.A(x), survey.row_energy.clamp(min=1e-8) * (error + floor), solution.channel
        )

    @property
    def var(self) -> Tensor:
        """The variance of what the quantiser is given."""
        return self.z_var + self.estimates.noise_var[..., None]

    def as_real(self) -> tuple[Tensor, Tensor, Any]:
        """The q, std and estimates that a channel's own methods take."""
        q, var = as_real(self.z, self.var)
        return q, var.sqrt(), self.estimates


class Residual(NamedTuple):
    """The slope s and the curvature τs (..., M) of the log-likelihood at a prediction."""

    at: Prediction
    s: Tensor
    s_var: Tensor
    levels: float

    @classmethod
    def of(cls, at: Prediction, problem: Problem, channel: Channel) -> Self:
        s, s_var, _ = channel(problem.observed, *at)
        return cls(at, s, s_var, channel.levels)

    def weights(self) -> Tensor:
        """The curvature, made positive."""
        return self.s_var.maximum(1e-3 * abs2(self.s)) + 1e-10 / self.at.var

    def regression(
        self, survey: Survey, even: Tensor | float, usable: Tensor | bool = True
    ) -> Regression:
        """The likelihood as least squares, with a share `even` of the weights spread evenly.

        The curvature is zero far from an edge, though a large step would cross one.
        """
        weights = self.weights()
        # Many values at one edge, such as zeros, raise the mean but pin nothing else down.
        size = abs2(self.at.z).mean(-1, keepdim=True)
        usual = self.at.var.mean(-1, keepdim=True).rsqrt() * size.rsqrt()
        spread = weights.mean(-1, keepdim=True).minimum(self.levels / 2 * usual)
        weights = weights.lerp(spread, even)
        target = self.at.z + self.s / weights
        return Regression(survey.A, target, *survey.weigh(weights * (usable + 1e-3)))


def blurred(at: Prediction, problem: Problem, channel: Channel, bins: float) -> Residual:
    """The residual as if A·x were uncertain by about so many bins, which span four deviations."""
    blur = problem.power * (4 * bins / channel.levels) ** 2
    return Residual.of(at._replace(z_var=at.z_var + blur), problem, channel)


def in_range(at: Prediction, problem: Problem, channel: Channel) -> Tensor:
    """Whether each measurement (..., M) would object to a far larger value, in both I and Q."""
    far = blurred(at._replace(z=2 * at.z), problem, channel, bins=1)
    return far.s_var * far.at.var > 0.7


def log_ratio(new: Prediction, old: Prediction, problem: Problem, channel: Channel) -> Tensor:
    """By how much (...) the log-likelihood of the measurements is higher under `new`.

    A channel gives only derivatives, so they are integrated along a path between the two.
    """
    step, growth = new.z - old.z, (new.var / old.var).log()
    total = torch.zeros_like(old.estimates.noise_var)
    silent = old.estimates._replace(noise_var=torch.zeros_like(total))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for t, weight in zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True):
        var = old.var * (t * growth).exp()
        s, s_var, _ = channel(problem.observed, old.z + t * step, var, silent)
        slope = 2 * (s.conj() * step).real + (abs2(s) - s_var) * var * growth
        total = total + weight * half(s) * slope.sum(-1)
    return total
