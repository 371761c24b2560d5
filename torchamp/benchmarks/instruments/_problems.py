"""Seeded problems of the kinds that instruments pose, each with its size and settings drawn too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import abs2
from torchamp._simulation import add_noise, draw_matrix, seeded
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.operators import Cosine, Fourier, Hadamard, Operator, Samples, Wavelet
from torchamp.operators._inspection import dense

CHANNELS = ("analogue", "few bits", "signs")


class Trial(NamedTuple):
    """Signals (count, N) with one matrix. `sparsity` is None if they are only compressible."""

    y: Tensor
    A: Tensor
    x: Tensor
    channel: Channel
    sparsity: int | None

    def truth(self) -> Tensor:
        """What `recover` estimates: for signs, the signals at unit norm."""
        return self.x if self.channel.carries_scale else self.x / self.x.norm(dim=-1, keepdim=True)

    def levels(self) -> Tensor:
        """`y` as values, for solvers that know no quantiser: the centre of each bin."""
        if not isinstance(self.channel, Quantized):
            return self.y
        first, second = self.channel.edges[:2]
        return (second - first) * self.y + (1.5 * first - second / 2) * (
            1 + 1j if self.y.is_complex() else 1
        )


class Dice(NamedTuple):
    """The draws that the kinds share. Entries are complex if `dtype` is."""

    generator: Generator
    dtype: torch.dtype
    signals: int

    def number(self, low: float, high: float) -> float:
        """Uniform on a logarithmic scale."""
        return low * (high / low) ** float(torch.rand((), generator=self.generator))

    def size(self, low: float, high: float) -> int:
        return round(self.number(low, high))

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.dtype)

    def sparse(self, n: int, nonzeros: int) -> Tensor:
        """Non-zeros anywhere, next to each other too: Gaussian, or all of about one size."""
        values = self.normal(self.signals, n)
        if self.uniform() < 0.5:
            values = values.sgn() * (1 + self.uniform(self.signals, n))
        return values * (self.uniform(self.signals, n).argsort() < nonzeros)

    def scene(self, sensor: Operator, side: int) -> tuple[Tensor, Tensor]:
        """The matrix and the wavelet coefficients of overlapping discs, which mimic photographs."""
        image, axis = torch.full((self.signals, side, side), 0.5), torch.arange(side) / side
        for radius in 0.5 / torch.arange(1, 40).sqrt():
            u, v, shade = self.uniform(3, self.signals, 1, 1)
            image = torch.where(torch.hypot(axis - u, axis[:, None] - v) < radius, shade, image)
        image = image + 0.02 * self.uniform(self.signals, side, side)
        basis = Wavelet((side, side), "haar" if self.uniform() < 0.5 else "db2", 3)
        return dense(sensor @ basis), basis.H(image.flatten(1))


def _gaussian(d: Dice) -> tuple[Tensor, Tensor]:
    n = d.size(40, 300)
    return d.normal(d.size(n / 2, 4 * n), n), d.sparse(n, d.size(2, n / 8))


def _small(d: Dice) -> tuple[Tensor, Tensor]:
    n = d.size(6, 30)
    return d.normal(d.size(n, 5 * n), n), d.sparse(n, d.size(1, n / 4))


def _ill_conditioned(d: Dice) -> tuple[Tensor, Tensor]:
    n = d.size(40, 200)
    A = draw_matrix(d.generator, d.size(n, 3 * n), n, "ill-conditioned", d.number(3, 1000))
    return A, d.sparse(n, d.size(2, n / 8))


def _mask(d: Dice) -> tuple[Tensor, Tensor]:
    n = d.size(40, 200)
    A = d.uniform(d.size(n, 3 * n), n) < d.number(0.1, 0.5)
    return A.float(), d.sparse(n, d.size(2, n / 8))


def _echoes(d: Dice) -> tuple[Tensor, Tensor]:
    """A bell, or a ringing pulse that starts at once."""
    n = d.size(60, 200)
    lag = (torch.arange(n + 8)[:, None] - torch.arange(n) - 4) / d.number(1, 4)
    ringing = (lag >= 0) * (-lag.abs() / 3).exp() * lag.sin()
    return 1 / lag.cosh() if d.uniform() < 0.5 else ringing, d.sparse(n, d.size(1, n / 15))


def _band(d: Dice) -> tuple[Tensor, Tensor]:
    """Delays, from the carriers in part of the spectrum."""
    m, n = d.size(60, 300), d.size(16, 60)
    turns = torch.outer(torch.linspace(-0.5, 0.5, m) * d.number(0.35, 0.9), torch.arange(n))
    return d.normal(m, 1).sgn() * (2j * math.pi * turns).exp(), d.sparse(n, d.size(1, 5))


def _angles(d: Dice) -> tuple[Tensor, Tensor]:
    """Directions of arrival on an even grid of angles, which is finest towards the array's ends."""
    m, n = d.size(16, 80), d.size(60, 180)
    sines = torch.linspace(-1, 1, n).mul(d.number(0.8, 1.4)).sin()
    return (1j * math.pi * torch.outer(torch.arange(m), sines)).exp(), d.sparse(n, d.size(1, 3))


def _features(d: Dice) -> tuple[Tensor, Tensor]:
    """Few samples of many features that share one factor."""
    m, n = d.size(50, 90), d.size(300, 3000)
    return d.normal(m, n) + d.number(0.5, 3) * d.normal(m, 1), d.sparse(n, d.size(1, 3))


def _needles(d: Dice) -> tuple[Tensor, Tensor]:
    n, nonzeros = d.size(500, 5000), d.size(1, 5)
    return d.normal(round(nonzeros * d.number(2.5, 5) * math.log(n)), n), d.sparse(n, nonzeros)


def _gains(d: Dice, units: bool = False) -> tuple[Tensor, Tensor]:
    n = d.size(15, 150)
    gains = d.number(10, 1e6 if units else 100) ** d.uniform(n)
    x = d.sparse(n, d.size(2, n / 5))
    return d.normal(d.size(1.5 * n, 6 * n), n) * gains, x / gains if units else x


def _dead_rows(d: Dice) -> tuple[Tensor, Tensor]:
    A, x = _gaussian(d)
    A = torch.cat([A, A.new_zeros(d.size(1, 3 * len(A)), A.shape[1])])
    return A[d.uniform(len(A)).argsort()], x


def _camera(d: Dice) -> tuple[Tensor, Tensor]:
    return d.scene(Hadamard((16, 16), d.size(50, 150), binary=bool(d.uniform() < 0.5)), 16)


def _scanner(d: Dice) -> tuple[Tensor, Tensor]:
    """Fourier or cosine coefficients, densest at low frequencies."""
    k = torch.fft.fftfreq(16) if d.dtype.is_complex else torch.arange(16) / 32
    taken = d.uniform(16, 16) * torch.hypot(k, k[:, None]) ** 2 < d.number(0.12, 0.25) ** 2
    return d.scene((Fourier if d.dtype.is_complex else Cosine)((16, 16), taken), 16)


def _pixels(d: Dice) -> tuple[Tensor, Tensor]:
    return d.scene(Samples((16, 16), d.uniform(16, 16) < d.number(0.3, 0.8)), 16)


KINDS: dict[str, Callable[[Dice], tuple[Tensor, Tensor]]] = {
    "gaussian": _gaussian,
    "small": _small,
    "ill-conditioned": _ill_conditioned,
    "mask": _mask,
    "gains": _gains,
    "echoes": _echoes,
    "band": _band,
    "angles": _angles,
    "features": _features,
    "needles": _needles,
    "units": lambda d: _gains(d, units=True),
    "dead-rows": _dead_rows,
    "camera": _camera,
    "scanner": _scanner,
    "pixels": _pixels,
}


def draw(seed: int, kind: str, channel: str, number: int, count: int = 10) -> Trial:
    """Trial `number` of a kind and a channel, at 10 to 50 dB. Every third one is complex."""
    generator = seeded(seed, "instruments", kind, channel, number)
    dice = Dice(generator, torch.complex64 if number % 3 == 2 else torch.float32, count)
    A, x = KINDS[kind](dice)
    x = x.to(torch.promote_types(A.dtype, x.dtype))
    z, live = x @ A.to(x.dtype).T, A.any(-1)
    power = float(abs2(z[:, live]).mean())
    u = add_noise(generator, z, power / dice.number(10, 1e5))
    converter: Channel = Gaussian() if channel == "analogue" else OneBit()
    if channel == "few bits":
        reach = dice.number(1.5, 4) * (power / (1 + z.is_complex())) ** 0.5
        converter = Quantized(torch.linspace(-reach, reach, 2 ** dice.size(2, 5) + 1)[1:-1])
    sparsity = int(x[0].count_nonzero())
    return Trial(
        converter.measure(u * live),
        A,
        x,
        converter,
        sparsity if 2 * sparsity < x.shape[1] else None,
    )
