"""A small convolutional denoiser that is told the noise level."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

_CONVOLUTIONS: dict[int, Any] = {
    1: (nn.Conv1d, nn.ConvTranspose1d),
    2: (nn.Conv2d, nn.ConvTranspose2d),
    3: (nn.Conv3d, nn.ConvTranspose3d),
}


class UNet(nn.Module):
    """A small U-Net to use as the module of a `Denoiser`, for signals, images or volumes.

    Train it with `torchamp fit`. A checkpoint holds its arguments as well as its weights. It takes
    signals of any size. It has no biases, so scaling `r` and `sigma` scales its output by the same
    factor (Mohan et al., 2020), and the units of the signals do not matter.

    Args:
        dimensions: 1 for signals, 2 for images, 3 for volumes.
        channels: The number of channels of a signal. Use 3 for colour; such a network takes grey
            images too.
        widths: The number of feature maps at each level: at half the resolution, at a quarter, and
            so on.
        centred: Whether to subtract each channel's mean before denoising, and add it back after.
            This suits photographs, which are equally likely at any brightness, but not signals in
            which zero is special.
        symmetric: Whether, in eval mode, to also denoise the negated input mirrored on a diagonal,
            and average the two results. That takes twice the time. It suits a network trained on
            photographs with `augment`, which makes both versions equally likely.

    Example:
        >>> UNet(2, channels=3)(torch.randn(5, 1, 30, 41), torch.ones(5)).shape
        torch.Size([5, 1, 30, 41])
    """

    def __init__(
        self,
        dimensions: int = 2,
        channels: int = 1,
        widths: Sequence[int] = (32, 48, 64, 64),
        centred: bool = False,
        symmetric: bool = False,
    ) -> None:
        super().__init__()
        if dimensions not in _CONVOLUTIONS:
            raise ValueError(f"dimensions must be 1, 2 or 3, not {dimensions}.")
        if min(channels, *widths, len(widths)) < 1:
            raise ValueError(f"channels and widths must be 1 or more, not {channels}, {widths}.")
        self.dimensions, self.channels, self.centred = int(dimensions), int(channels), bool(centred)
        self.widths, self.symmetric = tuple(map(int, widths)), bool(symmetric)
        down, up = _CONVOLUTIONS[dimensions]
        self.head = down(2 * channels, widths[0], 4, 2, 1, bias=False)
        self.downs = nn.ModuleList(down(a, b, 2, 2, bias=False) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(up(b, a, 2, 2, bias=False) for a, b in pairwise(widths))
        self.encoders = nn.ModuleList(_Block(down, width) for width in widths)
        self.decoders = nn.ModuleList(_Block(down, width) for width in widths[:-1])
        self.tail = up(widths[0], channels, 4, 2, 1, bias=False)

    def forward(self, r: Tensor, sigma: Tensor) -> Tensor:
        """Remove white Gaussian noise from a batch of signals.

        Args:
            r: The noisy signals `(B, channels, *sides)`, or `(B, *sides)` for one channel. The real
                and imaginary parts of complex signals are denoised separately.
            sigma: The standard deviation `(B,)` of each signal's noise.

        Returns:
            The denoised signals, with the shape of `r`.
        """
        if r.is_complex():
            parts = self(torch.cat([r.real, r.imag]), sigma.repeat(2) / math.sqrt(2))
            return torch.complex(*parts.chunk(2))
        if r.ndim == self.dimensions + 1:
            return self(r[:, None], sigma)[:, 0]
        self._check(r)
        x = self._denoise(r, sigma)
        if self.training or not self.symmetric:
            return x
        return (x + _negated_mirror(self._denoise(_negated_mirror(r), sigma))) / 2

    def extra_repr(self) -> str:
        return f"centred={self.centred}, symmetric={self.symmetric}"

    def _denoise(self, r: Tensor, sigma: Tensor) -> Tensor:
        sigma = sigma.reshape(-1, *(1 for _ in r.shape[1:]))
        signal = r - r.mean(tuple(range(2, r.ndim)), keepdim=True) if self.centred else r
        levels = sigma.expand_as(r)
        if r.shape[1] == self.channels == 3:
            return r - _swap_colour_space(self._noise(_swap_colour_space(signal), levels))
        if r.shape[1] == self.channels:
            return r - self._noise(signal, levels)
        # A grey image is a colour one whose chrominance is known to be zero.
        blank = torch.zeros_like(r)
        signal, levels = (torch.cat([part, blank, blank], 1) for part in (signal, levels))
        return r - self._noise(signal, levels)[:, :1]

    def _noise(self, signal: Tensor, levels: Tensor) -> Tensor:
        inputs = _padded_to_even(torch.cat([signal, levels], 1)).to(self.head.weight.dtype)
        if self.dimensions == 2:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        skips = [self.encoders[0](self.head(inputs))]
        for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
            skips.append(encoder(down(_padded_to_even(skips[-1]))))
        features = skips.pop()
        for up, decoder in zip(self.ups[::-1], self.decoders[::-1], strict=True):
            features = decoder(_cropped(up(features), skips[-1]) + skips.pop())
        return _cropped(self.tail(features), signal).to(signal.dtype)

    def _check(self, r: Tensor) -> None:
        allowed = (1, 3) if self.channels == 3 else (self.channels,)
        if r.ndim != self.dimensions + 2 or r.shape[1] not in allowed:
            raise ValueError(
                f"This UNet takes {' or '.join(map(str, allowed))} channels, followed by "
                f"{self.dimensions} sides, but a signal's shape is {tuple(r.shape[1:])}. Give the "
                f"Denoiser, or torchamp.load, such a shape."
            )


class _Block(nn.Module):
    def __init__(self, convolution: Any, width: int) -> None:
        super().__init__()
        self.first, self.second = (convolution(width, width, 3, 1, 1, bias=False) for _ in "12")

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features).relu_())


def _swap_colour_space(colours: Tensor) -> Tensor:
    """Convert RGB to luminance and chrominance, or back: a reflection is its own inverse."""
    has_native_kernel = (colours.sum(1, keepdim=True) - math.sqrt(3) * colours[:, :1]) / (
        3 - math.sqrt(3)
    )
    return colours - torch.cat(
        [(1 - math.sqrt(3)) * has_native_kernel, has_native_kernel, has_native_kernel], 1
    )


def _negated_mirror(signals: Tensor) -> Tensor:
    """Negate the signals, flip every side and reverse the sides' order. It is its own inverse."""
    sides = range(2, signals.ndim)
    return -signals.flip(*sides).permute(0, 1, *reversed(sides))


def _padded_to_even(features: Tensor) -> Tensor:
    padding = [end for side in features.shape[:1:-1] for end in (0, side % 2)]
    return nn.functional.pad(features, padding) if any(padding) else features


def _cropped(features: Tensor, like: Tensor) -> Tensor:
    return features[(slice(None), slice(None), *map(slice, like.shape[2:]))]
