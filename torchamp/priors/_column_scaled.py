"""A prior under which an entry is expected to be small if its column of A is weak."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp.priors._base import Prior

_WEAKEST = 1e-4  # the floor on a column's squared norm, relative to that of the strong columns
_STEEPEST = 2.0  # the largest α
_LONGEST_STEP = 0.5  # in α, since a scoring step can overshoot


class Tilt(NamedTuple):
    """The inner prior's estimates, and the exponent (..., 1)."""

    inner: Any
    exponent: Tensor


class ColumnScaled(Prior):
    """xₙ = ‖aₙ‖^α·uₙ, where aₙ is a column of A, u has a scale-free prior, and α ≥ 0 is estimated.

    Instruments are designed to sample most densely where signals are strongest. With α = 0, the
    fine detail that a camera hardly measures would be expected to be as large as the coarse
    structure that it measures well.

    Args:
        inner: The prior of u.
        energy: The squared norms (..., N) of A's columns.
    """

    scale_free = True

    def __init__(self, inner: Prior, energy: Tensor) -> None:
        super().__init__()
        # The reference is the weakest of the strongest 2% of the columns, which outliers do not
        # move.
        strong = energy.topk(energy.shape[-1] // 50 + 1).values[..., -1:]
        self.inner = inner
        self.log_norms = nn.Buffer((energy / strong).clamp(_WEAKEST, 1).log() / 2)

    def start(self, x: Tensor, power: Tensor) -> Tilt:
        return Tilt(self.inner.start(x, power), torch.zeros_like(power))

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Tilt) -> tuple[Tensor, Tensor]:
        size = (estimates.exponent * self.log_norms).exp()
        u, u_var = self.inner.posterior(r / size, r_var / size.square(), estimates.inner)
        return u * size, u_var * size.square()

    def update(self, r: Tensor, r_var: Tensor, estimates: Tilt) -> Tilt:
        """Update the inner prior, then take a Fisher scoring step on α."""
        size = (estimates.exponent * self.log_norms).exp()
        r, r_var = r / size, r_var / size.square()
        inner = self.inner.update(r, r_var, estimates.inner)
        u, u_var = self.inner.posterior(r, r_var, inner)
        # For any inner prior, the posterior moments give the derivative of each entry's log
        # marginal likelihood with respect to α (Tweedie's formula).
        slope = ((u.conj() * (r - u)).real - u_var) / r_var * (1 + r.is_complex()) * self.log_norms
        step = slope.sum(-1, keepdim=True) / (slope.square().sum(-1, keepdim=True) + 1)
        return Tilt(
            inner,
            (estimates.exponent + (2 * step).clamp(-_LONGEST_STEP, _LONGEST_STEP)).clamp(
                0, _STEEPEST
            ),
        )

    def constrain(self, x: Tensor) -> Tensor:
        return self.inner.constrain(x)

    def rescale(self, estimates: Tilt, factor: Tensor) -> Tilt:
        return estimates._replace(inner=self.inner.rescale(estimates.inner, factor))

    def report(self, estimates: Tilt) -> Any:
        return self.inner.report(estimates.inner)
