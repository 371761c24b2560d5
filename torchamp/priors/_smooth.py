"""A prior for smooth signals and pictures, which needs no training."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.trees import exportable
from torchamp.operators._sampling import cosine_transform
from torchamp.priors._base import Prior

_EXPONENT_STD = 1.5  # of the Gaussian prior on the exponent, which is centred on its starting value
_STEEPEST = 8.0  # the largest exponent
# Fisher scoring can overshoot far from the optimum, so one step is limited to this change in the
# exponent, and to this factor on the variance at the pivot.
_LONGEST_EXPONENT_STEP, _MOST_GROWTH = 0.5, 4


@exportable
class Spectrum(NamedTuple):
    """A power law: the cosine of frequency f has the variance level·f^(−exponent).

    f counts half-periods along the longest side.

    Attributes:
        level: The variance `(...)` at f = 1.
        exponent: How steeply `(...)` the variance falls with the frequency.
        mean_var: The variance `(...)` of the constant cosine's coefficient.
    """

    level: Tensor
    exponent: Tensor
    mean_var: Tensor


class Smooth(Prior):
    """A Gaussian prior for smooth signals, pictures and volumes, which needs no training.

    x is the picture itself, flattened by rows, so A needs no sparsifying basis. Its cosine (DCT)
    coefficients are independent Gaussians whose variances fall as a power of the frequency, as
    those of natural pictures do. Newton steps estimate the `level` and the `exponent` of this power
    law from the measurements, and `Solution.prior` shows them. Edges come out blurred, and `x_var`
    is spread evenly over the pixels.

    Expectation propagation (EP) and layers with per-entry variances work on the cosine
    coefficients, where they are exact. So `recover` also tries EP if that is cheap, or if GVAMP was
    slow to converge.

    Args:
        shape: The lengths of the signal's one to three axes, which may be any. Their product is N.

    Attributes:
        coefficients: The prior of the cosine coefficients.

    Example:
        >>> trace, picture = Smooth(500), Smooth((33, 47))
    """

    scale_free = True
    has_structure = True
    needs_white_noise = True
    unit_free = True

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__()
        self.sides = as_shape(shape)
        if len(self.sides) > 3:
            raise ValueError(
                f"Smooth takes one to three sides, not {self.sides}. Make further axes batch axes."
            )
        self.coefficients: Prior = _PowerLaw(self.sides)

    def start(self, x: Tensor, power: Tensor) -> Spectrum:
        if math.prod(self.sides) != x.shape[-1]:
            raise ValueError(
                f"The shape {self.sides} does not hold the {x.shape[-1]} entries of a signal. Make "
                f"its product equal the number of columns of A; snapshots add a first axis."
            )
        return self.coefficients.start(x, power)

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Spectrum) -> tuple[Tensor, Tensor]:
        mean, var = self.coefficients.posterior(*self._transformed(r, r_var), estimates)
        return self.from_basis(mean), var.mean(-1, keepdim=True).expand(r.shape)

    def update(self, r: Tensor, r_var: Tensor, estimates: Spectrum) -> Spectrum:
        return self.coefficients.update(*self._transformed(r, r_var), estimates)

    def rescale(self, estimates: Spectrum, factor: Tensor) -> Spectrum:
        return self.coefficients.rescale(estimates, factor)

    def to_basis(self, x: Tensor) -> Tensor:
        """Return the orthonormal cosine coefficients `(..., N)` of signals.

        Args:
            x: The flattened signals `(..., N)`.
        """
        return cosine_transform(x, self.sides, inverse=False)

    def from_basis(self, u: Tensor) -> Tensor:
        """Return the flattened signals `(..., N)` that have the given cosine coefficients.

        Args:
            u: The coefficients `(..., N)`.
        """
        return cosine_transform(u, self.sides, inverse=True)

    def saved_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, as plain values for a checkpoint."""
        return {"shape": self.sides}

    def extra_repr(self) -> str:
        return f"sides={self.sides}"

    def _transformed(self, r: Tensor, r_var: Tensor) -> tuple[Tensor, Tensor]:
        return self.to_basis(r), r_var.mean(-1, keepdim=True)


class _PowerLaw(Prior):
    """The prior of the cosine coefficients, which are independent."""

    def __init__(self, sides: tuple[int, ...]) -> None:
        super().__init__()
        self.sides = sides
        # An exponential covariance in d dimensions has the exponent d + 1, and photographs come
        # close to that.
        self._usual_exponent = 1.0 + sum(side > 1 for side in sides)

    def start(self, x: Tensor, power: Tensor) -> Spectrum:
        energy, usual = power[..., 0] * x.shape[-1] / 2, self._usual_exponent
        total = (-usual * self._log_frequencies(power)).exp().sum()
        return Spectrum(energy / total, torch.full_like(energy, usual), energy)

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Spectrum) -> tuple[Tensor, Tensor]:
        variances = self.variances(estimates)
        gain = variances / (variances + r_var)
        return gain * r, gain * r_var

    def update(self, r: Tensor, r_var: Tensor, estimates: Spectrum) -> Spectrum:
        """Take a Fisher scoring step on the log level and the exponent, and EM on `mean_var`."""
        variances = self.variances(estimates)
        energy, marginal_var = abs2(r), variances + r_var
        gain = variances / marginal_var
        mean_var = (gain.square() * energy + gain * r_var)[..., 0]

        # The power law is pivoted at the mean log frequency, weighted by Fisher information. That
        # decouples the level from the exponent, so that each can take a step of its own.
        information = half_dimension(r) * gain[..., 1:].square()
        each_slope = half_dimension(r) * (gain * (energy / marginal_var - 1))[..., 1:]
        logs, total = self._log_frequencies(gain)[1:], information.sum(-1) + 0.5
        pivot = (information * logs).sum(-1) / total
        centred_logs, prior_precision = pivot[..., None] - logs, _EXPONENT_STD**-2
        slope = (each_slope * centred_logs).sum(-1) + prior_precision * (
            self._usual_exponent - estimates.exponent
        )
        exponent_step = slope / ((information * centred_logs.square()).sum(-1) + prior_precision)
        exponent_step = exponent_step.clamp(-_LONGEST_EXPONENT_STEP, _LONGEST_EXPONENT_STEP)
        exponent = (estimates.exponent + exponent_step).clamp(0, _STEEPEST)
        growth = (1 + each_slope.sum(-1) / total).clamp(1 / _MOST_GROWTH, _MOST_GROWTH)
        level = estimates.level * growth * ((exponent - estimates.exponent) * pivot).exp()
        return Spectrum(level, exponent, mean_var.maximum(level))

    def rescale(self, estimates: Spectrum, factor: Tensor) -> Spectrum:
        (level, exponent, mean_var), square = estimates, factor[..., 0].square()
        return Spectrum(level * square, exponent, mean_var * square)

    def _log_frequencies(self, like: Tensor) -> Tensor:
        """The log frequencies (N,) of the cosines, with 0 for the constant one."""
        squares = like.new_zeros(())
        for side in self.sides:
            steps = torch.arange(side, dtype=like.dtype, device=like.device)
            squares = squares[..., None] + (steps * (max(self.sides) / side)).square()
        return squares.flatten().clamp(min=1).log() / 2

    def variances(self, estimates: Spectrum) -> Tensor:
        """The prior variances (..., N) of the cosine coefficients."""
        level, exponent, mean_var = (part[..., None] for part in estimates)
        falling = level * (-exponent * self._log_frequencies(level)[1:]).exp()
        return torch.cat([mean_var, falling], -1)
