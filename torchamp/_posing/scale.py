"""The signal's overall scale: what fixes it, where it starts, and how it is normalised."""

from enum import Enum, auto
from typing import Any

from torch import Tensor, nn

from torchamp._numerics.complex import abs2
from torchamp._solution import Outcome
from torchamp.channels import Channel
from torchamp.priors import Prior

_SUPPOSED_SNR = 3.0  # the starting SNR, if only a known noise variance sets the scale


class Anchor(Enum):
    """What fixes the overall scale of the signal."""

    NOTHING = auto()  # (x, γw) and (kx, k²γw) explain the same signs, so x is given unit norm
    MEASUREMENTS = auto()  # their values or edges, or a fixed noise variance
    WIDTHS = auto()  # only the prior's fixed variances, while its non-zero fraction is estimated
    PRIOR = auto()  # the prior, so tightly that no correction is needed

    @classmethod
    def of(cls, prior: Prior, channel: Channel) -> "Anchor":
        measured = channel.carries_scale or channel.knows_noise
        if prior.scale_free:
            return cls.MEASUREMENTS if measured else cls.NOTHING
        return cls.WIDTHS if prior.holds_widths_only and not measured else cls.PRIOR


def rescaled(channel: Channel, estimates: Any, k: Tensor) -> Any:
    """The channel's estimates for z times `k` (..., 1), except for those that it holds fixed."""
    held = {name: getattr(estimates, name) for name in channel.holds()}
    return channel.rescale(estimates, k)._replace(**held)


def are_unit_free(*parts: nn.Module) -> bool:
    """Whether x may be put in any unit for these layers, priors and channels.

    A subclass or a hook may hold a number in the user's units. So each class must itself say that
    it is `unit_free`.
    """
    return all(
        type(part).__dict__.get("unit_free", False)
        and not (vars(part)["_forward_hooks"] or vars(part)["_forward_pre_hooks"])
        for part in parts
    )


def scales_covariates(channel: Channel) -> bool:
    """Whether their coefficients follow a correction of the scale. They do not if the levels of
    the measurements give them."""
    return channel.levels == 2 or not channel.carries_scale


def starting_power(
    given: Tensor | None,
    is_free: bool,
    measured: Tensor | None,
    noise: Tensor | None,
    even: Tensor,
) -> Tensor:
    """The signal's power (..., 1): the one that the prior has `given`, the `measured` one, one
    that suits a known `noise` variance, or else the `even` one of a unit-norm signal."""
    if measured is not None and (given is None or is_free):
        # A starting value that is far from the measured power must be in the wrong units.
        return measured if given is None else given.clamp(measured / 100, measured * 100)
    if given is not None:
        return given
    return even if noise is None else _SUPPOSED_SNR * noise


def normalised(found: Outcome, channel: Channel, pool: bool) -> tuple[Outcome, Tensor]:
    """The outcome for the signal of unit norm, and the factor (..., 1) on it. The prior's
    estimates stay as they are, and so do those that a pool shares."""
    k = (abs2(found.x) + found.x_var).sum(-1, keepdim=True).rsqrt()
    return found._replace(
        x=found.x * k,
        x_var=found.x_var * k.square(),
        channel=found.channel if pool else rescaled(channel, found.channel, k),
        coefficients=None if found.coefficients is None else found.coefficients * k,
    ), k
