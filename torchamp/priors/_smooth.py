"""A prior for smooth signals and pictures, which needs no training."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.trees import exportable
from torchamp.operators._sampling import cosine_transform
from torchamp.priors._base import Prior

_EXPONENT_STD = 1.5  # of the belief in the starting exponent, before any measurement
_STEEPEST = 8.0


@exportable
class Spectrum(NamedTuple):
    """A cosine with f half-periods along the longest side has the variance level·f^(−exponent), and
    the constant one has `mean_var`. All three are (...)."""

    level: Tensor
    exponent: Tensor
    mean_var: Tensor


class Smooth(Prior):
    """x is a smooth signal, picture or volume, flattened by rows. It needs no basis or training.

    Its cosine coefficients are Gaussian, with variances that fall as a power of the frequency, as
    those of natural pictures do. Newton steps estimate the `level` and the `exponent`, which
    `Solution.prior` shows. Edges come out blurred.

    Args:
        shape: One to three sides, of any lengths. Their product is N.

    Example:
        >>> trace, picture = Smooth(500), Smooth((33, 47))
    """

    scale_free = True
    has_structure = True
    needs_white_noise = True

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
        return cosine_transform(x, self.sides, inverse=False)

    def from_basis(self, u: Tensor) -> Tensor:
        return cosine_transform(u, self.sides, inverse=True)

    def saved_arguments(self) -> dict[str, Any]:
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
        # That of an exponential covariance, which is about that of photographs.
        self._usual_exponent = 1.0 + sum(side > 1 for side in sides)

    def start(self, x: Tensor, power: Tensor) -> Spectrum:
        energy, usual = power[..., 0] * x.shape[-1] / 2, self._usual_exponent
        total = (-usual * self._log_frequencies(power)).exp().sum()
        return Spectrum(energy / total, torch.full_like(energy, usual), energy)

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Spectrum) -> tuple[Tensor, Tensor]:
        variances = self._variances(estimates)
        gain = variances / (variances + r_var)
        return gain * r, gain * r_var

    def update(self, r: Tensor, r_var: Tensor, estimates: Spectrum) -> Spectrum:
        """Fisher scoring on the logarithm of the level and on the exponent, and EM for the mean."""
        variances = self._variances(estimates)
        energy, spread = abs2(r), variances + r_var
        gain = variances / spread
        mean_var = (gain.square() * energy + gain * r_var)[..., 0]

        # The level is measured at the middle of the frequencies that tell, which parts the two.
        information = half(r) * gain[..., 1:].square()
        pull = half(r) * (gain * (energy / spread - 1))[..., 1:]
        logs, total = self._log_frequencies(gain)[1:], information.sum(-1) + 0.5
        middle = (information * logs).sum(-1) / total
        lever, belief = middle[..., None] - logs, _EXPONENT_STD**-2
        slope = (pull * lever).sum(-1) + belief * (self._usual_exponent - estimates.exponent)
        turn = slope / ((information * lever.square()).sum(-1) + belief)
        exponent = (estimates.exponent + turn.clamp(-0.5, 0.5)).clamp(0, _STEEPEST)
        growth = (1 + pull.sum(-1) / total).clamp(0.25, 4)
        level = estimates.level * growth * ((exponent - estimates.exponent) * middle).exp()
        return Spectrum(level, exponent, mean_var.maximum(level))

    def rescale(self, estimates: Spectrum, factor: Tensor) -> Spectrum:
        (level, exponent, mean_var), square = estimates, factor[..., 0].square()
        return Spectrum(level * square, exponent, mean_var * square)

    def _log_frequencies(self, like: Tensor) -> Tensor:
        """Those (N,) of the cosines, with 0 for the constant one."""
        squares = like.new_zeros(())
        for side in self.sides:
            steps = torch.arange(side, dtype=like.dtype, device=like.device)
            squares = squares[..., None] + (steps * (max(self.sides) / side)).square()
        return squares.flatten().clamp(min=1).log() / 2

    def _variances(self, estimates: Spectrum) -> Tensor:
        """Those (..., N) of the cosine coefficients."""
        level, exponent, mean_var = (part[..., None] for part in estimates)
        falling = level * (-exponent * self._log_frequencies(level)[1:]).exp()
        return torch.cat([mean_var, falling], -1)
