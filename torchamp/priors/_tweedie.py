"""A diffusion model's network as a denoiser of pictures of any size, by Tweedie's formula."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchamp._numerics.tensors import probes

_OVERLAP = 4  # a tile shares at least this fraction's reciprocal of its side with the next
_TILES_AT_ONCE = 32


class Tweedie(nn.Module):
    """Denoises pictures (B, C, H, W) whose values lie from 0 to 1.

    Args:
        unet: A `UNet2DModel` of diffusers.
        sigmas: The noise level of each of its time steps, for pictures from −1 to 1. None if it
            takes the level itself and returns ∇log p, as a variance-exploding model does.
        predicts: What it returns otherwise: "epsilon", "v_prediction" or "sample".
    """

    def __init__(self, unet: Any, sigmas: Tensor | None, predicts: str) -> None:
        super().__init__()
        self.unet, self.predicts, self.channels = unet, predicts, unet.config.in_channels
        size = unet.config.sample_size
        self.sides: tuple[int, ...] = (size, size) if isinstance(size, int) else tuple(size)
        self.log_sigmas = None if sigmas is None else nn.Buffer(sigmas.log(), persistent=False)

    def forward(self, r: Tensor, sigma: Tensor) -> Tensor:
        if r.shape[1] == self.channels:
            return self._in_tiles(r, sigma)
        if self.channels == 1:  # each colour is a picture of its own
            planes = r.flatten(0, 1)[:, None]
            return self._in_tiles(planes, sigma.repeat_interleave(r.shape[1])).view_as(r)
        # A grey picture stands for the mean of the colours, whose differences hold only noise.
        noise = probes(self.channels, r[0].numel(), r).view(self.channels, *r.shape[2:])
        sigma = sigma * self.channels**0.5
        coloured = r + sigma[:, None, None, None] * (noise - noise.mean(0))
        return self._in_tiles(coloured, sigma).mean(1, keepdim=True)

    def _in_tiles(self, r: Tensor, sigma: Tensor) -> Tensor:
        """Overlapping tiles are blended, with less weight towards their edges."""
        down, across = (
            _tiles(*sizes, r.device) for sizes in zip(r.shape[2:], self.sides, strict=True)
        )
        places = (down[:, None, :, None] * r.shape[-1] + across[:, None]).flatten(0, 1)
        tiles = r.flatten(2)[:, :, places].movedim(2, 1).flatten(0, 1)
        parts = (
            tiles.split(_TILES_AT_ONCE),
            sigma.repeat_interleave(len(places)).split(_TILES_AT_ONCE),
        )
        found = torch.cat([self._denoised(*part) for part in zip(*parts, strict=True)])
        window = torch.outer(
            *(torch.hann_window(side + 2, False, device=r.device)[1:-1] for side in self.sides)
        ).to(r)
        found = (found * window).unflatten(0, (len(r), -1)).movedim(1, 2).flatten(2)
        total = torch.zeros_like(r).flatten(2).index_add(-1, places.flatten(), found)
        weight = torch.zeros_like(total[0, 0]).index_add(
            0, places.flatten(), window.flatten().tile(len(places))
        )
        return (total / weight).view_as(r)

    def _denoised(self, r: Tensor, sigma: Tensor) -> Tensor:
        if (known := self.log_sigmas) is None:
            return (r + sigma[:, None, None, None].square() * self.unet(r, sigma).sample).clamp(
                0, 1
            )
        wanted = (2 * sigma).log()
        level = wanted.clamp(known[0], known[-1])
        after = torch.searchsorted(known, level).clamp(1, len(known) - 1)
        step = after - (known[after] - level) / (known[after] - known[after - 1])
        if self.unet.config.time_embedding_type == "learned":  # which has whole steps alone
            level = known[step := step.round().long()]
        u, std = 2 * r - 1, level.exp()[:, None, None, None]
        gain = (1 + std.square()).rsqrt()
        found = self.unet(gain * u, step).sample[:, : self.channels]  # the rest is a variance
        if self.predicts != "sample":
            found = (
                u - std * found if self.predicts == "epsilon" else gain * (gain * u - std * found)
            )
        # Below the least noise that the model knows, its correction fades with the variance.
        share = (2 * (wanted - known[0])).exp().clamp(max=1)[:, None, None, None]
        return r.lerp((found + 1) / 2, share).clamp(0, 1)


def _tiles(length: int, side: int, device: torch.device) -> Tensor:
    """The places (tiles, side) along one axis. A picture that is smaller is mirrored."""
    count = max(math.ceil((length - side) / (side - side // _OVERLAP)), 0) + 1
    starts = torch.linspace(0, max(length - side, 0), count, device=device).round().long()
    places = (starts[:, None] + torch.arange(side, device=device)) % (2 * length)
    return places.minimum(2 * length - 1 - places)
