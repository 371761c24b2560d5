"""Any torch module as the prior."""

import inspect
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import TINY, probes
from torchamp._numerics.trees import exportable
from torchamp.priors._base import Prior

NUDGE = 0.1  # the probe's size, in deviations of the noise in r
_LEAST_DIVERGENCE = 1e-4
_LEVEL_NAMES = "sigma", "ths", "std", "noise_std", "noise_level"


@exportable
class Gain(NamedTuple):
    """The factor (...) from the solver's units to the denoiser's."""

    gain: Tensor


class Denoiser(Prior):
    """A module that removes white Gaussian noise stands in for the posterior mean.

    The Onsager term needs the denoiser's divergence, which is estimated from a second call along
    a fixed random direction (Ramani, Blu and Unser, 2008). Gradients flow through both calls, so
    a network trains the denoiser with its layers.

    Args:
        module: A `UNet`, or your own. It is called as `module(r, sigma)`, with `r` (B, *shape) and
            the noise's deviation (B,), or as `module(r)` if it needs no more and has no argument
            named sigma, ths, std, noise_std or noise_level. It must be deterministic and treat
            each signal alone, so put dropout and batch normalisation in eval mode.
        shape: The shape of one signal as the module wants it, such as (1, 64, 64).
        rms: The root mean square of the signals that the module expects. Without it the module
            sees the true scale, or the unit-norm signal if the measurements carry no scale.
            Training takes it from the data.

    Example:
        >>> prior = Denoiser(nn.Conv2d(1, 1, 3, padding=1), shape=(1, 16, 16), rms=0.5)
    """

    scale_free = True
    has_structure = True
    needs_white_noise = True

    def __init__(
        self, module: nn.Module, shape: Sequence[int] | None = None, *, rms: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(f"The denoiser must be a torch.nn.Module, not {type(module)}.")
        if rms is not None and not 0 < rms < math.inf:
            raise ValueError(f"rms must be positive and finite, not {rms}.")
        self.module, self.rms = module, None if rms is None else float(rms)
        self.shape = None if shape is None else as_shape(shape)
        self._takes_sigma = _takes_sigma(module)

    def start(self, x: Tensor, power: Tensor) -> Gain:
        if self.shape is not None and math.prod(self.shape) != x.shape[-1]:
            raise ValueError(
                f"The denoiser's shape {self.shape} does not hold the {x.shape[-1]} entries of a "
                f"signal. Give Denoiser, or torchamp.load, the shape of your signals: its product "
                f"is the number of columns of A."
            )
        gain = torch.ones_like(power) if self.rms is None else self.rms * power.rsqrt()
        return Gain(gain[..., 0])

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Gain) -> tuple[Tensor, Tensor]:
        gain, probe = estimates.gain[..., None], probes(1, r.shape[-1], r, circular=True)[0]
        sigma = r_var.mean(-1, keepdim=True).sqrt()
        x = self._denoise(r * gain, sigma * gain) / gain
        nudged = self._denoise((r + NUDGE * sigma * probe) * gain, sigma * gain) / gain
        divergence = (probe.conj() * (nudged - x)).real.mean(-1, keepdim=True) / (NUDGE * sigma)
        return x, (divergence.clamp(min=_LEAST_DIVERGENCE) * r_var).expand(x.shape)

    def update(self, r: Tensor, r_var: Tensor, estimates: Gain) -> Gain:
        """The gain stays unless `r` contradicts it, even with `r_var` off by all of its size."""
        if self.rms is None:
            return estimates
        most = abs2(r).mean(-1) + TINY
        power = (self.rms / estimates.gain).square().clamp(most - 2 * r_var.mean(-1), most)
        return Gain(self.rms * power.rsqrt())

    def rescale(self, estimates: Gain, factor: Tensor) -> Gain:
        return estimates  # the factor undoes a drift in the power, or else `update` follows it

    def denoise(self, signals: Tensor, sigma: Tensor) -> Tensor:
        """The module's answer for `signals` (B, ...) in its own shape and units, and σ (B,)."""
        dtype = signals.dtype
        weights = (weight for weight in self.module.parameters() if weight.is_floating_point())
        if not signals.is_complex():  # the module may be in another precision than A
            signals = signals.to(next(weights, signals).dtype)
        sigma = sigma.to(signals.real.dtype)
        for part in self.module.modules():  # deepinv's would go on from their last answer
            if getattr(part, "restart", None) is False:
                part.restart = True  # type: ignore[assignment]
        if isinstance(name := self._takes_sigma, str):
            x = self.module(signals, **{name: sigma})
        else:
            x = self.module(signals, sigma) if self._takes_sigma else self.module(signals)
        if x.shape != signals.shape or x.is_complex() != signals.is_complex():
            raise ValueError(
                f"The denoiser turned {signals.dtype} {tuple(signals.shape)} into {x.dtype} "
                f"{tuple(x.shape)}. It must keep the shape, and keep complex signals complex."
            )
        return x.to(dtype)

    def adopt(self, shape: Sequence[int] | None, rms: float | None) -> None:
        """Take the settings with which the weights were trained. The shape may differ."""
        if (
            rms is not None
            and self.rms is not None
            and not math.isclose(rms, self.rms, rel_tol=1e-6)
        ):
            raise ValueError(
                f"The denoiser was trained with rms={rms}, but this one has rms={self.rms}. Leave "
                f"rms out, and the saved value is used."
            )
        self.shape, self.rms = self.shape or (as_shape(shape) if shape else None), self.rms or rms

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rms={self.rms}"

    def _denoise(self, r: Tensor, sigma: Tensor) -> Tensor:
        signals = r.reshape(-1, *(self.shape or r.shape[-1:]))
        return self.denoise(signals, sigma.reshape(-1)).reshape(r.shape)


def _takes_sigma(module: nn.Module) -> bool | str:
    """Whether the noise level is the second argument, or else the name under which it is taken."""
    arguments = list(inspect.signature(module.forward).parameters.values())[1:]
    for place, argument in enumerate(arguments):
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        named = argument.name in _LEVEL_NAMES
        if place == 0 and positional and (named or argument.default is argument.empty):
            return True
        if named:
            return argument.name
    return False
