"""How each iteration corrects the signal's overall scale.

Message passing alone finds the scale slowly, or lets it drift, so it gets a step of its own.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchamp._numerics.complex import abs2, plus_abs2
from torchamp._posing.scale import rescaled, scales_covariates
from torchamp.channels import Channel
from torchamp.priors import Prior


class Belief(NamedTuple):
    """The posterior of x, and the estimates of the prior, the channel and any covariates."""

    x: Tensor
    x_var: Tensor
    prior: Any
    channel: Any
    coefficients: Tensor | None = None

    def power(self) -> Tensor:
        """The posterior mean (..., 1) of |x|²."""
        return plus_abs2(self.x_var, self.x).mean(-1, keepdim=True)

    def times(self, k: Tensor, prior: Prior, channel: Channel) -> "Belief":
        """The belief about the signal times `k` (..., 1). Estimates that are held fixed do not
        change."""
        found = self.coefficients
        return Belief(
            self.x * k,
            self.x_var * k.square(),
            prior.rescale(self.prior, k) if prior.scale_free else self.prior,
            rescaled(channel, self.channel, k),
            found * k if found is not None and scales_covariates(channel) else found,
        )


def normalising_factor(power: Tensor, wanted: Tensor) -> Tensor:
    """The factor (..., 1) that takes `power` to `wanted`. It is bounded, so that it cannot hide
    a divergence."""
    return (wanted / power).sqrt().clamp(0.25, 2.0)


def scale_slope(q: Tensor, var: Tensor, s: Tensor, s_var: Tensor) -> Tensor:
    """The slope (..., 1) of the log-likelihood in the logarithm of a factor on q and √var.

    For complex values it is half of that.
    """
    return ((s.conj() * q).real + var * (abs2(s) - s_var)).sum(-1, keepdim=True)


def likelihood_scale_step(
    q: Tensor, var: Tensor, usual_var: Tensor, s: Tensor, s_var: Tensor
) -> Tensor:
    """A Newton step (..., 1) on the likelihood of y, in the logarithm of a factor on q and √var.

    Only the quantiser's non-zero edges reveal the scale. If they are small compared with the
    signal, as under saturation, message passing alone would take hundreds of iterations to find it.
    The step leaves out the part that message passing takes by itself, and it vanishes at the fixed
    points. `usual_var` is what `var` would be if all measurements had the same noise.
    """
    energy, gradient = abs2(q), scale_slope(q, var, s, s_var)
    curvature = (s_var * (energy + var)).sum(-1, keepdim=True) + 1
    power = (energy + usual_var).mean(-1, keepdim=True)
    taken = curvature / (s_var.sum(-1, keepdim=True) * power + 1)
    return (gradient / curvature * (1 - taken).clamp(min=0)).clamp(-0.5, 0.5)
