"""A plug-and-play prior, which wraps any torch module that removes Gaussian noise."""

import inspect
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import TINY, is_exporting, probes
from torchamp._numerics.trees import exportable
from torchamp.priors._base import Prior

PROBE_STEP = 0.1  # the finite-difference step, in standard deviations of r's noise
_LEAST_DIVERGENCE = 1e-4  # keeps the variance positive, though the random estimate may not be
_SIGMA_NAMES = "sigma", "ths", "std", "noise_std", "noise_level"


@exportable
class Gain(NamedTuple):
    """The factor (...) that converts a signal from the solver's units to the denoiser's."""

    gain: Tensor


class Denoiser(Prior):
    """A prior whose posterior mean is computed by a module that removes white Gaussian noise.

    Any torch module will do, as in denoising-based AMP. The Onsager correction needs the denoiser's
    divergence, which is estimated by a finite difference: a second call, with the input perturbed
    along a random direction, the probe (Ramani, Blu and Unser, 2008). Gradients flow through both
    calls, so an unrolled network trains the denoiser together with its layers. `Solution.prior` has
    no mixture to show.

    In eval mode, or without gradients, the probe is always the same. Training would learn to shrink
    that one direction, and so understate the divergence. So in training mode every change of the
    module's weights brings a new probe. A `Denoiser` starts in the mode of its module.

    Args:
        module: A `UNet`, or a module of your own. It is called as `module(r, sigma)`, with the
            noisy signals `r` as `(B, *shape)` and the noise's standard deviation `sigma` as `(B,)`.
            If the second argument is optional, it must be named `sigma`, `ths`, `std`, `noise_std`
            or `noise_level`. A module without such an argument is called as `module(r)`. It must be
            deterministic and treat each signal separately, so put dropout and batch normalisation
            in eval mode.
        shape: The shape of one signal as the module expects it, such as `(1, 64, 64)`. By default
            the signals are passed as flat vectors.
        rms: The root mean square of the signals that the module expects. They are scaled to it
            before each call. Without it the module sees the true scale, or the unit-norm signal if
            the measurements carry no scale. Training sets it from the data.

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
        self._takes_sigma, self.training = _takes_sigma(module), module.training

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
        gain, sigma = estimates.gain[..., None], r_var.mean(-1, keepdim=True).sqrt()
        x = self._denoise(r * gain, sigma * gain) / gain
        probe = probes(1, r.shape[-1], r, circular=True, seed=self._seed())[0]
        perturbed = self._denoise((r + PROBE_STEP * sigma * probe) * gain, sigma * gain) / gain
        divergence = (probe.conj() * (perturbed - x)).real.mean(-1, keepdim=True) / (
            PROBE_STEP * sigma
        )
        return x, (divergence.clamp(min=_LEAST_DIVERGENCE) * r_var).expand(x.shape)

    def update(self, r: Tensor, r_var: Tensor, estimates: Gain) -> Gain:
        """Change the gain only if the signal power that it assumes is inconsistent with `r`.

        The signal's power should be the mean square of `r` minus `r_var`. Since `r_var` may be
        inaccurate, any power within `r_var` of that value is accepted.

        Args:
            r: The noisy signals `(..., N)`.
            r_var: The variance of their noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's current estimates.
        """
        if self.rms is None:
            return estimates
        r_power = abs2(r).mean(-1) + TINY
        power = (self.rms / estimates.gain).square().clamp(r_power - 2 * r_var.mean(-1), r_power)
        return Gain(self.rms * power.rsqrt())

    def rescale(self, estimates: Gain, factor: Tensor) -> Gain:
        # The gain stays. Either the factor only undoes a drift in the signal's power, or `update`
        # will adapt the gain to the new power.
        return estimates

    def denoise(self, signals: Tensor, sigma: Tensor) -> Tensor:
        """Call the module once, on signals that are already in its own shape and units.

        Args:
            signals: The noisy signals `(B, *shape)`.
            sigma: The standard deviation `(B,)` of each signal's noise.

        Returns:
            The denoised signals, with the shape and dtype of `signals`.
        """
        dtype = signals.dtype
        weights = (weight for weight in self.module.parameters() if weight.is_floating_point())
        if not signals.is_complex():  # the module may be in another precision than A
            signals = signals.to(next(weights, signals).dtype)
        sigma = sigma.to(signals.real.dtype)
        # Some of deepinv's iterative denoisers would otherwise start from their previous answer.
        for part in self.module.modules():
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
        """Fill in `shape` and `rms`, where they are unset, with the values used in training.

        Args:
            shape: The shape of the training signals. A shape that is already set is kept, and may
                differ from it.
            rms: The root mean square of the training signals.

        Raises:
            ValueError: If `rms` is already set to another value.
        """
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

    def _seed(self) -> Tensor | None:
        """The probe's seed during training: the sum of the bit patterns of the trained weights.

        Unlike a generator, this has no state. So a resumed run, a recomputed layer and a compiled
        one all draw the same probe, and `vmap` has no randomness to refuse. A traced or an
        exported program is taken to be for inference.
        """
        is_training = self.training and torch.is_grad_enabled()
        if not is_training or torch.jit.is_tracing() or is_exporting():
            return None
        trained = [weight.detach() for weight in self.module.parameters() if weight.requires_grad]
        sums = [weight.real.float().view(torch.int32).sum() for weight in trained]
        return torch.stack(sums).sum() if sums else None

    def _denoise(self, r: Tensor, sigma: Tensor) -> Tensor:
        signals = r.reshape(-1, *(self.shape or r.shape[-1:]))
        return self.denoise(signals, sigma.reshape(-1)).reshape(r.shape)


def _takes_sigma(module: nn.Module) -> bool | str:
    """How the module takes σ: True as its second argument, a name by keyword, or False for not."""
    arguments = list(inspect.signature(module.forward).parameters.values())[1:]
    for place, argument in enumerate(arguments):
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        named = argument.name in _SIGMA_NAMES
        if place == 0 and positional and (named or argument.default is argument.empty):
            return True
        if named:
            return argument.name
    return False
