"""An answer's prediction of the measurements, its residual, and its entries' significance."""

import math
from typing import Any, NamedTuple, Self

from torch import Tensor

from torchamp._calibration.support import Regression
from torchamp._numerics.complex import abs2, half_dimension
from torchamp._posing.problem import Problem
from torchamp._solution import Outcome
from torchamp.channels import Channel
from torchamp.channels._base import as_real
from torchamp.operators._energies import Energies

FEW = 24  # non-zero entries, up to which AMP's large-system averages are unreliable
_FAINT = 30.0  # times the threshold, up to which an entry that was found is faint
MOST_COMPARED = 96  # entries of an answer, whose columns are compared with each other


class Prediction(NamedTuple):
    """A·x with its variance, the channel's estimates the profile of the noise, and the `rest`
    of z, which any covariates give."""

    z: Tensor
    z_var: Tensor
    estimates: Any
    profile: Tensor | None = None
    rest: Tensor | None = None

    @classmethod
    def of(cls, solution: Outcome, problem: Problem, energies: Energies) -> Self:
        x, x_var = solution.x, solution.x_var
        error = (energies.columns * x_var).mean(-1, keepdim=True)
        floor = problem.floor(abs2(x).mean(-1, keepdim=True) + error)
        z_var = energies.rows.clamp(min=1e-8) * (error + floor)
        rest = None if (found := solution.coefficients) is None else problem.explained(found)
        return cls(problem.A(x), z_var, solution.channel, problem.profile, rest)

    @property
    def total(self) -> Tensor:
        return self.z if self.rest is None else self.z + self.rest

    @property
    def var(self) -> Tensor:
        """The variance of what the quantiser is given."""
        is_shared = self.z_var.stride(-1) == 0  # then all that follows needs only one value
        z_var = self.z_var[..., :1] if is_shared else self.z_var
        noise_var = self.estimates.noise_var[..., None]
        return z_var + (noise_var if self.profile is None else noise_var * self.profile)

    @property
    def noise_factor(self) -> Tensor | float:
        """The factor (..., M) by which `var` exceeds what it would be if all noise were equal."""
        return 1.0 if self.profile is None else self.var / self._replace(profile=None).var

    def with_gaps(self, problem: Problem) -> Self:
        """The prediction, with a huge variance for the measurements that were not taken."""
        return self._replace(z_var=problem.with_gaps(self.z_var))

    def as_real(self) -> tuple[Tensor, Tensor, Any]:
        """The q, std and estimates that a channel's own methods take."""
        q, var = as_real(self.total, self.var)
        return q, var.sqrt(), self.estimates


class Residual(NamedTuple):
    """The slope s and the curvature τs (..., M) of the log-likelihood at a prediction.

    The `weights` are that curvature, made positive.
    """

    at: Prediction
    s: Tensor
    s_var: Tensor
    weights: Tensor

    @classmethod
    def of(cls, at: Prediction, problem: Problem, channel: Channel) -> Self:
        s, s_var, _ = problem.measure(channel, at.total, at.z_var, at.estimates)
        return cls(at, s, s_var, s_var.maximum(1e-3 * abs2(s)) + 1e-10 / at.var)

    def regression(
        self, energies: Energies, even: Tensor | float, usable: Tensor | bool = True
    ) -> Regression:
        """The likelihood as least squares, with a share `even` of the weights spread evenly.

        The curvature is zero far from an edge, though a large step would cross one.
        """
        weights, noise_factor = self.weights, self.at.noise_factor
        weights = weights.lerp((weights * noise_factor).mean(-1, keepdim=True) / noise_factor, even)
        target = self.at.z + self.s / weights
        return Regression(energies.A, target, *energies.weigh(weights * usable + weights * 1e-3))


class Entries(NamedTuple):
    """The entries (..., N) of an answer, beside the precision with which they are measured.

    Attributes:
        mean: Their values.
        energy: Their squared sizes.
        var: The layer's own variances.
        alone: The variance that each would have if it were the only unknown.
        threshold: The energy that noise alone gives to about one of N entries.
        found: Whether each stands above that.
        number: How many (..., 1) do.
    """

    mean: Tensor
    energy: Tensor
    var: Tensor
    alone: Tensor
    threshold: Tensor
    found: Tensor
    number: Tensor

    @classmethod
    def of(cls, solution: Outcome, residual: Residual, energies: Energies) -> Self:
        energy, alone = abs2(solution.x), energies.weigh_roughly(residual.weights).reciprocal()
        threshold = alone * (math.log(energies.n + 1) / half_dimension(solution.x))
        found = energy > threshold
        number = found.sum(-1, keepdim=True)
        return cls(solution.x, energy, solution.x_var, alone, threshold, found, number)

    @property
    def values(self) -> Tensor:
        """Those that were found, and zero for the others."""
        return self.mean * self.found

    @property
    def excess(self) -> Tensor:
        return self.energy / self.threshold

    @property
    def is_faint(self) -> Tensor:
        """Whether each was found, but not far above the threshold. Whatever is not sparse leaves
        such entries, since its sizes run all the way down."""
        return self.found & (self.excess < _FAINT)

    def largest(self, count: int) -> tuple[Tensor, Tensor]:
        """The places (..., count) of the clearest entries, and whether each was found."""
        excess, places = self.excess.topk(max(count, 1))
        return places, excess > 1


def blurred(at: Prediction, problem: Problem, channel: Channel, bins: float) -> Residual:
    """The residual as if A·x were uncertain by this many `bins` of a quantiser that spans four
    deviations."""
    power = (
        problem.power
        if at.rest is None
        else problem.power + abs2(at.rest - at.rest.mean(-1, True)).mean(-1, True)
    )
    blur = power * (4 * bins / channel.levels) ** 2
    return Residual.of(at._replace(z_var=at.z_var + blur), problem, channel)


def in_range(at: Prediction, problem: Problem, channel: Channel) -> Tensor:
    """Whether each measurement (..., M) is unsaturated in both I and Q, so that it rules out a
    far larger value."""
    far = blurred(at._replace(z=2 * at.z), problem, channel, bins=1)
    return far.s_var * far.at.var > 0.7
