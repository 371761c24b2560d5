"""The standard sparse-recovery problem of the deep-unfolding literature, and a 1-bit version."""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import abs2
from torchamp._simulation import add_noise, draw_matrix, seeded
from torchamp.channels import Channel, Gaussian, OneBit

FRACTION, SNR_DB, DEPTH = 0.1, 40, 10
RATIOS = {"analogue": 0.5, "signs": 2.0}  # M/N

# NMSE in dB by number of layers, on the analogue problem at N = 500, from the README of
# github.com/mborgerding/onsager_deep_learning.
PUBLISHED = {
    "Published: VAMP that knows the prior": {1: -6.7, 4: -25.7, 6: -39.2, 10: -45.5},
    "Published: learned VAMP": {6: -39.3},
    "Published: LISTA": {1: -6.46},
}


class Problem(NamedTuple):
    """One Gaussian matrix with columns of unit norm, and the channel behind it."""

    A: Tensor
    channel: Channel

    @classmethod
    def of(cls, name: str, n: int, seed: int, device: str) -> "Problem":
        A = draw_matrix(seeded(seed, "unfolding", name), round(RATIOS[name] * n), n)
        return cls(A.to(device), Gaussian() if name == "analogue" else OneBit())

    def draw(self, generator: Generator, count: int) -> tuple[Tensor, Tensor]:
        """Measurements, and the Bernoulli–Gaussian signals that gave them."""
        shape = count, self.A.shape[1]
        support = torch.rand(shape, generator=generator) < FRACTION
        support[:, 0] |= ~support.any(-1)
        x = (torch.randn(shape, generator=generator) * support).to(self.A.device)
        u = add_noise(generator, x @ self.A.T, self._power * 10 ** (-SNR_DB / 10))
        return self.channel.measure(u), x

    def as_values(self, y: Tensor) -> Tensor:
        """y for a network that expects A·x plus noise. Signs are divided by their Bussgang gain."""
        return y if self.channel.carries_scale else y * (math.pi / 2 * self._power) ** 0.5

    def nmse_db(self, estimates: list[Any], x: Tensor) -> Tensor:
        """Σ‖x̂ − x‖²/Σ‖x‖² in dB for each layer. With signs, all vectors are given unit norm."""
        guesses = torch.stack(estimates)
        if not self.channel.carries_scale:
            guesses, x = (torch.nn.functional.normalize(v, dim=-1) for v in (guesses, x))
        return 10 * (abs2(guesses - x).sum((1, 2)) / abs2(x).sum()).log10()

    @property
    def _power(self) -> float:
        """The mean square of an entry of A·x."""
        return FRACTION * self.A.shape[1] / self.A.shape[0]
